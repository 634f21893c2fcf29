"""Runs any scheme over a batch, in pieces that keep NumPy's temporaries in cache."""

from abc import ABC, abstractmethod

import numpy as np

from bbmark.backend.protocol import UnsplitText
from bbmark.backend.pure.words import split_words
from bbmark.support.ragged import Floats, Ints, Ragged

PIECE = 2**14


class PureScorer(ABC):
    @abstractmethod
    def score(self, ids: Ragged) -> tuple[Ints, Floats]: ...

    def totals(self, documents: Ragged | UnsplitText, threads: int) -> tuple[Ints, Floats]:
        if isinstance(documents, UnsplitText):
            documents = split_words(documents.texts)  # this backend has no tokenizers
        counts, totals = zip(*map(self.score, documents.pieces(PIECE)), strict=True)
        return np.concatenate(counts), np.concatenate(totals)
