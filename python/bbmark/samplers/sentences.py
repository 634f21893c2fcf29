"""Cuts Markdown or plain text into sentences, and the stretches between that must not change."""

import re
from typing import NamedTuple

_VERBATIM = re.compile(
    r"""
      # fenced code
      ^[ \t]*(?P<fence>`{3,}|~{3,}) (?s:.*?) (?:^[ \t]*(?P=fence)[`~]*[ \t\r]*$|\Z)
      # indented code
    | (?:\A|(?<=\n\n)|(?<=\n\r\n)) (?:(?:[ ]{4}|\t).*(?:\n|\Z))+
      # a heading, table row, tag or rule
    | ^[ \t]*(?:\#{1,6}[ ]|\||<[A-Za-z/!]|[-=*_]{3,}[ \t\r]*$).*
      # a list or quote marker
    | ^[ \t]*(?:(?:[-*+>]|\d+[.)])[ \t]+)+
      # a paragraph break
    | \n(?=[ \t\r]*\n)
    """,
    re.MULTILINE | re.VERBOSE,
)
_END = re.compile(
    r"""(?<![.!?])[.!?]++["')\]*\u201d\u2019]*+(?=\s+[^\sa-z])|[\u3002\uff01\uff1f]+"""
)
_ABBREVIATION = re.compile(r"(?:\b(?:Mr|Mrs|Ms|Dr|Prof|St|vs|No|Fig|e\.g|i\.e)|\b[A-Z])$")


class Segment(NamedTuple):
    """A sentence and the fixed text before it. The last segment's sentence is empty."""

    before: str
    sentence: str


def segments(text: str) -> list[Segment]:
    """Joined, they are the text again."""
    found, copied, start = [], 0, 0
    for fixed in [*_VERBATIM.finditer(text), None]:
        end = len(text) if fixed is None else fixed.start()
        for stop in [*_sentence_ends(text, start, end), end]:
            if sentence := text[start:stop].strip():
                first = text.index(sentence, start)
                found.append(Segment(text[copied:first], sentence))
                copied = first + len(sentence)
            start = stop
        start = end if fixed is None else fixed.end()
    return [*found, Segment(text[copied:], "")]


def _sentence_ends(text: str, start: int, end: int) -> list[int]:
    return [
        stop.end()
        for stop in _END.finditer(text, start, end)
        if stop[0] != "." or not _ABBREVIATION.search(text, max(stop.start() - 5, 0), stop.start())
    ]
