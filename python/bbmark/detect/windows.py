"""Finds the windows of a document whose values are too high to be chance.

Windows of 4 to 7 blocks are tested at block sizes 4, 8, 16 and so on: about 2T windows in all.
Each block size gets an equal share of alpha, split among its windows, so an unmarked text has a
significant window with probability at most alpha. A whole batch is searched at once.
"""

import math
from typing import NamedTuple

import numpy as np

from bbmark.backend.windows import FEWEST_BLOCKS, WINDOW_BLOCKS, WindowTotals
from bbmark.scoring.scoring import Scoring
from bbmark.support.ragged import Floats, Ints, Ragged

_SMALLEST_BLOCK = 4
# Windows up to this long are numerous, so what was learnt of their tail is kept.
_LONGEST_REMEMBERED = 2048
_SAMPLE = 256


class Windows(NamedTuple):
    """Significant windows, among the counted positions of the documents in `rows`."""

    rows: Ints
    starts: Ints
    ends: Ints
    log_p: Floats  # corrected for the search

    def by_row(self) -> "dict[int, Windows]":
        order = np.argsort(self.rows, kind="stable")
        rows, firsts = np.unique(self.rows[order], return_index=True)
        parts = np.split(order, firsts[1:])
        return {
            row: Windows(self.rows[part], self.starts[part], self.ends[part], self.log_p[part])
            for row, part in zip(rows.tolist(), parts, strict=False)
        }


class WindowSearch:
    """A tail costs as much as scoring twenty n-grams, so most windows are dismissed without one.

    For each length, the search keeps the range of totals that it has seen to be unremarkable even
    before the correction. A tail is monotonic, so any total within that range is too.
    """

    def __init__(self, scoring: Scoring, alpha: float) -> None:
        self._scoring, self._log_alpha = scoring, math.log(alpha)
        # The last row stands for all longer windows, and stays an empty range.
        self._usual = np.tile([np.inf, -np.inf], (_LONGEST_REMEMBERED + 2, 1))

    def significant(self, values: Floats, lengths: Ints) -> Windows:
        """`values` has the shape (depth, positions), for documents of these lengths in turn."""
        depth, total = values.shape
        by_position = self._scoring.totals(Ragged(values.T.ravel(), np.arange(total + 1) * depth))
        documents = Ragged.of_lengths(by_position, lengths)
        block_counts = _block_counts(lengths)
        levels = np.maximum(sum(counts >= FEWEST_BLOCKS for counts in block_counts.values()), 1)
        found = [self._judged(self._whole_short_documents(documents), np.ones_like(lengths))]
        for block, counts in block_counts.items():
            windows = sum((counts - size + 1).clip(min=0) for size in WINDOW_BLOCKS)
            found.append(self._judged(self._remarkable(documents, block), windows * levels))
        return Windows(*map(np.concatenate, zip(*found, strict=True)))

    def _whole_short_documents(self, documents: Ragged) -> WindowTotals:
        """One that is too short for the smallest window is one window itself."""
        lengths = documents.lengths
        rows = np.flatnonzero(lengths)
        totals = self._scoring.scheme.join.reduceat(documents.values, documents.offsets[rows])
        is_short = lengths[rows] <= (FEWEST_BLOCKS - 1) * _SMALLEST_BLOCK
        return WindowTotals(rows, 0 * rows, lengths[rows], totals).take(np.flatnonzero(is_short))

    def _remarkable(self, documents: Ragged, block: int) -> WindowTotals:
        """The windows at one block size that cannot be dismissed."""
        scheme, backend = self._scoring.scheme, self._scoring.backend
        unknown = backend.unusual_windows(documents, block, scheme.join, self._usual)
        if (count := len(unknown.rows)) <= 8 * _SAMPLE:
            return unknown
        # An odd step meets every size of window, however they are ordered.
        self._log_tail(unknown.take(np.arange(0, count, count // _SAMPLE | 1)))
        return unknown.outside(self._usual)

    def _judged(self, windows: WindowTotals, tests: Ints) -> Windows:
        """`tests` has, for each document, the number that a window's p must be multiplied by."""
        log_p = self._log_tail(windows) + np.log(tests[windows.rows] * self._scoring.scheme.groups)
        keep = log_p <= self._log_alpha
        return Windows(windows.rows[keep], windows.starts[keep], windows.ends[keep], log_p[keep])

    def _log_tail(self, windows: WindowTotals) -> Floats:
        spans, totals = windows.ends - windows.starts, windows.totals
        if not len(spans):
            return np.empty(0)
        scheme = self._scoring.scheme
        log_p = scheme.far_log_tail(spans * scheme.depth, totals, self._scoring.backend)
        # Threads may race here. Whichever total is kept, it was unremarkable.
        learnt = (log_p > self._log_alpha) & (spans <= _LONGEST_REMEMBERED)
        lowest, highest = self._usual.T
        np.minimum.at(lowest, spans[learnt], totals[learnt])
        np.maximum.at(highest, spans[learnt], totals[learnt])
        return log_p


def _block_counts(lengths: Ints) -> dict[int, Ints]:
    """For each block size at which some document has a window, every document's blocks."""
    counts, block = {}, _SMALLEST_BLOCK
    while lengths.max(initial=0) > (FEWEST_BLOCKS - 1) * block:
        counts[block] = -(-lengths // block)
        block *= 2
    return counts
