"""The Rust backend. No other module imports the extension."""

import json
from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from bbmark.backend.flat_json import FlatJson
from bbmark.backend.protocol import (
    JsonColumn,
    MarkScorer,
    Scorer,
    Texts,
    Tokenizer,
    Transform,
    fold_table,
)
from bbmark.backend.windows import FEWEST_BLOCKS, MOST_BLOCKS, WindowTotals
from bbmark.errors import one_of
from bbmark.support.ragged import Flags, Floats, Ids, Ints, Ragged

if TYPE_CHECKING:
    from bbmark import _native
else:
    # `from bbmark import _native` would blame a circular import for a missing file.
    _native = import_module("bbmark._native")

_distribution = lru_cache(maxsize=32)(_native.Distribution)


class NativeBackend:
    name = "native"

    def __init__(self, kernel: str | None = None) -> None:
        kernels = _native.kernels()
        self.kernel = one_of("on this CPU, BBMARK_KERNEL", kernel or kernels[0], kernels)
        self._engine = _native.Engine(self.kernel, fold_table())

    def pack_ids(self, rows: list[Any]) -> Ragged | None:
        packed = _native.pack_ids(rows)
        return None if packed is None else Ragged(*packed)

    def flatten_json(self, block: bytes | memoryview, wanted: list[str] | None) -> FlatJson:
        return FlatJson(**_native.flatten_json(np.frombuffer(block, np.uint8), wanted))

    def json_rows(self, columns: Sequence[JsonColumn]) -> memoryview:
        return _native.json_rows(columns).data

    def is_not_utf8(self, texts: Ragged) -> Flags:
        return _native.is_not_utf8(texts)

    def split_words(self, texts: Texts) -> Ragged:
        return Ragged(*self._engine.split_words(texts))

    def place_words(self, text: bytes) -> tuple[Ids, Ints]:
        return self._engine.place_words(text)

    def tokenizer(self, definition: str) -> Tokenizer:
        return _native.Tokenizer(self._engine, definition)

    def mark(
        self, keys: Sequence[int], n: int, transform: Transform, ignored: Ragged | None = None
    ) -> MarkScorer:
        decimals = [str(key) for key in keys]
        return _native.Mark(self._engine, decimals, n, _distribution(*transform), ignored)

    def peer(self, module: str, settings: dict[str, Any]) -> Scorer:
        return _native.Peer(self._engine, module, json.dumps(settings))

    def draws(self, seeds: Ids) -> Floats:
        return self._engine.draws(seeds.ravel())

    def totals(self, draws: Ragged, transform: Transform) -> Floats:
        return _distribution(*transform).totals(draws)

    def unusual_windows(
        self, documents: Ragged, block: int, join: np.ufunc, usual: Floats
    ) -> WindowTotals:
        if join is not np.add:
            from bbmark.backend.pure.windows import unusual_windows

            return unusual_windows(documents, block, join, usual)
        sizes = FEWEST_BLOCKS, MOST_BLOCKS
        return WindowTotals(*_native.unusual_windows(documents, block, *sizes, usual.ravel()))

    def irwin_hall_log_tail(self, counts: Ints, sums: Floats, threads: int = 1) -> Floats:
        return self._engine.irwin_hall_log_tail(counts, sums, threads)
