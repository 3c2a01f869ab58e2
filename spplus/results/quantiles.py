"""Quantiles and standard deviations of a column in which a row may stand for several people."""

from typing import Any

import numpy as np

from spplus.matrices.arrays import FloatArray

QUARTILES = (0.25, 0.75)


def quantiles(values: Any, counts: FloatArray, chances: Any) -> FloatArray:
    """Return the quantiles, by R's default rule, of the values repeated by their counts."""
    values, counts = _counted(values, counts)
    order = np.argsort(values)
    ends = np.cumsum(counts[order])
    places = (ends[-1] - 1) * np.asarray(chances, dtype=float)
    below, above = (
        values[order[np.minimum(np.searchsorted(ends, rank, "right"), len(ends) - 1)]]
        for rank in (np.floor(places), np.ceil(places))
    )
    return below + places % 1 * (above - below)


def standard_deviation(values: Any, counts: FloatArray) -> float:
    """Return the sample standard deviation of the values repeated by their counts."""
    values, counts = _counted(values, counts)
    squares = counts @ (values - np.average(values, weights=counts)) ** 2
    return float(np.sqrt(squares / (counts.sum() - 1)))


def _counted(values: Any, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the values and their counts, without missing values or counts of zero.

    Counts that are not whole have no natural unit, so they are scaled to make the smallest 1.
    """
    values = np.asarray(values, dtype=float)
    used = (counts > 0) & ~np.isnan(values)
    counts = counts[used]
    return values[used], counts / counts.min() if (counts % 1).any() else counts
