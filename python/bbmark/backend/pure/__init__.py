"""The backend that needs no compiler: hashlib, zlib and NumPy, on one thread."""

from typing import Any

from bbmark.backend.pure import distributions, draw, irwin_hall, mark, words


class PureBackend:
    name = "pure"
    kernel = "numpy"

    split_words = staticmethod(words.split_words)
    place_words = staticmethod(words.place_words)
    mark = staticmethod(mark.Mark)
    draws = staticmethod(draw.draws)
    totals = staticmethod(distributions.totals)
    irwin_hall_log_tail = staticmethod(irwin_hall.log_tail)

    def pack_ids(self, rows: list[Any]) -> None:
        return None
