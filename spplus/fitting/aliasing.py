"""Unpenalised combinations of the model matrix's columns that are zero, or nearly (Wood 2011, 3.3).

Any share of an exact one gives the same fit. mgcv's routine for Gaussian GCV takes the
shortest coefficients, and its others set to zero the one that a pivoted QR leaves to the last.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spplus.matrices.arrays import BoolArray, FloatArray, IntArray

# A column with less than this share of its length beyond the others is collinear, as in R.
COLLINEAR = 1e-7
_TIE_BREAK = 1e-9


@dataclass(frozen=True, eq=False)
class Aliasing:
    """Both are (p, d), in the model's own coefficients β."""

    combinations: FloatArray  # X times each is zero
    constraints: FloatArray  # the fit has β at right angles to each
    is_shared: bool
    remainder: float = 0.0  # the most that is left of any combination, relative to its columns

    @property
    def are_single(self) -> BoolArray:
        """Whether each constraint sets one coefficient to zero."""
        return np.abs(self.constraints).max(axis=0) > 1 - 1e-9

    def involved(self, lengths: FloatArray) -> IntArray:
        """The columns that take part, given the length of each."""
        shares = np.abs(self.combinations) * np.where(lengths > 0, lengths, 1)[:, np.newaxis]
        return np.flatnonzero((shares > 1e-5 * shares.max(axis=0)).any(axis=1))


def without_aliases(
    root: FloatArray, directions: FloatArray, *, share: bool
) -> tuple[FloatArray, Aliasing]:
    """Fewer orthonormal directions with the same columns' span, given a root of X'WX."""
    images = root @ directions
    lengths = np.linalg.norm(images, axis=0)
    is_zero = lengths <= np.finfo(float).eps ** 0.75 * (
        np.linalg.norm(root, axis=0) @ abs(directions)
    )
    lengths[is_zero], images[:, is_zero] = 1, 0
    _, singular, axes = linalg.svd(images / lengths)
    rank = min(int(np.sum(singular > COLLINEAR)), len(lengths) - 1)
    null = (axes[rank:] / lengths).T
    if share:
        split = np.linalg.qr(null, mode="complete")[0]
        constraints, kept = np.split(directions @ split, [null.shape[1]], axis=1)
    else:
        # Rounding breaks mgcv's ties, most often against the earlier column.
        favoured = images * (1 + _TIE_BREAK * np.arange(len(lengths)))
        pivots = linalg.qr(favoured, mode="r", pivoting=True)[1]
        kept, constraints = directions[:, np.sort(pivots[:rank])], directions[:, pivots[rank:]]
    return kept, Aliasing(
        directions @ null, constraints, share, float(singular[rank:].max(initial=0))
    )
