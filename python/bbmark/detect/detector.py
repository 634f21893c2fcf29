"""The detector."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from bbmark.backend import choose_backend, thread_count
from bbmark.detect.positions import Positions
from bbmark.errors import InputError, one_of, probability
from bbmark.keyfile import PathLike
from bbmark.scheme import Scheme, Storable
from bbmark.scoring import Scoring, Test
from bbmark.stats.distributions import Distribution
from bbmark.units import UnitLike
from bbmark.verdicts import Detection, Detections

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from bbmark.detect.background import Background
    from bbmark.detect.spans import Profile, Span

Document: TypeAlias = "str | Sequence[int] | ArrayLike"


class Detector:
    """Tests documents for a scheme's mark. It can be shared by threads, pickled and forked.

    Args:
        alpha: The false-positive rate: a document is `watermarked` when p <= alpha.
        test: "sum" adds up the n-grams' values; "fisher" joins their own p-values.
        background: N-grams to leave out, because unmarked documents have them in common.
        backend: "auto", "native" or "pure".
        threads: How many a batch may use; all cores by default.
    """

    def __init__(
        self,
        scheme: Storable,
        *,
        alpha: float = 0.001,
        test: str = "sum",
        background: "Background | None" = None,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        if not isinstance(scheme, Storable):
            raise InputError(f"a Scheme is needed, not {type(scheme).__name__}")
        self._scheme, self._background = scheme, background
        self._options = {"alpha": alpha, "test": test, "backend": backend, "threads": threads}
        self._alpha = probability("alpha", alpha)
        self._backend = choose_backend(backend)
        self._threads = thread_count(threads)
        # -2 ln of an n-gram's p-value is its draw under chi2, whatever the scheme's distribution.
        distribution = (
            Distribution("chi2") if one_of("test", test, ("sum", "fisher")) == "fisher" else None
        )
        self._test: Test
        self._own_positions = None
        if isinstance(scheme, Scheme):
            ignored = None if background is None else background._ngrams_for(scheme)
            self._test = Scoring(scheme, self._backend, distribution=distribution, ignored=ignored)
            self._own_positions = Positions(self._test, ignored)
        elif distribution or background is not None:
            raise InputError("another tool's scheme has its own test, and takes no background")
        else:
            from bbmark.peers.base import PeerTest

            self._test = PeerTest(scheme, self._backend)

    @classmethod
    def load(cls, path: PathLike, *, unit: UnitLike | None = None, **options: Any) -> Self:
        """A detector for any key file: bbmark's, vLLM's or transformers'."""
        from bbmark.peers import load_any_scheme

        return cls(load_any_scheme(path, unit), **options)

    @property
    def alpha(self) -> float:
        return self._alpha

    @property
    def backend(self) -> str:
        """The backend in use: "native" or "pure"."""
        return self._backend.name

    def detect(self, document: Document) -> Detection:
        """Test one text, or one sequence of ids."""
        return self.detect_batch([document])[0]

    def detect_batch(self, documents: Any, mask: "ArrayLike | None" = None) -> Detections:
        """Test a list of texts or id sequences, an Arrow array, or a 2-D array or tensor.

        Ids where `mask` is 0 are left out.
        """
        batch = self._scheme._unit.prepare(documents, self._backend, mask)
        return Detections(self._test.evaluate(batch, self._threads), self._alpha)

    def detect_pooled(self, documents: Any, mask: "ArrayLike | None" = None) -> Detection:
        """One verdict on many short documents together. An n-gram counts once among them all."""
        ids = self._scheme._unit.ids(documents, self._backend, mask)
        return Detections(self._positions.pooled(ids, np.array([ids.size])), self._alpha)[0]

    def locate(self, document: Document) -> "list[Span]":
        """The marked stretches of a longer document, in characters (positions, for ids).

        An unmarked document yields any with probability at most alpha.
        """
        from bbmark.detect.spans import find_spans

        return find_spans(self._profile(document), self._positions, self._alpha)

    def _profile(self, document: Document) -> "Profile":
        from bbmark.detect.spans import Profile

        return Profile.of(self._scheme._unit.place(document, self._backend), self._positions)

    @property
    def _positions(self) -> Positions:
        if self._own_positions is None:
            raise InputError("spans, shading and pooling work only with bbmark's own scheme")
        return self._own_positions

    def _with(self, **changes: Any) -> "Detector":
        return Detector(**self.__getstate__() | changes)

    def __getstate__(self) -> dict[str, Any]:
        return {"scheme": self._scheme, "background": self._background, **self._options}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Detector.__init__(self, **arguments)

    def __repr__(self) -> str:
        return f"Detector({self._scheme!r}, alpha={self._alpha}, backend={self.backend!r})"
