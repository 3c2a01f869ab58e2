"""Lanczos iteration (Demmel 1997, section 7.2), and by it a few eigenpairs to full precision.

A kernel's eigenvalues fall quickly, so k of them need about 2k directions. Where that is a small
part of the matrix, this is much faster than reducing all of it.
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
_WORTHWHILE = 0.36  # the expected directions, as a share of the matrix's size
_PROBING_STEPS = 8  # each favours an overlooked eigenvector about tenfold


def upper_product(matrix: FloatArray) -> Product:
    """From the upper triangle alone, which halves the memory that is read."""
    return partial(blas.dsymv, 1.0, matrix.T, lower=1)


@dataclass(frozen=True, eq=False)
class Tridiagonal:
    """The matrix within the directions so far. The last coupling leads out of them."""

    diagonal: FloatArray
    couplings: FloatArray

    def __len__(self) -> int:
        return len(self.diagonal)

    @property
    def is_exhausted(self) -> bool:
        """Whether any further direction would be rounding alone."""
        return bool(
            self.couplings[-1] <= 8 * _EPSILON * abs(self.diagonal[blas.idamax(self.diagonal)])
        )

    def ritz(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The values by falling magnitude, their vectors, and the sizes of their residuals."""
        values, vectors = tridiagonal_eigenpairs(self.diagonal, self.couplings[:-1])
        return values, vectors, np.abs(self.couplings[-1] * vectors[-1])


def tridiagonal_eigenpairs(
    diagonal: FloatArray, off_diagonal: FloatArray, smallest: bool = False
) -> tuple[FloatArray, FloatArray]:
    """By falling magnitude, or with `smallest` from the lowest up."""
    values, vectors = linalg.eigh_tridiagonal(diagonal, off_diagonal, check_finite=False)
    order = np.argsort(values if smallest else -np.abs(values), kind="stable")
    return values[order], vectors[:, order]


def lanczos(
    product: Product, direction: FloatArray, basis: FloatArray, first: int = 0
) -> Iterator[Tridiagonal]:
    """Fill the rows of `basis` from `first` on, each at right angles to all before it."""
    diagonal, couplings = np.empty((2, len(basis)))
    direction = _beyond(basis[:first], direction) if first else direction
    length = blas.dnrm2(direction)
    for step in range(first, len(basis)):
        newest = np.divide(direction, length, out=basis[step])
        direction = product(newest)
        diagonal[step] = own = blas.ddot(direction, newest)
        direction = blas.daxpy(newest, direction, a=-own)
        if step > first:
            direction = blas.daxpy(basis[step - 1], direction, a=-length)
        direction = _beyond(basis[: step + 1], direction)  # rounding leaves a little of each
        couplings[step] = length = blas.dnrm2(direction)
        yield Tridiagonal(diagonal[first : step + 1], couplings[first : step + 1])
        if not length:
            return


def _beyond(rows: FloatArray, vector: FloatArray) -> FloatArray:
    """By scipy's BLAS, like the product, since numpy's threads would get in the way of its own."""
    within = blas.dgemv(1.0, rows.T, vector, trans=1)
    return blas.dgemv(-1.0, rows.T, within, 1.0, vector)


def leading_eigenpairs(
    product: Product, n: int, count: int
) -> tuple[FloatArray, FloatArray] | None:
    """By falling magnitude. None where the iteration would be slow, or may have missed one."""
    next_check = _steps_for(count) + 6
    if next_check + _PROBING_STEPS > _WORTHWHILE * n:
        return None
    most = min(n // 2, 4 * next_check)
    basis, starts = np.empty((most + _PROBING_STEPS, n)), np.random.default_rng(0).random((2, n))
    for known in lanczos(product, starts[0] - 0.5, basis[:most]):
        if known.is_exhausted:
            return None
        if len(known) == next_check:
            values, vectors, residuals = known.ritz()
            unsettled = np.count_nonzero(residuals[:count] > _EPSILON * abs(values[0]))
            if not unsettled:
                break
            next_check += _steps_for(int(unsettled)) + 2
    else:
        return None
    if _has_missed_one(product, known, values[:count], basis, starts[1] - 0.5):
        return None
    return values[:count], blas.dgemm(1.0, basis[: len(known)].T, vectors[:, :count])


def _has_missed_one(
    product: Product, known: Tridiagonal, leading: FloatArray, basis: FloatArray, start: FloatArray
) -> bool:
    """One start finds one vector of a repeated eigenvalue, and another only as rounding grows.

    So go on for a few steps, with a second start added. An eigenvector that was missed then shows
    in the new directions alone, or, if it was on its way in, in all the directions together.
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
    return int(1.6 * count)
