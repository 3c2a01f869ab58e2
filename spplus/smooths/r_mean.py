"""R's mean(), to the last bit, as it is on x86 processors.

mgcv draws its knots from the centred sites, sorted as text. On a grid of decimal steps the last
bit of the centre changes that text, and so the knots.
"""

from collections.abc import Iterable

import numpy as np

from spplus.matrices.arrays import FloatArray

_BITS = 64  # of the significand in which R adds
_SPARE_BITS = 256  # below the data's last, so that two divisions lose nothing


def r_mean(values: FloatArray) -> float:
    """A rough mean, plus the mean of what is left. Each sum runs in order."""
    if np.finfo(np.longdouble).nmant != _BITS - 1:  # Windows, and Arm processors
        return _in_integers(values)
    extended = values.astype(np.longdouble)
    rough = np.cumsum(extended)[-1] / len(values)
    return float(rough + np.cumsum(extended - rough)[-1] / len(values))


def _in_integers(values: FloatArray) -> float:
    """The same steps with the same rounding, in multiples of one tiny unit."""
    distinct, of_row = np.unique(values, return_inverse=True)
    ratios = [value.as_integer_ratio() for value in distinct.tolist()]
    one = max(denominator for _, denominator in ratios) << _SPARE_BITS
    whole = np.array([top * (one // bottom) for top, bottom in ratios], dtype=object)
    rough = _mean(whole[of_row], len(values))
    left = np.array([_rounded(value - rough) for value in whole], dtype=object)
    return _rounded(rough + _mean(left[of_row], len(values))) / one


def _mean(terms: Iterable[int], count: int) -> int:
    total = 0
    for term in terms:
        total = _rounded(total + term)
    return _rounded(total // count)


def _rounded(number: int) -> int:
    """To the nearest number of that many bits, with a half going to the even one."""
    if (extra := number.bit_length() - _BITS) <= 0:
        return number
    return (number + (1 << extra - 1) - 1 + (number >> extra & 1)) >> extra << extra
