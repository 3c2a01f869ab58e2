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

TIED = 1e-6  # eigenvalues are tied if their relative difference is no more than this
_WORTH_THREADS = 700  # rows
_SPARE = 8  # how many more eigenvalues are found than are wanted, so that ties can be seen
_EPSILON = np.finfo(float).eps
_ROUNDING = 8 * _EPSILON  # relative to the largest eigenvalue


class Eigenpairs:
    """The first `count` eigenvectors of a symmetric matrix, and their eigenvalues.

    The order is by falling magnitude, or with `smallest` from the lowest up. `values` also holds at
    least the next eigenvalue, and all the eigenvalues if some are tied. Only the matrix's upper
    triangle is read, and the matrix is overwritten.
    """

    def __init__(self, matrix: FloatArray, count: int, *, smallest: bool = False) -> None:
        pairs, is_large = None, len(matrix) >= _WORTH_THREADS
        if not smallest:
            with some_blas_threads() if is_large else nullcontext():
                pairs = leading_eigenpairs(upper_product(matrix), len(matrix), count + 1)
                if pairs is None and is_large:
                    pairs = _by_reduction(matrix.copy(), count, smallest)
        if pairs is None or ties(pairs[0][: count + 1]).any():
            # Rounding picks the vectors of a tie, so the number of threads must have no say.
            with one_blas_thread():
                pairs = _by_reduction(matrix, count, smallest)
        self._keep(*pairs, count)

    def _keep(self, values: FloatArray, vectors: FloatArray, count: int) -> "Eigenpairs":
        """Store the values and the first `count` vectors, plus any tied, and return self."""
        count = _equal_to(values, count)[-1] + 1
        self.values, self.vectors = values, vectors[:, :count] * rule_signs(vectors[:, :count])
        return self

    @classmethod
    def of_product(cls, product: Product, n: int, count: int) -> "Eigenpairs | None":
        """Return the leading eigenpairs of a matrix that is known only by its product with vectors.

        Return None if the matrix itself is needed: the iteration gave up, or eigenvalues are tied.
        """
        pairs = leading_eigenpairs(product, n, count + 1)
        if pairs is None or ties(pairs[0]).any():
            return None
        return cls.__new__(cls)._keep(*pairs, count)

    @classmethod
    def of_sparse(cls, matrix: Any, null_space: FloatArray, count: int) -> "Eigenpairs":
        """Return the lowest eigenpairs of a sparse positive semi-definite matrix.

        `null_space` is an orthonormal basis of the matrix's null space.
        """
        from scipy.sparse.linalg import LinearOperator, eigsh, splu

        n, nullity = null_space.shape
        shift = matrix.diagonal().mean() / n  # about the least eigenvalue that is not zero
        shifted = sparse.csc_array(matrix + shift * sparse.eye_array(n))
        factor = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

        def off_null_space(vector: Any) -> FloatArray:
            return vector - null_space @ (null_space.T @ vector)

        inverse = LinearOperator(
            (n, n), lambda v: off_null_space(factor.solve(off_null_space(v))), dtype=float
        )
        start = off_null_space(np.random.default_rng(0).standard_normal(n))
        with one_blas_thread():
            values, vectors = eigsh(inverse, count - nullity + _SPARE, which="LA", v0=start)
        values = np.append(np.zeros(nullity), 1 / values[::-1] - shift)
        return cls.__new__(cls)._keep(values, np.hstack([null_space, vectors[:, ::-1]]), count)

    def leading(self, k: int) -> tuple[FloatArray, FloatArray]:
        """Return the first k eigenvalues and their vectors, sorted by falling signed value."""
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
        """Warn if eigenvalue k is tied with the next, and return whether it is.

        The basis is then not unique. The user's k is `k + offset`, and is at least `smallest`.
        """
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
    """Return the signs that make each column's first sizeable entry positive.

    The signed vectors then do not depend on LAPACK's choice. The largest entry would not do, since
    symmetric designs have two of that size, with opposite signs.
    """
    size = np.abs(vectors)
    first = np.argmax(size > 0.37 * size.max(axis=0), axis=0)
    return np.where(vectors[first, np.arange(vectors.shape[1])] < 0, -1.0, 1.0)


def rule_axes(space: FloatArray) -> FloatArray:
    """Return orthonormal axes for the span of the columns, whichever axes LAPACK chose for it.

    The first axis is the nearest to the first coefficient's axis, and so on. Reduction to
    tridiagonal form tends to these axes, so mgcv most often ends with them.
    """
    return space @ np.linalg.qr(space.T)[0]


def ties(values: FloatArray) -> BoolArray:
    """Return, for each eigenvalue, whether its magnitude equals the next one's to within rounding.

    The eigenvalues must be in order of magnitude.
    """
    size = np.abs(values)
    return np.append(np.abs(np.diff(size)) <= TIED * size[1:] + _ROUNDING * size.max(), False)


def _equal_to(values: FloatArray, k: int) -> IntArray:
    """Return the positions of the kth eigenvalue and of all that equal it to within rounding."""
    most = min(TIED * abs(values[k - 1]), 1e3 * _ROUNDING * np.abs(values).max())
    return np.flatnonzero(np.abs(values - values[k - 1]) <= most)


def _by_reduction(matrix: FloatArray, count: int, smallest: bool) -> tuple[FloatArray, FloatArray]:
    """Return eigenvalues and the first `count` eigenvectors, by reduction to tridiagonal form.

    Only those vectors, and any tied with the last, are transformed back. The matrix is overwritten.
    """
    n = len(matrix)
    work = int(lapack.dsytrd_lwork(n, lower=1)[0])
    reflectors, diagonal, off_diagonal, tau, _ = lapack.dsytrd(
        matrix.T, lower=1, lwork=work, overwrite_a=1
    )
    tries = (
        _from_leading_rows(diagonal, off_diagonal, count + 1, int(share * (count + 1)) + 60)
        for share in (() if smallest else (1.6, 2.0))
    )
    pairs = next(filter(None, tries), None)
    values, inner = pairs or tridiagonal_eigenpairs(diagonal, off_diagonal, smallest)
    rows, count = len(inner), _equal_to(values, count)[-1] + 1
    vectors = np.zeros((n, count), order="F")
    vectors[:rows] = inner[:, :count]
    below = np.asfortranarray(reflectors[1:, : rows - 1])
    vectors[1:] = lapack.dormqr("L", "N", below, tau[: rows - 1], vectors[1:], 64 * (count + 65))[0]
    return values, vectors


def _from_leading_rows(
    diagonal: FloatArray, off_diagonal: FloatArray, count: int, rows: int
) -> tuple[FloatArray, FloatArray] | None:
    """Return a tridiagonal matrix's `count` largest eigenpairs, found from its leading `rows`.

    A kernel's tridiagonal form is graded, so its leading eigenvectors vanish past those rows.
    Return None if the shortcut would save little, or may not be exact.
    """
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
