"""Writes the fold table of the words unit.

The table is part of the format: a different one makes marked text unreadable. This script records
how it was made, from Unicode 18.0 (`pip install unicodedata2==18.0.0 regex==2026.12.10`).
"""

import sys
from pathlib import Path

import numpy as np
import regex
import unicodedata2
from regex._regex import fold_case

PAGE = 128
CODE_POINTS = 0x110000
SEPARATOR, LETTER, SOLO, SEQUENCE = range(4)

IGNORABLE = regex.compile(r"\p{Default_Ignorable_Code_Point}")
SOLO_SCRIPTS = regex.compile(
    r"[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}"
    r"\u3006\u3031-\u3035\u303c\u30fc]"  # kana marks that Unicode gives to no one script
)
# Applied after case folding, so both cases go the same way. Where they look like different Latin
# letters, as Greek eta and nu do, the capital decides.
LOOK_ALIKES = {
    "CYRILLIC": {
        "A": "a", "VE": "b", "ES": "c", "KOMI DE": "d", "IE": "e", "EN": "h", "SHHA": "h",
        "BYELORUSSIAN-UKRAINIAN I": "i", "JE": "j", "KA": "k", "PALOCHKA": "l", "EM": "m",
        "O": "o", "ER": "p", "QA": "q", "DZE": "s", "TE": "t", "WE": "w", "HA": "x", "U": "y",
        "STRAIGHT U": "y",
    },
    "GREEK": {
        "ALPHA": "a", "BETA": "b", "EPSILON": "e", "ETA": "h", "IOTA": "i", "KAPPA": "k", "MU": "m",
        "NU": "n", "OMICRON": "o", "RHO": "p", "TAU": "t", "CHI": "x", "UPSILON": "y", "ZETA": "z",
    },
}  # fmt: skip
TO_LATIN = {
    unicodedata2.lookup(f"{script} SMALL LETTER {name}"): latin
    for script, letters in LOOK_ALIKES.items()
    for name, latin in letters.items()
} | {"\N{GREEK LETTER YOT}": "j"}


def fold(text: str) -> str:
    previous = None
    while text != previous:
        previous = text
        text = fold_case(regex.I | regex.F | regex.U, unicodedata2.normalize("NFKD", text))
        text = text.replace("I", "i").replace("\N{LATIN SMALL LETTER DOTLESS I}", "i")
    kept = (c for c in text if not IGNORABLE.match(c) and not unicodedata2.combining(c))
    return "".join(TO_LATIN.get(c, c) for c in kept)


def entry(code: int, folded: str) -> int:
    if unicodedata2.category(folded)[0] not in "LNM":
        return SEPARATOR
    # Storing the difference makes every page of unchanged letters the same page.
    return (ord(folded) ^ code) << 2 | (SOLO if SOLO_SCRIPTS.match(folded) else LETTER)


def build() -> list[int]:
    table = [0] * (CODE_POINTS // PAGE)
    stored: dict[tuple[int, ...], int] = {(): 0}

    def store(words: tuple[int, ...]) -> int:
        if words not in stored:
            stored[words] = len(table)
            table.extend(words)
        return stored[words]

    def entry_of(code: int) -> int:
        entries = tuple(entry(code, folded) for folded in fold(chr(code)))
        if len(entries) == 1:
            return entries[0]
        return store(entries) << 7 | len(entries) << 2 | SEQUENCE

    for start in range(0, CODE_POINTS, PAGE):
        table[start // PAGE] = store(tuple(entry_of(code) for code in range(start, start + PAGE)))
    return table


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(np.array(build(), dtype="<u4").tobytes())
