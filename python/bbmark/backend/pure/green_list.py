"""transformers' green-list watermark: how many tokens are in the start of a seeded `randperm`."""

from functools import lru_cache

import numpy as np

from bbmark.backend.protocol import GreenLists
from bbmark.backend.pure.scorer import PureScorer, windows
from bbmark.ragged import Floats, Ids, Ints, Ragged

_TABLE_SIZE = 1_000_003


class GreenList(PureScorer):
    def __init__(self, settings: GreenLists) -> None:
        self._settings = settings
        lists_that_fit = settings.cache_bytes // (8 * max(settings.green, 1))
        self._swaps = lru_cache(0 if settings.self_hash else lists_that_fit)(_swaps)

    def score(self, ids: Ragged) -> tuple[Ints, Floats]:
        width = self._settings.window
        distinct_by = width if self._settings.distinct else None
        documents = [windows(row, width, distinct_by=distinct_by) for row in ids.rows()]
        counts = np.array([len(rows) for rows in documents], np.int64)
        return counts, np.array([sum(map(self._is_green, rows)) for rows in documents], np.float64)

    def _is_green(self, window: Ids) -> bool:
        key, self_hash, vocabulary, green, *_ = self._settings
        if self_hash:
            salts = _table(key)[window % _TABLE_SIZE] + 1
            seed = int((salts * salts[-1] * np.uint64(key % 2**64).astype(np.int64)).min())
        else:
            seed = key * int(window[-2])
        swaps = self._swaps(seed % (2**64 - 1), vocabulary, green)
        # Follow the target: it is green once a step swaps it into the start.
        position, step = int(window[-1]), 0
        while position not in swaps[step : position + 1]:
            if position >= green:
                return False
            position, step = int(swaps[position]), position + 1
        return True


def _swaps(seed: int, size: int, steps: int) -> Ints:
    """Whom each step of torch's shuffle swaps with. RandomState is MT19937, and is frozen."""
    words = np.random.RandomState(seed % 2**32).randint(2**32, size=steps, dtype=np.uint32)
    return np.arange(steps) + words % (size - np.arange(steps))


@lru_cache(maxsize=4)
def _table(key: int) -> Ints:
    order = list(range(_TABLE_SIZE))
    for step, other in enumerate(_swaps(key, _TABLE_SIZE, _TABLE_SIZE).tolist()):
        order[step], order[other] = order[other], order[step]
    return np.array(order, np.int64)
