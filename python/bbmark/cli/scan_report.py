"""What `bbmark scan` says when it has finished."""

import re
from typing import Any

from bbmark.cli.reading import guesses_in, passed_over_lines, reading_lines
from bbmark.corpus.output.summary import ScanSummary, strongest_log10_p
from bbmark.detect.wording import p_text
from bbmark.support.terminal import printable

_WIDEST_CELL = 24


def summary_lines(
    summary: ScanSummary, seconds: float, *, pooled: bool, located: bool
) -> list[str]:
    kind = "group" if pooled else "document"
    scored = summary.rows - summary.errors
    scanned = f"Scanned {scored:,} {kind}{'' if scored == 1 else 's'} in {seconds:.1f} s."
    if scored:
        scanned += f" A typical {kind} has {summary.typical_length:,} n-grams."
    expected = f"{summary.expected_by_chance:,.2f}".removesuffix(".00")
    lines = [
        scanned,
        *reading_lines(guesses_in(summary)),
        *passed_over_lines(summary.passed_over),
        f"Flagged {summary.flagged:,} at p <= {summary.threshold:.3g}; "
        f"{'at most ' if located else ''}{expected} would be by chance if none were marked.",
    ]
    if located:
        lines.append(f"Marked passages were found in {summary.with_spans:,}.")
    if summary.errors:
        lines.append(
            f"{summary.errors:,} broken row(s) have an error instead of a verdict. The first is "
            f"{summary.first_error}"
        )
    return lines


def strongest_table(summary: ScanSummary) -> list[str]:
    """The few flagged rows with the lowest p-values, under a heading."""
    if not summary.strongest:
        return []
    rows = [["p", "n-grams", "id", "where"], *map(_cells, summary.strongest)]
    p_width, ngrams_width, id_width, _ = (max(map(len, cells)) for cells in zip(*rows, strict=True))
    lines = [
        f"  {p:<{p_width}}  {ngrams:>{ngrams_width}}  {name:<{id_width}}  {place}"
        for p, ngrams, name, place in rows
    ]
    is_all = len(summary.strongest) == summary.flagged
    return ["", "Flagged:" if is_all else f"The {len(summary.strongest)} strongest:", *lines]


def _cells(row: dict[str, Any]) -> list[str]:
    log10_p = strongest_log10_p(row)
    p = p_text(log10_p) + (" in part" if not row["watermarked"] else "")
    place = f"{_fitted(row['source'])}:{row['position']} {_fitted(row.get('path') or '')}"
    name = "" if row["id"] is None else str(row["id"])
    return [p, f"{row['ngrams']:,}", _fitted(name), place.rstrip()]


def _fitted(text: str) -> str:
    """On one line, and cut at the start, since names differ most at their ends."""
    text = printable(re.sub(r"\s", " ", text))
    return text if len(text) <= _WIDEST_CELL else "..." + text[3 - _WIDEST_CELL :]
