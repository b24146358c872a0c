"""Histograms whose bins widen away from 0, so that a small value's sign shows."""

import math

import numpy as np

_BINS_IN_A_DECADE = 8


def symlog_edges(values: np.ndarray, smallest: float) -> np.ndarray:
    """Return edges that hold all the finite values, and are symmetric about 0."""
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=10 * smallest))
    count = math.floor(_BINS_IN_A_DECADE * math.log10(largest / smallest)) + 2
    widening = 10 ** (np.arange(count) / _BINS_IN_A_DECADE)
    positive = smallest * np.concatenate([[0.25, 0.5, 0.75], widening])
    return np.concatenate([-positive[::-1], [0], positive])


def counts_in(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the count in each bin. Infinite values go into the outer ones."""
    return np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]


def small_value(values: np.ndarray) -> float:
    """Return a power of ten under which few of the values lie, apart from zeros."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if sizes.size == 0:
        return 1.0
    small = max(np.quantile(sizes, 0.1), sizes.max() / 1e6)
    return 10.0 ** math.floor(math.log10(small))


def signed_log(values: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.log10(1 + np.abs(values))
