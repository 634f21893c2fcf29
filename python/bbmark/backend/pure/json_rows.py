"""Columns as JSON Lines, a value at a time."""

import json
from collections.abc import Sequence

import numpy as np

from bbmark.backend.protocol import JsonColumn
from bbmark.support.ragged import Ragged


def json_rows(columns: Sequence[JsonColumn]) -> bytes:
    rows = zip(*map(_members, columns), strict=True)
    return "".join("{" + ", ".join(members) + "}\n" for members in rows).encode()


def _members(column: JsonColumn) -> list[str]:
    if isinstance(column.values, Ragged):
        texts = zip(column.values.strings(), column.is_json.tolist(), strict=True)
        cells = [text if is_json else json.dumps(text) for text, is_json in texts]
    else:
        cells = list(map(_number, column.values.tolist()))
    label, is_null = json.dumps(column.name), column.is_null.tolist()
    return [
        f"{label}: {'null' if null else cell}" for cell, null in zip(cells, is_null, strict=True)
    ]


def _number(value: float) -> str:
    """Python alone would write 1e-05 and 1e-07, where results have 0.00001 and 1e-7."""
    if not 0 < abs(value) < 1e-4:
        return json.dumps(value)
    if abs(value) < 1e-6:
        return np.format_float_scientific(value, trim="-", exp_digits=1)
    return np.format_float_positional(value)
