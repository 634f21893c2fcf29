"""Both backends' JSON Lines, against Python's own writer and parser."""

import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bbmark import InputError
from bbmark.backend import choose_backend
from bbmark.backend.protocol import JsonColumn
from bbmark.support.ragged import Ragged


def flat(texts):
    return Ragged.of_rows([np.frombuffer(text, np.uint8) for text in texts], np.uint8)


def column(name, cells, dtype=None, *, is_json=False):
    if dtype:
        values = np.array([cell or 0 for cell in cells], dtype)
    else:
        values = flat([(cell or "").encode() for cell in cells])
    is_null = np.array([cell is None for cell in cells], bool)
    return JsonColumn(name, values, is_null, np.full(len(cells), is_json))


ROWS = st.tuples(
    st.none() | st.text(), st.none() | st.integers(-(2**63), 2**63 - 1), st.none() | st.booleans()
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(st.lists(ROWS, max_size=4))
def test_rows_are_written_as_python_writes_them(backend, rows):
    rows = [*rows, ('"\\\x7f\n\0é🙂', 0, False)]
    texts, integers, flags = zip(*rows, strict=True)
    columns = [column("é", texts), column("n", integers, np.int64), column("is", flags, bool)]
    columns.append(column("list", ["[1, 2]"] * len(rows), is_json=True))
    expected = [
        json.dumps({"é": text, "n": n, "is": flag, "list": [1, 2]}) for text, n, flag in rows
    ]
    assert bytes(backend.json_rows(columns)).decode() == "\n".join(expected) + "\n"


def test_floats_come_back_whole_and_are_spelt_alike_by_both_backends():
    random = np.random.default_rng(0)
    values = [*random.uniform(-1, 1, 3000) * 10.0 ** random.integers(-12, 10, 3000)]
    values += [1.0, 0.0, -300.0, 1e-5, 1e-6, 1e-7, 5e-324]
    native, pure = (
        bytes(choose_backend(name).json_rows([column("p", values, float)])).decode().splitlines()
        for name in ("native", "pure")
    )
    assert native == pure
    assert [json.loads(line)["p"] for line in native] == values
    spelt = ["1.0", "0.0", "-300.0", "0.00001", "0.000001", "1e-7", "5e-324"]
    assert native[-7:] == [f'{{"p": {text}}}' for text in spelt]


def test_columns_of_different_lengths_are_refused():
    with pytest.raises(InputError, match="differ in length"):
        choose_backend("native").json_rows([column("a", ["x", "y"]), column("b", [1], np.int64)])


def test_text_that_is_not_utf8_is_known_row_by_row(backend):
    # The two halves of a character make valid text only if the rows are joined.
    rows = [b"", "水".encode() * 40, b"a" * 70 + b"\xe6", b"\xb0\xb4", b"\xed\xa0\x80", b"\xc1\xa1"]
    assert backend.is_not_utf8(flat(rows)).tolist() == [False, False, True, True, True, True]
