"""Both tails of the Gamma distribution, in logs, far past where SciPy's underflow."""

import numpy as np
from scipy import special

from bbmark.ragged import Floats


def log_upper_tail(shape: Floats, log_x: Floats) -> Floats:
    """ln P(Gamma(shape, 1) > x)."""
    x = np.exp(log_x)
    tail = special.gammaincc(shape, x)
    logs: Floats = np.log(np.maximum(tail, 1e-280))
    if (deep := tail < 1e-280).any():
        logs[deep] = _continued_fraction(shape[deep], x[deep])
    if (near_one := tail > 0.99).any():
        logs[near_one] = np.log1p(-np.exp(log_lower_tail(shape[near_one], log_x[near_one])))
    return logs


def log_lower_tail(shape: Floats, log_x: Floats) -> Floats:
    """ln P(Gamma(shape, 1) < x), for an x that may itself underflow."""
    x = np.exp(log_x)
    tail = special.gammainc(shape, x)
    logs: Floats = np.log(np.maximum(tail, 1e-5))
    # SciPy cuts this series short when the shape is large.
    if (deep := (tail < 1e-5) | (log_x < -600)).any():
        logs[deep] = _series(shape[deep], log_x[deep])
    if (near_one := (tail > 0.99) & ~deep).any():
        logs[near_one] = np.log1p(-special.gammaincc(shape[near_one], x[near_one]))
    return logs


def _series(shape: Floats, log_x: Floats) -> Floats:
    x, term, total, k = np.exp(log_x), np.ones_like(shape), np.ones_like(shape), 0
    while term.max() > 1e-18:
        k += 1
        term *= x / (shape + k)
        total += term
    return np.asarray(shape * log_x - x - special.gammaln(shape + 1) + np.log(total))


def _continued_fraction(shape: Floats, x: Floats) -> Floats:
    rest = np.zeros_like(x)
    for k in range(16, 0, -1):
        rest = k * (k - shape) / (x + 2 * k + 1 - shape - rest)
    return np.asarray(shape * np.log(x) - x - special.gammaln(shape) - np.log(x + 1 - shape - rest))
