"""The working coefficients b in which a model is fitted, where the model's are β = T b.

The unpenalised coefficients come first in b, and then the penalised coefficients of each smooth.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from spplus.fitting.aliasing import COLLINEAR, Aliasing, without_aliases
from spplus.fitting.penalties import Penalty, PenaltySet
from spplus.matrices.arrays import FloatArray
from spplus.matrices.qr import qr_triangle
from spplus.smooths.eigen import rule_axes


@dataclass(frozen=True, eq=False)
class WorkingBasis:
    """The transform β = T b, with the root of X'WX and the penalties on the working side, b."""

    transform: FloatArray  # T
    root: FloatArray  # the root of X'WX, times T
    n_unpenalised: int
    penalties: dict[int, Penalty]  # on b, by position in the model's sp; none where sp is 0
    # log|X'WX| over the unpenalised part of β. Over that part of b, X'WX is the identity.
    log_det: float
    aliasing: Aliasing | None = None  # if there is any, T has fewer columns than rows

    @property
    def n_aliased(self) -> int:
        return self.transform.shape[0] - self.transform.shape[1]

    @cached_property
    def inverse(self) -> FloatArray:
        """The matrix that maps the model's coefficients β to the working b with the same fit Xβ."""
        if self.aliasing is None:
            return np.linalg.inv(self.transform)
        square = np.hstack([self.transform, self.aliasing.combinations])
        return np.linalg.inv(square)[: -self.n_aliased]


def working_basis(
    root: FloatArray,
    smooths: Sequence[tuple[slice, PenaltySet]],
    sp: FloatArray,
    shifts: FloatArray | None,
    *,
    share: bool,
) -> WorkingBasis:
    """Choose the working coefficients, given a root of X'WX and the smooths' columns and penalties.

    The unpenalised columns are made orthonormal, and any that are aliased are dropped. For `share`,
    see `without_aliases`, and for `shifts`, see `Setup`.
    """
    size = root.shape[1]
    plain = np.ones(size, dtype=bool)
    penalised = []
    position = 0
    for columns, penalty_set in smooths:
        positions = position + np.arange(len(penalty_set.matrices))
        position += positions.size
        active = sp[positions] != 0
        if active.any():
            plain[columns] = False
            coordinates = penalty_set.only(list(active)).coordinates
            penalised.append((columns, coordinates, positions[active].tolist()))

    # The unpenalised directions are the plain columns, then each smooth's null space.
    null_spaces = (_embedded(split.unpenalised, columns, size) for columns, split, _ in penalised)
    nulls, n_plain = np.hstack([np.empty((size, 0)), *null_spaces]), int(plain.sum())
    images = root if plain.all() else np.hstack([root[:, plain], root @ nulls])
    triangle = _triangle(images)
    aliasing = None
    if np.any(np.abs(np.diag(triangle)) <= COLLINEAR * np.linalg.norm(triangle, axis=0)):
        axes = (
            _embedded(_axes(split.unpenalised), columns, size) for columns, split, _ in penalised
        )
        directions = np.hstack([np.eye(size)[:, plain], *axes])
        nulls, aliasing = without_aliases(root, directions, share=share)
        plain[:], n_plain, images = False, 0, root @ nulls
        triangle = _triangle(images)
    inverse = lapack.dtrtri(triangle)[0] if triangle.size else triangle
    start = n_unpenalised = len(triangle)
    width = start + sum(split.penalised.shape[1] for _, split, _ in penalised)
    transform, working_root = np.zeros((size, width)), np.empty((len(root), width))
    np.matmul(nulls, inverse[n_plain:], out=transform[:, :start])
    transform[plain, :start] = inverse[:n_plain]
    if start:
        working_root[:, :start] = blas.dtrmm(1.0, inverse, images.T, trans_a=True).T

    penalties: dict[int, Penalty] = {}
    for columns, split, numbers in penalised:
        span = slice(start, start + split.penalised.shape[1])
        transform[columns, span] = split.penalised
        np.matmul(root[:, columns], split.penalised, out=working_root[:, span])
        penalties |= {j: Penalty(span, S) for j, S in zip(numbers, split.penalties, strict=True)}
        start = span.stop
    if shifts is not None:
        of_intercept = shifts @ transform[:, n_unpenalised:]
        transform[0, n_unpenalised:] += of_intercept
        working_root[:, n_unpenalised:] += np.outer(root[:, 0], of_intercept)
    log_det = 2 * float(np.log(np.abs(np.diag(triangle))).sum())
    return WorkingBasis(transform, working_root, n_unpenalised, penalties, log_det, aliasing)


def _axes(space: FloatArray) -> FloatArray:
    """Return the basis of a smooth's null space that mgcv most often ends up with.

    If the space is spanned by single coefficients of the smooth, the basis is kept as it is.
    Otherwise `rule_axes` chooses the basis.
    """
    return space if np.all(np.abs(space).max(axis=0) > 1 - 1e-9) else rule_axes(space)


def _embedded(basis: FloatArray, columns: slice, size: int) -> FloatArray:
    """Return a smooth's basis vectors, padded with zeros to the model's `size` coefficients."""
    whole = np.zeros((size, basis.shape[1]))
    whole[columns] = basis
    return whole


def _triangle(columns: FloatArray) -> FloatArray:
    """Return the R of a QR factorisation, padded with zeros to a square if rows are too few."""
    count = columns.shape[1]
    triangle = np.zeros((count, count), order="F")
    if count:
        triangle[: min(columns.shape)] = qr_triangle(columns)
    return triangle
