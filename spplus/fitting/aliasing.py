"""Unpenalised combinations of the model matrix's columns that are zero, or nearly (Wood 2011, 3.3).

Adding any multiple of an exactly zero combination to the coefficients gives the same fit. mgcv's
routine for Gaussian GCV takes the shortest vector of coefficients. Its other routines set to zero
the coefficient that a pivoted QR leaves to the last.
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
    """The d combinations of a model's p columns that are zero, and the constraints that fix them.

    `combinations` and `constraints` both have the shape (p, d), in the model's coefficients β.
    """

    combinations: FloatArray  # X times each column is zero
    constraints: FloatArray  # the fitted β is orthogonal to each column
    is_shared: bool  # the shortest coefficients were taken, and none was set to zero
    remainder: float = 0.0  # the largest length of X times a combination, relative to its columns

    @property
    def are_single(self) -> BoolArray:
        """For each constraint, True if it sets a single coefficient to zero."""
        return np.abs(self.constraints).max(axis=0) > 1 - 1e-9

    def involved(self, lengths: FloatArray) -> IntArray:
        """Return the positions of the aliased columns, given the length of every column."""
        shares = np.abs(self.combinations) * np.where(lengths > 0, lengths, 1)[:, np.newaxis]
        return np.flatnonzero((shares > 1e-5 * shares.max(axis=0)).any(axis=1))


def without_aliases(
    root: FloatArray, directions: FloatArray, *, share: bool
) -> tuple[FloatArray, Aliasing]:
    """Drop the aliased directions, given a root of X'WX and orthonormal directions of β.

    Return fewer orthonormal directions whose columns have the same span, and the `Aliasing`. With
    `share`, the aliased columns share their effect, so that the coefficients are shortest. Without
    it, some directions are set to zero.
    """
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
