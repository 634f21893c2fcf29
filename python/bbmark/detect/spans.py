"""Finds marked stretches inside a longer text.

Windows of 4 to 7 blocks are tested at block sizes 4, 8, 16 and so on: about 2T windows in all.
Each block size gets an equal share of alpha, split among its windows, so an unmarked text has a
significant window with probability at most alpha. A span exists only where one does; the rest of
this module just tidies its edges.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbmark.detect.positions import Positions
from bbmark.ragged import Floats, Ints, Ragged
from bbmark.stats.combine import LN_10
from bbmark.units.base import Placed

_SMALLEST_BLOCK = 4
_BLOCKS = range(4, 8)


@dataclass(frozen=True, slots=True)
class Span:
    """`document[start:end]` is marked. Its p-value is corrected for the search."""

    start: int
    end: int
    log10_p: float
    key_group: int

    @property
    def p_value(self) -> float:
        return float(10**self.log10_p)


class Profile(NamedTuple):
    """One document: where its counted n-grams end, and their draws by key group, key and n-gram."""

    placed: Placed
    places: Ints
    draws: Floats

    @classmethod
    def of(cls, placed: Placed, positions: Positions) -> "Profile":
        counted, draws = positions.counted(Ragged.of_rows([placed.ids]), np.zeros(1, np.int64))
        depth = positions.scoring.scheme.depth
        return cls(placed, np.flatnonzero(counted), draws.reshape(len(draws) // depth, depth, -1))


class _Windows(NamedTuple):
    starts: Ints
    ends: Ints
    log_p: Floats


def find_spans(profile: Profile, positions: Positions, alpha: float) -> list[Span]:
    spans, (_, starts, ends) = [], profile.placed
    context = positions.scoring.scheme.ngram - 1
    for group, draws in enumerate(profile.draws):
        windows = _significant_windows(draws, positions, alpha, len(profile.draws))
        free = 0
        for start, end, log_p in _stretches(windows, draws.mean(axis=0) - 0.5):
            # An n-gram is placed at its last unit, but the units before it are marked too.
            first, last = max(profile.places[start] - context, free), profile.places[end - 1]
            spans.append(Span(int(starts[first]), int(ends[last]), log_p / LN_10, group))
            free = last + 1
    return sorted(spans, key=lambda span: span.start)


def _significant_windows(
    draws: Floats, positions: Positions, alpha: float, groups: int
) -> _Windows:
    depth, length = draws.shape
    distribution, backend = positions.scoring.distribution, positions.scoring.backend
    levels = list(_levels(length))
    found = [_Windows(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    values = positions.totals(Ragged(draws.T.ravel(), np.arange(length + 1) * depth))
    for block, sizes in levels:
        blocks = distribution.join.reduceat(values, np.arange(0, length, block))
        starts = np.concatenate([np.arange(len(blocks) - size + 1) * block for size in sizes])
        ends = np.concatenate([np.arange(size, len(blocks) + 1) * block for size in sizes])
        ends = ends.clip(max=length)
        views = (np.lib.stride_tricks.sliding_window_view(blocks, size) for size in sizes)
        totals = np.concatenate([distribution.join.reduce(view, axis=1) for view in views])
        log_p = distribution.log_tail((ends - starts) * depth, totals, backend)
        log_p += math.log(len(totals) * len(levels) * groups)
        keep = log_p <= math.log(alpha)
        found.append(_Windows(starts[keep], ends[keep], log_p[keep]))
    return _Windows(*map(np.concatenate, zip(*found, strict=True)))


def _levels(length: int) -> Iterator[tuple[int, range]]:
    """Each block size, and how many blocks its windows have."""
    block = _SMALLEST_BLOCK
    if 0 < math.ceil(length / block) < _BLOCKS.start:
        yield length, range(1, 2)
    while (count := math.ceil(length / block)) >= _BLOCKS.start:
        yield block, range(_BLOCKS.start, min(_BLOCKS.stop, count + 1))
        block *= 2


def _stretches(windows: _Windows, excess: Floats) -> list[tuple[int, int, float]]:
    """Joins the smallest significant windows into cores, and fits each core's edges."""
    if not len(windows.starts):
        return []
    order = np.lexsort((-windows.ends, windows.starts))
    starts, ends, log_p = (column[order] for column in windows)
    # A window that holds another significant one may owe everything to it.
    is_smallest = np.append(ends[:-1] < np.minimum.accumulate(ends[::-1])[::-1][1:], True)
    core_starts, core_ends = starts[is_smallest], ends[is_smallest]
    firsts = np.flatnonzero(np.append(True, core_starts[1:] > core_ends[:-1]))
    cores = zip(core_starts[firsts], np.maximum.reduceat(core_ends, firsts), strict=True)

    merged: list[list[int]] = []
    for core in map(list, cores):
        if merged and excess[merged[-1][1] : core[0]].mean() > excess[slice(*core)].mean() / 2:
            merged[-1][1] = core[1]
        else:
            merged.append(core)

    stretches, low = [], 0
    for (core_start, core_end), (high, _) in zip(
        merged, [*merged[1:], (len(excess), 0)], strict=True
    ):
        start, end = _fit_edges(excess, core_start, core_end, low, high)
        inside = slice(*np.searchsorted(starts, [min(start, core_start), max(end, core_end)]))
        best = log_p[inside][ends[inside] <= max(end, core_end)].min()
        stretches.append((start, end, float(best)))
        low = end
    return stretches


def _fit_edges(excess: Floats, start: int, end: int, low: int, high: int) -> tuple[int, int]:
    """The likeliest edges between `low` and `high`, if draws inside are as high as the core's."""
    middle = max((start + end) // 2, low)
    for _ in range(2):
        # An n-gram belongs inside when it is nearer the marked mean than the unmarked one.
        gains = excess[low:high] - max(excess[start:end].mean(), 0.01) / 2
        sums = np.append(0, gains.cumsum())
        start = low + int(sums[: middle - low + 1].argmin())
        end = middle + 1 + int(sums[middle - low + 1 :].argmax())
    return start, end
