"""R's mean(), to the last bit, as it is on x86 processors.

mgcv draws its knots from the centred sites, sorted as text. On a grid of decimal steps the last
bit of the centre changes that text, and so the knots.
"""

from collections.abc import Iterable

import numpy as np

from spplus.matrices.arrays import FloatArray

_BITS = 64  # the length of the significand in which R adds
_SPARE_BITS = 256  # kept below the data's last bit, so that two divisions lose nothing


def r_mean(values: FloatArray) -> float:
    """Return the mean as R computes it: a rough mean, plus the mean of the deviations from that.

    Each sum is taken in order, in extended precision.
    """
    if np.finfo(np.longdouble).nmant != _BITS - 1:  # Windows, and Arm processors
        return _in_integers(values)
    extended = values.astype(np.longdouble)
    rough = np.cumsum(extended)[-1] / len(values)
    return float(rough + np.cumsum(extended - rough)[-1] / len(values))


def _in_integers(values: FloatArray) -> float:
    """Return R's mean without extended floats, by imitating their rounding in exact integers.

    Each number is held as a multiple of one tiny unit.
    """
    distinct, of_row = np.unique(values, return_inverse=True)
    ratios = [value.as_integer_ratio() for value in distinct.tolist()]
    scale = max(denominator for _, denominator in ratios) << _SPARE_BITS
    whole = np.array([top * (scale // bottom) for top, bottom in ratios], dtype=object)
    rough = _mean(whole[of_row], len(values))
    left = np.array([_rounded(value - rough) for value in whole], dtype=object)
    return _rounded(rough + _mean(left[of_row], len(values))) / scale


def _mean(terms: Iterable[int], count: int) -> int:
    """Return the mean of integers, with each step rounded to 64 significant bits."""
    total = 0
    for term in terms:
        total = _rounded(total + term)
    return _rounded(total // count)


def _rounded(number: int) -> int:
    """Return the integer rounded to 64 significant bits, with a half rounded to even."""
    if (extra := number.bit_length() - _BITS) <= 0:
        return number
    return (number + (1 << extra - 1) - 1 + (number >> extra & 1)) >> extra << extra
