"""The detector."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from bbmark.backend import choose_backend, thread_count
from bbmark.detect.results import Detection, Detections
from bbmark.errors import InputError, probability
from bbmark.scheme import Scheme
from bbmark.scoring import Scoring


class Detector:
    """Tests documents for a scheme's mark. It can be shared by threads, pickled and forked.

    Args:
        alpha: The false-positive rate: a document is `watermarked` when p <= alpha.
        backend: "auto", "native" or "pure".
        threads: How many a batch may use; all cores by default.
    """

    def __init__(
        self,
        scheme: Scheme,
        *,
        alpha: float = 0.001,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        if not isinstance(scheme, Scheme):
            raise InputError(f"a Scheme is needed, not {type(scheme).__name__}")
        self._arguments = {"scheme": scheme, "alpha": alpha, "backend": backend, "threads": threads}
        self._scheme = scheme
        self._alpha = probability("alpha", alpha)
        self._backend = choose_backend(backend)
        self._threads = thread_count(threads)
        self._test = Scoring(scheme, self._backend)

    @property
    def alpha(self) -> float:
        return self._alpha

    @property
    def backend(self) -> str:
        """The backend in use: "native" or "pure"."""
        return self._backend.name

    def detect(self, document: str | Sequence[int] | ArrayLike) -> Detection:
        """Test one text, or one sequence of ids."""
        return self.detect_batch([document])[0]

    def detect_batch(self, documents: Any, mask: ArrayLike | None = None) -> Detections:
        """Test a list of texts or id sequences, an Arrow array, or a 2-D array or tensor.

        Ids where `mask` is 0 are left out.
        """
        batch = self._scheme._unit.prepare(documents, self._backend, mask)
        return Detections(self._test.evaluate(batch, self._threads), self._alpha)

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Detector.__init__(self, **arguments)

    def __repr__(self) -> str:
        return f"Detector({self._scheme!r}, alpha={self._alpha}, backend={self.backend!r})"
