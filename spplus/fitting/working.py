"""The working coefficients b, with β = T b: unpenalised ones first, then smooth by smooth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from spplus.arrays import FloatArray, IntArray
from spplus.fitting.penalties import Penalty, PenaltySet
from spplus.fitting.tall import qr_triangle

# A column with less than this share of its length beyond the earlier ones is collinear, as in R.
_COLLINEAR = 1e-7


class Unidentifiable(Exception):
    """Some unpenalised combination of the model matrix's columns is zero."""

    def __init__(self, columns: IntArray) -> None:
        super().__init__(f"columns {columns} are collinear")
        self.columns = columns


@dataclass(frozen=True, eq=False)
class WorkingBasis:
    transform: FloatArray  # T
    root: FloatArray  # that of X'WX, times T
    n_unpenalised: int
    penalties: dict[int, Penalty]  # on b, by position in the model's sp; none where sp is 0
    log_det: float  # of X'X over the unpenalised part of β; over that of b it is the identity


def working_basis(
    root: FloatArray, smooths: Sequence[tuple[slice, PenaltySet]], sp: FloatArray
) -> WorkingBasis:
    """Choose T, given a root of X'WX and each smooth's columns and penalties."""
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
    nulls, n_plain = np.hstack([np.empty((size, 0)), *null_spaces]), np.count_nonzero(plain)
    images = root if plain.all() else np.hstack([root[:, plain], root @ nulls])
    triangle = _triangle(images)
    lost = np.abs(np.diag(triangle)) <= _COLLINEAR * np.linalg.norm(triangle, axis=0)
    if lost.any():
        directions = np.hstack([np.eye(size)[:, plain], nulls])
        raise Unidentifiable(_involved(root, directions, triangle, int(np.argmax(lost))))
    inverse = lapack.dtrtri(triangle)[0] if triangle.size else triangle
    start = n_unpenalised = len(triangle)
    transform, working_root = np.zeros((size, size)), np.empty(root.shape)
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
    log_det = 2 * float(np.log(np.abs(np.diag(triangle))).sum())
    return WorkingBasis(transform, working_root, n_unpenalised, penalties, log_det)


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


def _involved(
    root: FloatArray, directions: FloatArray, triangle: FloatArray, first: int
) -> IntArray:
    """The model's columns in the combination that makes this direction depend on earlier ones."""
    earlier = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
    combination = directions[:, first] - directions[:, :first] @ earlier
    shares = np.abs(combination) * np.linalg.norm(root, axis=0)
    return np.flatnonzero((shares > 1e-5 * shares.max()) | (np.abs(directions[:, first]) == 1))
