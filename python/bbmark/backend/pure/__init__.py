"""The backend that needs no compiler: hashlib, zlib and NumPy, on one thread."""

from importlib import import_module
from typing import Any

from bbmark.backend.protocol import Scorer
from bbmark.backend.pure import (
    distributions,
    draw,
    irwin_hall,
    json_lines,
    json_rows,
    mark,
    windows,
    words,
)


class PureBackend:
    name = "pure"
    kernel = "numpy"

    flatten_json = staticmethod(json_lines.flatten_json)
    json_rows = staticmethod(json_rows.json_rows)
    is_not_utf8 = staticmethod(words.is_not_utf8)
    split_words = staticmethod(words.split_words)
    place_words = staticmethod(words.place_words)
    mark = staticmethod(mark.Mark)
    draws = staticmethod(draw.draws)
    totals = staticmethod(distributions.totals)
    unusual_windows = staticmethod(windows.unusual_windows)
    irwin_hall_log_tail = staticmethod(irwin_hall.log_tail)

    def pack_ids(self, rows: list[Any]) -> None:
        return None

    def tokenizer(self, definition: str) -> None:
        return None

    def peer(self, module: str, settings: dict[str, Any]) -> Scorer:
        scorer: Scorer = import_module(f"{__name__}.peers.{module}").build(**settings)
        return scorer
