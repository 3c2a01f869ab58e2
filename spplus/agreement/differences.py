"""Two answers, term by term: each difference in its unit, beside its tolerance."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spplus.agreement.answers import Answer
from spplus.agreement.tolerances import Tolerances
from spplus.matrices.arrays import FloatArray

# The quantity that holds the standard errors of each one that is measured in them.
_ERRORS_OF = {
    "coefficients": "standard errors",
    "basis coefficients": "basis standard errors",
    "predictions": "prediction errors",
    "fitted values": "fitted errors",
}
_LEAST_P_VALUE = 1e-300


class Row(NamedTuple):
    """One term of one quantity. Of an array, the element that differs most."""

    stage: str
    quantity: str
    term: str
    native: float
    mgcv: float
    difference: float
    unit: str
    tolerance: float
    agrees: bool


def differences(
    stage: str,
    native: Answer,
    mgcv: Answer,
    tolerances: Tolerances,
    *,
    complete: bool,
) -> Iterator[Row]:
    """If `complete`, a term that only the native answer has is a difference too."""
    n = len(native["fitted values"][""])
    for quantity, (unit, tolerance) in tolerances.by_quantity(n).items():
        ours, theirs = native.get(quantity, {}), mgcv.get(quantity, {})
        for term in {**(ours if complete else {}), **theirs}:
            if term not in ours or term not in theirs or ours[term].shape != theirs[term].shape:
                own, other = (side.get(term, [np.nan])[0] for side in (ours, theirs))
                yield Row(stage, quantity, term, own, other, np.inf, "unmatched", 0.0, False)
                continue
            a, b = ours[term], theirs[term]
            if quantity == "basis coefficients":
                # LAPACK chooses each column's sign. A wrong one would show in the fitted values.
                a = np.copysign(a, b)
            gaps = _gaps(a, b, unit, _standard_errors(quantity, term, native, mgcv))
            worst = int(np.argmax(gaps))
            gap = float(gaps[worst])
            agrees = math.isnan(tolerance) or gap <= tolerance
            yield Row(stage, quantity, term, a[worst], b[worst], gap, unit, tolerance, agrees)


def _standard_errors(quantity: str, term: str, native: Answer, mgcv: Answer) -> FloatArray | None:
    if quantity not in _ERRORS_OF:
        return None
    ours = native[_ERRORS_OF[quantity]][term]
    theirs = mgcv.get(_ERRORS_OF[quantity], {}).get(term, ours)
    return np.fmax(ours, theirs) if theirs.shape == ours.shape else ours


def _gaps(a: FloatArray, b: FloatArray, unit: str, errors: FloatArray | None) -> FloatArray:
    """Never NaN: a number that only one side has is infinitely far from the other."""
    from scipy import special

    if unit == "normal score":
        a, b = (-special.ndtri(np.maximum(p, _LEAST_P_VALUE) / 2) for p in (a, b))
    sizes = {
        "absolute": 1,
        "relative": np.abs(b),
        "normal score": 1 + b,
        "of 1 + value": 1 + b,
        "std. errors": errors,
    }
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = np.abs(a - b) / sizes[unit]
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return np.where(same, 0.0, np.where(np.isnan(gaps), np.inf, gaps))
