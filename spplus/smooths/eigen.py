"""Part of the spectrum of a symmetric matrix, to full precision."""

from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spplus.errors import TiedEigenvaluesWarning, warn
from spplus.matrices.arrays import BoolArray, FloatArray, IntArray
from spplus.matrices.threads import one_blas_thread, some_blas_threads
from spplus.smooths.lanczos import (
    Product,
    leading_eigenpairs,
    tridiagonal_eigenpairs,
    upper_product,
)

TIED = 1e-6  # relative to the eigenvalues themselves
_WORTH_THREADS = 700  # rows
_SPARE = 8  # eigenvalues beyond those wanted, among which to see ties
_EPSILON = np.finfo(float).eps
_ROUNDING = 8 * _EPSILON  # relative to the largest eigenvalue


class Eigenpairs:
    """The best `count` eigenvectors, and their eigenvalues and at least the next, best first.

    The best are those of largest magnitude, or with `smallest` the lowest. Where some are tied,
    all the eigenvalues are found. Only the matrix's upper triangle is read, and it is overwritten.
    """

    def __init__(self, matrix: FloatArray, count: int, *, smallest: bool = False) -> None:
        found, is_large = None, len(matrix) >= _WORTH_THREADS
        if not smallest:
            with some_blas_threads() if is_large else nullcontext():
                found = leading_eigenpairs(upper_product(matrix), len(matrix), count + 1)
                if found is None and is_large:
                    found = _by_reduction(matrix.copy(), count, smallest)
        if found is None or ties(found[0][: count + 1]).any():
            # Rounding picks the vectors of a tie, so the number of threads must have no say.
            with one_blas_thread():
                found = _by_reduction(matrix, count, smallest)
        self._keep(*found, count)

    def _keep(self, values: FloatArray, vectors: FloatArray, count: int) -> "Eigenpairs":
        count = _equal_to(values, count)[-1] + 1
        self.values, self.vectors = values, vectors[:, :count] * rule_signs(vectors[:, :count])
        return self

    @classmethod
    def of_product(cls, product: Product, n: int, count: int) -> "Eigenpairs | None":
        """With no matrix, or None where it takes one."""
        found = leading_eigenpairs(product, n, count + 1)
        if found is None or ties(found[0]).any():
            return None
        return cls.__new__(cls)._keep(*found, count)

    @classmethod
    def of_sparse(cls, matrix: Any, null_space: FloatArray, count: int) -> "Eigenpairs":
        """The lowest of a semi-definite matrix, given an orthonormal basis of its null space."""
        from scipy.sparse.linalg import LinearOperator, eigsh, splu

        n, nullity = null_space.shape
        shift = matrix.diagonal().mean() / n  # about the least eigenvalue that is not zero
        shifted = sparse.csc_array(matrix + shift * sparse.eye_array(n))
        factor = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

        def beyond(vector: Any) -> FloatArray:
            return vector - null_space @ (null_space.T @ vector)

        inverse = LinearOperator((n, n), lambda v: beyond(factor.solve(beyond(v))), dtype=float)
        start = beyond(np.random.default_rng(0).standard_normal(n))
        with one_blas_thread():
            values, vectors = eigsh(inverse, count - nullity + _SPARE, which="LA", v0=start)
        values = np.append(np.zeros(nullity), 1 / values[::-1] - shift)
        return cls.__new__(cls)._keep(values, np.hstack([null_space, vectors[:, ::-1]]), count)

    def leading(self, k: int) -> tuple[FloatArray, FloatArray]:
        """The best k eigenpairs, by falling signed value."""
        order: IntArray = np.argsort(-self.values[:k], kind="stable")
        vectors, equal = self.vectors[:, order], _equal_to(self.values, k)
        if equal[-1] >= k:
            # Rounding rotates the vectors of a tie, so keep those nearest to fixed directions.
            is_cut, space = np.isin(order, equal), self.vectors[:, equal]
            fixed = np.random.default_rng(0).standard_normal((is_cut.sum(), len(space)))
            kept = space @ np.linalg.qr((fixed @ space).T)[0]
            vectors[:, is_cut] = kept * rule_signs(kept)
        return self.values[order], vectors

    def warn_if_tied(self, k: int, label: str, *, smallest: int, offset: int = 0) -> bool:
        """Warn, and return True, if the best k end amid ties. The user's k is `offset` more."""
        size, tied = np.abs(self.values), ties(self.values)
        noise = _ROUNDING * size.max()
        if not tied[k - 1]:
            return False
        clear = np.flatnonzero(~tied) + 1 + offset
        clear = clear[clear >= smallest]
        nearest = clear[np.argmin(np.abs(clear - (k + offset + 0.25)))]
        cause = (
            "as on a regular grid" if size[k - 1] > 1e3 * noise else "as far as rounding can tell"
        )
        warn(
            f"{label}: k={k + offset} cuts through equal eigenvalues, {cause}, so the basis is "
            f"not unique and mgcv may choose another. The nearest well-defined k is {nearest}.",
            TiedEigenvaluesWarning,
        )
        return True


