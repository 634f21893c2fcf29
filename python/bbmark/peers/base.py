"""What a peer's scheme supplies: a scorer, and the tail of its total."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, cast

from bbmark.backend.protocol import Backend, Scorer
from bbmark.errors import InputError
from bbmark.ragged import Floats, Ints, Ragged
from bbmark.scheme import Storable
from bbmark.scoring import Evidence
from bbmark.units import UnitLike


class Peer(Storable, ABC):
    name: ClassVar[str]

    def __init__(self, unit: UnitLike, **settings: Any) -> None:
        """`settings` are the constructor's arguments, as the key file stores them."""
        super().__init__(unit)
        if not self._unit.takes_ids:
            raise InputError(f"{self.name} marks tokens: its unit is ids or the model's tokenizer")
        self._settings = settings

    @abstractmethod
    def scorer(self, backend: Backend) -> Scorer: ...

    @abstractmethod
    def log_p(self, counts: Ints, totals: Floats) -> Floats: ...

    def scored_part(self, ids: Ragged) -> Ragged:
        return ids

    def _fields(self) -> dict[str, Any]:
        return {"scheme": self.name, "settings": self._settings}

    def __repr__(self) -> str:
        return f"<{self.name} scheme, unit={self.unit!r}>"


class PeerTest:
    def __init__(self, scheme: Storable, backend: Backend) -> None:
        self._scheme = cast(Peer, scheme)
        self._scorer = self._scheme.scorer(backend)

    def evaluate(self, documents: Ragged, threads: int) -> Evidence:
        counts, totals = self._scorer.totals(self._scheme.scored_part(documents), threads)
        log_p = self._scheme.log_p(counts, totals)
        return Evidence(counts, log_p, log_p[:, None], log_p[:, None])
