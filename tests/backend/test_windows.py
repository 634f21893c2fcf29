"""The sweep for windows, against a plain loop."""

import math

import numpy as np
import pytest

from bbmark.backend import choose_backend
from bbmark.support.ragged import Ragged

RANDOM = np.random.default_rng(0)
DOCUMENTS = [RANDOM.random(length) for length in (0, 1, 12, 13, 16, 29, 700, 0, 4100)]
# Totals within a standard deviation or so of the mean are usual, in windows of up to 99.
USUAL = np.array(
    [[n / 2 - n**0.5 / 3, n / 2 + n**0.5 / 3] for n in range(100)] + [[np.inf, -np.inf]]
)


def found_by(backend, block):
    found = backend.unusual_windows(Ragged.of_rows(DOCUMENTS, float), block, np.add, USUAL)
    return sorted(zip(*(column.tolist() for column in found), strict=True))


@pytest.mark.parametrize("block", [4, 8, 16, 128, 256, 1024])
def test_the_unusual_windows_are_those_of_a_plain_loop(backend, block):
    expected = []
    for row, values in enumerate(DOCUMENTS):
        for start in range(0, len(values), block):
            for size in range(4, min(7, math.ceil((len(values) - start) / block)) + 1):
                inside = values[start : start + size * block]
                lowest, highest = USUAL[min(len(inside), 100)]
                if not lowest <= math.fsum(inside) <= highest:
                    expected.append((row, start, start + len(inside), math.fsum(inside)))
    assert expected
    np.testing.assert_allclose(found_by(backend, block), expected, rtol=1e-14)
    assert found_by(backend, block) == found_by(choose_backend("pure"), block)
