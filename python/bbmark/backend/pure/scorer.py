"""Runs any scheme over a batch, in pieces that keep NumPy's temporaries in cache."""

from abc import ABC, abstractmethod

import numpy as np

from bbmark.backend.pure.words import split_words
from bbmark.ragged import Floats, Ids, Ints, Ragged

PIECE = 2**14


class PureScorer(ABC):
    @abstractmethod
    def score(self, ids: Ragged) -> tuple[Ints, Floats]: ...

    def totals(self, documents: Ragged, threads: int) -> tuple[Ints, Floats]:
        if documents.is_text:
            documents = split_words(documents)
        counts, totals = zip(*map(self.score, documents.pieces(PIECE)), strict=True)
        return np.concatenate(counts), np.concatenate(totals)


def windows(ids: Ids, width: int, *, distinct_by: int | None) -> Ids:
    """Every run of `width` ids. Of runs that start with the same `distinct_by`, only the first."""
    if len(ids) < width:
        return np.empty((0, width), np.uint32)
    rows = np.lib.stride_tricks.sliding_window_view(ids, width)
    if distinct_by is None:
        return rows
    return rows[np.sort(np.unique(rows[:, :distinct_by], axis=0, return_index=True)[1])]
