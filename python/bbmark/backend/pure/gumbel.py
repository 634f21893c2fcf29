"""vLLM's Gumbel watermark, `philox4x32-10-v1`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bbmark.backend.pure.scorer import PureScorer, windows
from bbmark.ragged import Floats, Ints, Ragged

_WORD = 0xFFFFFFFF
_CONTEXT_TAG = 0x574D4358
_TOKEN_TAG = 0x574D544B


class Gumbel(PureScorer):
    def __init__(self, keys: list[int], width: int, distinct: bool) -> None:
        self._keys, self._width = keys, width
        self._distinct_by = width if distinct else None

    def score(self, ids: Ragged) -> tuple[Ints, Floats]:
        padding = np.full(self._width, _WORD, np.uint32)
        padded = (np.concatenate([padding, row]) for row in ids.rows())
        documents = [windows(row, self._width + 1, distinct_by=self._distinct_by) for row in padded]
        counts = np.array([len(rows) for rows in documents], np.int64)
        columns = np.concatenate([np.empty((0, self._width + 1), np.uint64), *documents]).T
        owners = np.repeat(np.arange(ids.size), counts)
        totals = [np.bincount(owners, self._values(key, columns), ids.size) for key in self._keys]
        return counts, np.column_stack(totals).astype(np.float64).ravel()

    def _values(self, key: int, columns: NDArray[np.uint64]) -> Floats:
        *context, target = columns
        high, low = divmod(key, 2**32)
        state = [np.full_like(target, word) for word in (_CONTEXT_TAG, self._width, 0, 0)]
        for block in range(0, self._width, 4):
            tokens = context[block : block + 4]
            tokens += [np.full_like(target, _WORD - lane) for lane in range(len(tokens), 4)]
            state = _philox([a ^ b for a, b in zip(state, tokens, strict=True)], low ^ block, high)
        words = _philox([target >> 2, *state[:3]], state[3] ^ low, high ^ _TOKEN_TAG)
        top_bits = np.choose((target % 4).astype(np.intp), words) >> 8
        uniforms = ((top_bits + 1) / (2**24 + 1)).astype(np.float32)
        return np.asarray(-np.log1p(-uniforms.astype(np.float64)))


def _philox(counter: list[Any], low: Any, high: int) -> list[Any]:
    """32-bit words, held in 64 bits so that products keep their upper halves."""
    a, b, c, d = counter
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = second >> 32 ^ b ^ low, second & _WORD, first >> 32 ^ d ^ high, first & _WORD
        low, high = low + 0x9E3779B9 & _WORD, high + 0xBB67AE85 & _WORD
    return [a, b, c, d]
