"""vLLM's Gumbel watermark (Aaronson's scheme), with one key or two."""

from hashlib import sha256
from numbers import Real
from typing import Any

import numpy as np

from bbmark.backend.protocol import Backend, Scorer
from bbmark.errors import InputError, whole_number
from bbmark.keyfile import as_key
from bbmark.peers.base import Peer
from bbmark.ragged import Floats, Ints
from bbmark.units import UnitLike


class GumbelScheme(Peer):
    """`alpha` is the weight of the second key; without it there is only one."""

    name = "vllm-gumbel"

    def __init__(
        self,
        key: Any,
        context_width: int = 4,
        deduplicate_contexts: bool = True,
        alpha: float | None = None,
        unit: UnitLike = "ids",
    ) -> None:
        if not 0 <= (key := as_key(key)) < 2**64:
            raise InputError("the key must fit in 64 bits, unsigned")
        self._width = whole_number("context_width", context_width, high=2**16)
        self._distinct = bool(deduplicate_contexts)
        self._keys, self.weights = [key], [1.0]
        if alpha is not None:
            if not (isinstance(alpha, Real) and 0 <= (alpha := float(alpha)) <= 1):
                raise InputError(f"alpha must be from 0 to 1, not {alpha!r}")
            digests = (sha256(label + key.to_bytes(8)).digest() for label in (b"key_a", b"key_b"))
            self._keys = [int.from_bytes(digest[:8]) for digest in digests]
            self.weights = [1 - alpha, alpha]
        # A weighted sum of exponentials is tested as the Gamma with its mean and variance.
        self.variance = sum(weight**2 for weight in self.weights)
        super().__init__(
            unit,
            key=str(key),
            context_width=self._width,
            deduplicate_contexts=self._distinct,
            alpha=alpha,
        )

    def scorer(self, backend: Backend) -> Scorer:
        return backend.gumbel(self._keys, self._width, self._distinct)

    def scores(self, totals: Floats) -> Floats:
        return np.asarray((totals.reshape(-1, len(self.weights)) * self.weights).sum(axis=1))

    def log_p(self, counts: Ints, totals: Floats) -> Floats:
        from bbmark.stats.gamma import log_upper_tail

        logs, some = np.zeros(len(counts)), counts > 0
        logs[some] = log_upper_tail(
            counts[some] / self.variance, np.log(self.scores(totals)[some] / self.variance)
        )
        return logs
