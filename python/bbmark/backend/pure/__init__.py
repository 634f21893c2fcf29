"""The backend that needs no compiler: hashlib, zlib and NumPy, on one thread."""

from typing import Any

from bbmark.backend.pure import distributions, draw, green_list, gumbel, irwin_hall, mark, words


class PureBackend:
    name = "pure"
    kernel = "numpy"

    split_words = staticmethod(words.split_words)
    place_words = staticmethod(words.place_words)
    mark = staticmethod(mark.Mark)
    gumbel = staticmethod(gumbel.Gumbel)
    green_list = staticmethod(green_list.GreenList)
    draws = staticmethod(draw.draws)
    totals = staticmethod(distributions.totals)
    irwin_hall_log_tail = staticmethod(irwin_hall.log_tail)

    def pack_ids(self, rows: list[Any]) -> None:
        return None