def rule_signs(vectors: FloatArray) -> FloatArray:
    """Signs that make each column's first sizeable entry positive, whatever LAPACK chose.

    The largest entry would not do: symmetric designs have two, with opposite signs.
    """
    size = np.abs(vectors)
    first = np.argmax(size > 0.37 * size.max(axis=0), axis=0)
    return np.where(vectors[first, np.arange(vectors.shape[1])] < 0, -1.0, 1.0)


def rule_axes(space: FloatArray) -> FloatArray:
    """Orthonormal axes for these columns' span, whichever ones LAPACK chose.

    The first is the nearest to the first coefficient's axis, and so on. Reduction to tridiagonal
    form tends to these, so they are the ones that mgcv ends with most often.
    """
    return space @ np.linalg.qr(space.T)[0]


def ties(values: FloatArray) -> BoolArray:
    """Whether each of these eigenvalues, in order of magnitude, equals the next to rounding."""
    size = np.abs(values)
    return np.append(np.abs(np.diff(size)) <= TIED * size[1:] + _ROUNDING * size.max(), False)


def _equal_to(values: FloatArray, k: int) -> IntArray:
    """The positions of the kth eigenvalue, and of those that differ from it only by rounding."""
    most = min(TIED * abs(values[k - 1]), 1e3 * _ROUNDING * np.abs(values).max())
    return np.flatnonzero(np.abs(values - values[k - 1]) <= most)


def _by_reduction(matrix: FloatArray, count: int, smallest: bool) -> tuple[FloatArray, FloatArray]:
    """Reduce to tridiagonal form, and take only the wanted vectors back from it."""
    n = len(matrix)
    work = int(lapack.dsytrd_lwork(n, lower=1)[0])
    reflectors, diagonal, off_diagonal, tau, _ = lapack.dsytrd(
        matrix.T, lower=1, lwork=work, overwrite_a=1
    )
    found = None if smallest else _from_leading_rows(diagonal, off_diagonal, count + 1)
    values, inner = found or tridiagonal_eigenpairs(diagonal, off_diagonal, smallest)
    rows, count = len(inner), _equal_to(values, count)[-1] + 1
    vectors = np.zeros((n, count), order="F")
    vectors[:rows] = inner[:, :count]
    below = np.asfortranarray(reflectors[1:, : rows - 1])
    vectors[1:] = lapack.dormqr("L", "N", below, tau[: rows - 1], vectors[1:], 64 * (count + 65))[0]
    return values, vectors


def _from_leading_rows(
    diagonal: FloatArray, off_diagonal: FloatArray, count: int
) -> tuple[FloatArray, FloatArray] | None:
    """A kernel's tridiagonal form is graded, so its best vectors vanish past the leading rows."""
    rows = int(1.6 * count) + 60
    if rows > 0.8 * diagonal.size:
        return None
    values, vectors = tridiagonal_eigenpairs(diagonal[:rows], off_diagonal[: rows - 1])
    couplings = np.abs(off_diagonal[rows - 1 :])
    # Bounds on the eigenvalues of all that is left out, by Gershgorin's and Weyl's theorems.
    trailing = np.abs(diagonal[rows:]).max() + 2 * couplings.max()
    is_unsettled = couplings[0] * np.abs(vectors[-1]) > _EPSILON * abs(values[0])
    rest = np.abs(values[is_unsettled]).max(initial=trailing) + couplings[0]
    is_exact = rest < abs(values[count - 1]) and not ties(values[:count]).any()
    return (values[:count], vectors) if is_exact else None
