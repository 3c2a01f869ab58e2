"""A covariance of all the coefficients, of which only parts need ever be formed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spplus.errors import InputError
from spplus.errors.limits import require_memory
from spplus.fitting.sparse.bordered import SOLVED_AT_ONCE
from spplus.fitting.sparse.posterior import MOST_DENSE, SparsePosterior
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix, NearlySparse
from spplus.matrices.threads import one_blas_thread
from spplus.results import robust


@dataclass(frozen=True, eq=False)
class DenseCovariance:
    matrix: FloatArray

    def among(self, columns: Any = slice(None)) -> FloatArray:
        """The covariance matrix of these coefficients."""
        return self.matrix[columns][:, columns]

    def diagonal(self, columns: slice = slice(None)) -> FloatArray:
        return self.matrix.diagonal()[columns]

    def of_rows(self, rows: Matrix, columns: slice = slice(None)) -> FloatArray:
        """The variance of each row times these coefficients. Rounding can take one below zero."""
        return np.maximum(np.einsum("ij,ij->i", rows @ self.matrix[columns, columns], rows), 0)


@dataclass(frozen=True, eq=False)
class SparseCovariance:
    """The same from a sparse fit. All kinds but "bayes" cost a solve for each variance."""

    kind: str
    posterior: SparsePosterior
    X: NearlySparse
    weights: FloatArray
    scores: FloatArray | None  # for "sandwich" as its meat takes them, and otherwise as in `robust`
    groups: IntArray | None

    def __post_init__(self) -> None:
        if self.kind == "unconditional" and not self.posterior.allows_for_sp_in_full:
            raise InputError(
                f'cov_type="unconditional" needs dense matrices, and so at most {MOST_DENSE:,} '
                'coefficients. Use "bayes" or "robust", or give the smooth of areas a k.'
            )

    def among(self, columns: Any = slice(None)) -> FloatArray:
        chosen = self._identity[:, columns]
        (p, count), n = chosen.shape, len(self.weights) * (self.kind != "bayes")
        require_memory(8 * count * (4 * p + 2 * n), f"The covariance of {count:,} coefficients")
        return self._of_combinations(np.asarray(chosen))

    def diagonal(self, columns: slice = slice(None)) -> FloatArray:
        return self.of_rows(self._identity[columns])

    def of_rows(self, rows: Matrix, columns: slice = slice(None)) -> FloatArray:
        L = NearlySparse.of(rows) @ self._identity[columns]
        if self.kind == "bayes":
            with one_blas_thread():
                return self.posterior.scale * np.maximum(self.posterior.quadratic_forms(L), 0)
        blocks = (L[start : start + SOLVED_AT_ONCE] for start in range(0, len(L), SOLVED_AT_ONCE))
        parts = [self._of_combinations(np.asarray(block).T).diagonal() for block in blocks]
        return np.maximum(np.concatenate([np.empty(0), *parts]), 0)

    def _of_combinations(self, L: FloatArray) -> FloatArray:
        """L'VL, where A = (X'WX + S)⁻¹ and Z = W^½ X."""
        posterior, scale = self.posterior, self.posterior.scale
        with one_blas_thread():
            AL = posterior.times(L)
            bayes = scale * L.T @ AL
            if self.kind == "bayes":
                return bayes
            if self.kind == "unconditional":
                root = L.T @ posterior.transform @ posterior.sp_uncertainty
                return bayes + root @ root.T
            XAL = self.X @ AL
            ZAL = np.sqrt(self.weights)[:, np.newaxis] * XAL
            frequentist = scale * ZAL.T @ ZAL
            if self.scores is None:
                return frequentist
            if self.kind == "sandwich":
                shifts = XAL * self.scores[:, np.newaxis]
            else:
                shifts = self._left_out @ ZAL
            return shifts.T @ shifts + bayes - frequentist

    @cached_property
    def _left_out(self) -> sparse.csr_array:
        """What takes Z A to the moves in the coefficients from leaving out each row or group."""
        posterior, e, Z = self.posterior, self.scores, self.X.scaled_rows(np.sqrt(self.weights))
        assert e is not None
        if self.groups is None:
            left_out = robust.left_out(posterior.quadratic_forms(Z), e, posterior.scale)
            return sparse.csr_array(sparse.diags_array(left_out))
        members, blocks = robust.rows_by_group(self.groups), []
        for rows in members:
            size, own = len(rows), Z[rows]
            require_memory(32 * size**2, f"Leaving out a group of {size:,} rows")
            runs = (own[start : start + SOLVED_AT_ONCE] for start in range(0, size, SOLVED_AT_ONCE))
            hat = np.hstack([own @ posterior.times(np.asarray(run).T) for run in runs])
            blocks.append(sparse.coo_array(robust.group_left_out(hat, e[rows], posterior.scale)))
        return sparse.block_diag(blocks, "csc")[:, np.argsort(np.concatenate(members))]

    @cached_property
    def _identity(self) -> NearlySparse:
        return NearlySparse.of(sparse.eye_array(self.X.shape[1]))


Covariance = DenseCovariance | SparseCovariance
