"""From ids to log p-values: the trunk that marking and detection share."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bbmark.backend.protocol import Backend
from bbmark.ragged import Floats, Ints, Ragged
from bbmark.scheme import Scheme
from bbmark.stats.combine import best_of, fisher
from bbmark.stats.distributions import Distribution


class Evidence(NamedTuple):
    """One row a document. Logs are natural."""

    ngrams: Ints
    log_p: Floats
    key_log_p: Floats  # a column for each key
    group_log_p: Floats  # a column for each group of nested keys


class Test(Protocol):
    def evaluate(self, documents: Ragged, threads: int) -> Evidence: ...


class Scoring:
    """A scheme on a backend.

    `keys` and `distribution` replace the scheme's own, and the `ignored` n-grams never count.
    """

    def __init__(
        self,
        scheme: Scheme,
        backend: Backend,
        *,
        keys: tuple[int, ...] | None = None,
        distribution: Distribution | None = None,
        ignored: Ragged | None = None,
    ) -> None:
        self.scheme = scheme
        self.backend = backend
        self.keys = keys or scheme.keys
        self.distribution = distribution or scheme._distribution
        self.scorer = backend.mark(self.keys, scheme.ngram, self.distribution.transform, ignored)

    def evaluate(self, documents: Ragged, threads: int = 1) -> Evidence:
        return self.judge(*self.scorer.totals(documents, threads), threads)

    def judge(self, counts: Ints, totals: Floats, threads: int = 1) -> Evidence:
        """`totals` holds one for each key, one document after another."""
        keys, depth = len(self.keys), self.scheme.depth
        if keys == 1:
            log_p = self.distribution.log_tail(counts, totals, self.backend, threads)
            column = log_p[:, None]
            return Evidence(counts, log_p, column, column)
        by_key = self.distribution.log_tail(counts.repeat(keys), totals, self.backend, threads)
        by_group = fisher(by_key.reshape(-1, keys // depth, depth))
        return Evidence(counts, best_of(by_group), by_key.reshape(-1, keys), by_group)

    def draws(self, ids: Ragged) -> tuple[NDArray[np.uint64], Floats]:
        """A name for the n-gram at every position, and a row of their draws for each key."""
        seeds = self.scorer.seeds(ids)
        draws = self.backend.draws(seeds).reshape(len(self.keys), -1)
        return names_of(seeds)[: len(ids.values)], draws


def names_of(seeds: NDArray[np.uint32]) -> NDArray[np.uint64]:
    """64 bits of each seed, which are enough to tell n-grams apart."""
    return seeds.view(np.uint64)[::4]
