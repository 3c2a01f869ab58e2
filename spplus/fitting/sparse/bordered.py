"""X = [D, Z], with D dense and Z sparse, and the matrices X'WX + S that come of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spplus.fitting.pirls import Cholesky, NoFit
from spplus.fitting.sparse.elimination import Elimination, factorise
from spplus.matrices.arrays import FloatArray
from spplus.matrices.nearly_sparse import NearlySparse

SOLVED_AT_ONCE = 128  # right-hand sides


@dataclass(frozen=True, eq=False)
class SplitMatrix:
    """A model matrix [D, Z], with dense columns D and sparse columns Z."""

    D: FloatArray
    Z: sparse.csr_array
    elimination: Elimination

    def times(self, b: FloatArray) -> FloatArray:
        return self.D @ b[: self.D.shape[1]] + self.Z @ b[self.D.shape[1] :]

    def transposed_times(self, values: FloatArray) -> FloatArray:
        return np.concatenate([values @ self.D, self._transposed @ values])

    def gram(self, weights: FloatArray) -> "Bordered":
        WD, WZ = self.D * weights[:, np.newaxis], sparse.diags_array(weights) @ self.Z
        return Bordered(
            self.D.T @ WD, self._transposed @ WD, self._transposed @ WZ, self.elimination
        )

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.Z.T.tocsr()


@dataclass(frozen=True, eq=False)
class Bordered:
    """A symmetric matrix [[C, B'], [B, A]], with a sparse block A and a dense border B and C."""

    C: FloatArray
    B: FloatArray
    A: sparse.csr_array
    elimination: Elimination

    def __add__(self, S: sparse.csr_array) -> "Bordered":
        """Return this matrix plus a penalty S, which must link no dense term to a sparse term."""
        d = len(self.C)
        return replace(self, C=self.C + S[:d, :d].toarray(), A=self.A + S[d:, d:])

    def __matmul__(self, b: FloatArray) -> FloatArray:
        first, rest = b[: len(self.C)], b[len(self.C) :]
        return np.concatenate([self.C @ first + self.B.T @ rest, self.B @ first + self.A @ rest])

    def factorised(self) -> "BorderedFactor":
        factor = BorderedFactor(self)
        factor.log_det()  # which fails unless the matrix is positive definite
        return factor


@dataclass(frozen=True, eq=False)
class BorderedFactor:
    """The factorisation of a `Bordered` matrix, which gives solves and parts of the inverse.

    The inverse is A⁻¹ in the sparse corner, plus UU' for a U with as many columns as C.
    """

    matrix: Bordered

    def solve(self, right: FloatArray) -> FloatArray:
        first, rest = right[: len(self.matrix.C)], right[len(self.matrix.C) :]
        dense = self._schur.solve(first - self._Y.T @ rest)
        return np.concatenate([dense, self._solve_sparse(rest) - self._Y @ dense])

    def root_times(self, z: FloatArray) -> FloatArray:
        """Return Kz, where KK' is the inverse of the matrix.

        For the sparse block A = LDL', such a root of A⁻¹ is A⁻¹LD^½.
        """
        d, lu = len(self.matrix.C), self._lu
        noise = lu.L @ (np.sqrt(lu.U.diagonal())[:, np.newaxis] * z[d:])
        return self._U @ z[:d] + np.pad(self._solve_sparse(noise[lu.perm_r]), ((d, 0), (0, 0)))

    def log_det(self) -> float:
        return self._sparse_log_det + self._schur.log_det()

    def trace(self, other: Bordered | sparse.csr_array) -> float:
        """Return the trace of the inverse times `other`, which has the same sparsity pattern."""
        d = len(self.matrix.C)
        corner = other.A if isinstance(other, Bordered) else other[d:, d:]
        return float(self._selected.multiply(corner).sum() + np.vdot(self._U, other @ self._U))

    def quadratic_forms(self, X: NearlySparse) -> FloatArray:
        """Return the diagonal of X M⁻¹ X', where M is the factorised matrix."""
        d = len(self.matrix.C)
        Z, right = X.main[:, d:], X.right[d:]
        solved = self._solve_sparse(right)
        mixed = 2 * (Z @ solved) + X.left @ (right.T @ solved)
        low_rank = np.einsum("ij,ij->i", mixed, X.left) + np.sum((X @ self._U) ** 2, axis=1)
        return low_rank + self._sparse_forms(Z)

    def _sparse_forms(self, Z: sparse.csr_array) -> FloatArray:
        """Return the diagonal of Z A⁻¹ Z', where A is the sparse block."""
        counts = np.diff(Z.indptr)
        forms, is_known = np.zeros(len(counts)), np.ones(len(counts), dtype=bool)
        for i in range(counts.max(initial=0)):
            rows = np.flatnonzero(counts > i)
            for j in range(i + 1):
                a, b = Z.indptr[rows] + i, Z.indptr[rows] + j
                at = Z.indices[a], Z.indices[b]
                forms[rows] += (1 + (i != j)) * Z.data[a] * Z.data[b] * self._selected[at]
                is_known[rows] &= self.matrix.elimination.pattern[at] != 0
        # New rows may combine levels that the data never did.
        unknown = np.flatnonzero(~is_known)
        for start in range(0, len(unknown), SOLVED_AT_ONCE):
            rows = unknown[start : start + SOLVED_AT_ONCE]
            z = Z[rows].toarray().T
            forms[rows] = np.einsum("ij,ij->j", z, self._lu.solve(z))
        return forms

    def _solve_sparse(self, right: FloatArray) -> FloatArray:
        if right.ndim == 1:
            return self._lu.solve(right)
        solved, used = np.zeros(right.shape), right.any(axis=0)
        if used.any():
            solved[:, used] = self._lu.solve(right[:, used])
        return solved

    @cached_property
    def _lu(self) -> Any:
        return factorise(self.matrix.A)

    @cached_property
    def _sparse_log_det(self) -> float:
        pivots = self._lu.U.diagonal()
        if not (np.isfinite(pivots) & (pivots > 0)).all():
            raise NoFit("the penalised information matrix is singular")
        return float(np.log(pivots).sum())

    @cached_property
    def _Y(self) -> FloatArray:
        return self._solve_sparse(self.matrix.B)

    @cached_property
    def _schur(self) -> Cholesky:
        return Cholesky.of(self.matrix.C - self.matrix.B.T @ self._Y)

    @cached_property
    def _U(self) -> FloatArray:
        root = self._schur.inverse_root()
        return np.vstack([root, -self._Y @ root])

    @cached_property
    def _selected(self) -> sparse.csr_array:
        """The entries of A⁻¹ that lie in the sparsity pattern of A."""
        return self.matrix.elimination.inverse(self._lu)
