"""The draws of a document position by position, for the tests that need more than their sum."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bbmark.ragged import Flags, Floats, Ints, Ragged
from bbmark.scoring import Evidence, Scoring

_IDS_AT_ONCE = 2**18


class Positions:
    def __init__(self, scoring: Scoring, ignored: Ragged | None) -> None:
        self.scoring = scoring
        self._ignored = ignored

    def counted(self, ids: Ragged, pools: Ints) -> tuple[Flags, Floats]:
        """The positions whose n-gram is new to their row's pool, and their draws by key."""
        pieces = [self.scoring.draws(piece) for piece in ids.pieces(_IDS_AT_ONCE)]
        names = np.concatenate([names for names, _ in pieces])
        counted = first_of_each(names, pools[ids.row_numbers()])
        if len(ignored := self._ignored_names):
            counted &= ignored[np.searchsorted(ignored[:-1], names)] != names
        return counted, np.concatenate([draws for _, draws in pieces], axis=1)[:, counted]

    def pooled(self, ids: Ragged, pool_sizes: Ints) -> Evidence:
        """One verdict for each run of so many rows."""
        pools = np.repeat(np.arange(len(pool_sizes)), pool_sizes)
        counted, draws = self.counted(ids, pools)
        counts = np.bincount(pools[ids.row_numbers()[counted]], minlength=len(pool_sizes))
        totals = [
            self.totals(Ragged.of_lengths(np.ascontiguousarray(row), counts)) for row in draws
        ]
        return self.scoring.judge(counts, np.column_stack(totals).ravel())

    def totals(self, draws: Ragged) -> Floats:
        return self.scoring.backend.totals(draws, self.scoring.distribution.transform)

    @cached_property
    def _ignored_names(self) -> NDArray[np.uint64]:
        if self._ignored is None:
            return np.empty(0, np.uint64)
        return np.sort(self.scoring.draws(self._ignored)[0][self._ignored.offsets[1:] - 1])


def first_of_each(names: NDArray[np.uint64], owners: Ints) -> Flags:
    """Marks the first position of each name within each owner."""
    # Names are random bits, so adding a multiple of the owner keeps them apart, in one sort.
    keyed = names + owners.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    first = np.zeros(len(names), bool)
    first[np.unique(keyed, return_index=True)[1]] = True
    return first
