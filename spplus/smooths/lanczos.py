"""Lanczos iteration (Demmel 1997, section 7.2), which finds a few eigenpairs to full precision.

A kernel's eigenvalues fall quickly, so k of them need about 2k directions. Where that is a small
part of the matrix, the iteration is much faster than reducing the whole matrix.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from spplus.matrices.arrays import FloatArray

Product = Callable[[FloatArray], FloatArray]  # a symmetric matrix times a vector

_EPSILON = float(np.finfo(float).eps)
_WORTHWHILE = 0.36  # iterate only if the expected steps are at most this share of the rows
_PROBING_STEPS = 8  # each step favours an overlooked eigenvector about tenfold


def upper_product(matrix: FloatArray) -> Product:
    """Return a function that multiplies a vector by a symmetric matrix.

    Only the upper triangle is read, which halves the memory traffic.
    """
    return partial(blas.dsymv, 1.0, matrix.T, lower=1)


@dataclass(frozen=True, eq=False)
class Tridiagonal:
    """The tridiagonal projection of a matrix on the Lanczos directions found so far.

    `couplings` are the off-diagonal entries. The last links to the next direction, not yet added.
    """

    diagonal: FloatArray
    couplings: FloatArray

    def __len__(self) -> int:
        return len(self.diagonal)

    @property
    def is_exhausted(self) -> bool:
        """True if any further Lanczos direction would be nothing but rounding error."""
        return bool(
            self.couplings[-1] <= 8 * _EPSILON * abs(self.diagonal[blas.idamax(self.diagonal)])
        )

    def ritz(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the Ritz values by falling magnitude, their vectors, and their residual norms."""
        values, vectors = tridiagonal_eigenpairs(self.diagonal, self.couplings[:-1])
        return values, vectors, np.abs(self.couplings[-1] * vectors[-1])


def tridiagonal_eigenpairs(
    diagonal: FloatArray, off_diagonal: FloatArray, smallest: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Return the eigenvalues and eigenvectors of a symmetric tridiagonal matrix.

    The order is by falling magnitude, or with `smallest` from the lowest up.
    """
    values, vectors = linalg.eigh_tridiagonal(diagonal, off_diagonal, check_finite=False)
    order = np.argsort(values if smallest else -np.abs(values), kind="stable")
    return values[order], vectors[:, order]


def lanczos(
    product: Product, direction: FloatArray, basis: FloatArray, first: int = 0
) -> Iterator[Tridiagonal]:
    """Run the Lanczos iteration from `direction`, and yield the tridiagonal matrix at each step.

    The directions fill the rows of `basis` from `first` on, each orthogonal to all earlier rows.
    """
    diagonal, couplings = np.empty((2, len(basis)))
    direction = _beyond(basis[:first], direction) if first else direction
    length = blas.dnrm2(direction)
    for step in range(first, len(basis)):
        newest = np.divide(direction, length, out=basis[step])
        direction = product(newest)
        diagonal[step] = entry = blas.ddot(direction, newest)
        direction = blas.daxpy(newest, direction, a=-entry)
        if step > first:
            direction = blas.daxpy(basis[step - 1], direction, a=-length)
        # Rounding leaves a little of each earlier direction in the new one.
        direction = _beyond(basis[: step + 1], direction)
        couplings[step] = length = blas.dnrm2(direction)
        yield Tridiagonal(diagonal[first : step + 1], couplings[first : step + 1])
        if not length:
            return


def _beyond(rows: FloatArray, vector: FloatArray) -> FloatArray:
    """Return the part of the vector that is orthogonal to the orthonormal rows.

    This uses scipy's BLAS, as the matrix product does, since numpy's threads would slow scipy's.
    """
    within = blas.dgemv(1.0, rows.T, vector, trans=1)
    return blas.dgemv(-1.0, rows.T, within, 1.0, vector)


def leading_eigenpairs(
    product: Product, n: int, count: int
) -> tuple[FloatArray, FloatArray] | None:
    """Return the `count` eigenvalues of largest magnitude, in falling order, and their vectors.

    Return None if the Lanczos iteration would be slow, or may have missed an eigenvalue.
    """
    next_check = _steps_for(count) + 6
    if next_check + _PROBING_STEPS > _WORTHWHILE * n:
        return None
    most = min(n // 2, 4 * next_check)
    basis, starts = np.empty((most + _PROBING_STEPS, n)), np.random.default_rng(0).random((2, n))
    for tridiagonal in lanczos(product, starts[0] - 0.5, basis[:most]):
        if tridiagonal.is_exhausted:
            return None
        if len(tridiagonal) == next_check:
            values, vectors, residuals = tridiagonal.ritz()
            unsettled = np.count_nonzero(residuals[:count] > _EPSILON * abs(values[0]))
            if not unsettled:
                break
            next_check += _steps_for(int(unsettled)) + 2
    else:
        return None
    if _has_missed_one(product, tridiagonal, values[:count], basis, starts[1] - 0.5):
        return None
    return values[:count], blas.dgemm(1.0, basis[: len(tridiagonal)].T, vectors[:, :count])


def _has_missed_one(
    product: Product, known: Tridiagonal, leading: FloatArray, basis: FloatArray, start: FloatArray
) -> bool:
    """Return True if the iteration may have missed a leading eigenvalue, as when two are equal.

    One starting vector finds one eigenvector of a repeated eigenvalue, and finds another only as
    rounding errors grow. So the iteration goes on for a few steps, with a second start added. A
    missed eigenvector then shows in the new directions alone or, if it had begun to appear, in all
    the directions together.
    """
    size, onward = len(known), product(basis[len(known) - 1])
    start = start / blas.dnrm2(start) + onward / known.couplings[-1]
    *_, new = islice(lanczos(product, start, basis, size), _PROBING_STEPS)
    if not abs(new.ritz()[0][0]) < 0.9 * abs(leading[-1]):
        return True
    both = np.diag(np.append(known.diagonal, new.diagonal))
    both += np.diag(np.append(known.couplings, new.couplings[:-1]), -1)
    both[size:, size - 1] = basis[size : len(both)] @ onward
    sizes = np.sort(np.abs(linalg.eigvalsh(both, check_finite=False)))[::-1][: len(leading)]
    return not np.allclose(sizes, np.abs(leading), 1e-9, 64 * _EPSILON * sizes[0])


def _steps_for(count: int) -> int:
    """Return about how many Lanczos steps are needed for `count` eigenpairs to converge."""
    return int(1.6 * count)
