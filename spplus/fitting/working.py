"""The working coefficients b, with β = T b: unpenalised ones first, then smooth by smooth."""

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
    transform: FloatArray  # T
    root: FloatArray  # that of X'WX, times T
    n_unpenalised: int
    penalties: dict[int, Penalty]  # on b, by position in the model's sp; none where sp is 0
    log_det: float  # of X'X over the unpenalised part of β; over that of b it is the identity
    aliasing: Aliasing | None = None  # which leaves T fewer columns than rows

    @property
    def n_aliased(self) -> int:
        return self.transform.shape[0] - self.transform.shape[1]

    @cached_property
    def inverse(self) -> FloatArray:
        """From β to the b that has the same Xβ."""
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
    """Choose T, given a root of X'WX and each smooth's columns and penalties. For `share`, see
    `without_aliases`, and for `shifts`, `Setup`."""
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
    null_spaces = (_embedded(own.unpenalised, columns, size) for columns, own, _ in penalised)
    nulls, n_plain = np.hstack([np.empty((size, 0)), *null_spaces]), int(plain.sum())
    images = root if plain.all() else np.hstack([root[:, plain], root @ nulls])
    triangle = _triangle(images)
    aliasing = None
    if np.any(np.abs(np.diag(triangle)) <= COLLINEAR * np.linalg.norm(triangle, axis=0)):
        axes = (_embedded(_axes(own.unpenalised), columns, size) for columns, own, _ in penalised)
        directions = np.hstack([np.eye(size)[:, plain], *axes])
        nulls, aliasing = without_aliases(root, directions, share=share)
        plain[:], n_plain, images = False, 0, root @ nulls
        triangle = _triangle(images)
    inverse = lapack.dtrtri(triangle)[0] if triangle.size else triangle
    start = n_unpenalised = len(triangle)
    width = start + sum(own.penalised.shape[1] for _, own, _ in penalised)
    transform, working_root = np.zeros((size, width)), np.empty((len(root), width))
    np.matmul(nulls, inverse[n_plain:], out=transform[:, :start])
    transform[plain, :start] = inverse[:n_plain]
    if start:
        working_root[:, :start] = blas.dtrmm(1.0, inverse, images.T, trans_a=True).T

    penalties: dict[int, Penalty] = {}
    for columns, own, numbers in penalised:
        span = slice(start, start + own.penalised.shape[1])
        transform[columns, span] = own.penalised
        np.matmul(root[:, columns], own.penalised, out=working_root[:, span])
        penalties |= {j: Penalty(span, S) for j, S in zip(numbers, own.penalties, strict=True)}
        start = span.stop
    if shifts is not None:
        of_intercept = shifts @ transform[:, n_unpenalised:]
        transform[0, n_unpenalised:] += of_intercept
        working_root[:, n_unpenalised:] += np.outer(root[:, 0], of_intercept)
    log_det = 2 * float(np.log(np.abs(np.diag(triangle))).sum())
    return WorkingBasis(transform, working_root, n_unpenalised, penalties, log_det, aliasing)


def _axes(space: FloatArray) -> FloatArray:
    """Those that mgcv ends with most often: a smooth's own columns, if they span the space."""
    return space if np.all(np.abs(space).max(axis=0) > 1 - 1e-9) else rule_axes(space)


def _embedded(basis: FloatArray, columns: slice, size: int) -> FloatArray:
    whole = np.zeros((size, basis.shape[1]))
    whole[columns] = basis
    return whole


def _triangle(columns: FloatArray) -> FloatArray:
    """R of the QR factorisation, square even where the rows are too few."""
    count = columns.shape[1]
    triangle = np.zeros((count, count), order="F")
    if count:
        triangle[: min(columns.shape)] = qr_triangle(columns)
    return triangle
