"""Summaries of a column that are the same whether people are summed into rows or not."""

from typing import Any

import numpy as np

from spplus.matrices.arrays import FloatArray

QUARTILES = (0.25, 0.75)


def quantiles(values: Any, counts: FloatArray, chances: Any) -> FloatArray:
    """R's default ones, of the values repeated by their counts."""
    values, counts = _counted(values, counts)
    order = np.argsort(values)
    ends = np.cumsum(counts[order])
    places = (ends[-1] - 1) * np.asarray(chances, dtype=float)
    below, above = (
        values[order[np.minimum(np.searchsorted(ends, own, "right"), len(ends) - 1)]]
        for own in (np.floor(places), np.ceil(places))
    )
    return below + places % 1 * (above - below)


def standard_deviation(values: Any, counts: FloatArray) -> float:
    values, counts = _counted(values, counts)
    squares = counts @ (values - np.average(values, weights=counts)) ** 2
    return float(np.sqrt(squares / (counts.sum() - 1)))


def _counted(values: Any, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Counts that are not whole have no unit of their own, so the least of them stands for one."""
    values = np.asarray(values, dtype=float)
    used = (counts > 0) & ~np.isnan(values)
    counts = counts[used]
    return values[used], counts / counts.min() if (counts % 1).any() else counts
