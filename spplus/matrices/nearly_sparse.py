"""A sparse matrix plus one of low rank, as the indicators of areas are once they are centred."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from scipy import sparse

from spplus.errors.limits import require_memory
from spplus.matrices.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class NearlySparse:
    """The matrix main + left @ right.T, where `main` is sparse and the second term has low rank."""

    main: sparse.csr_array
    left: FloatArray
    right: FloatArray

    __array_ufunc__ = None  # so that numpy leaves `array @ matrix` to us

    @classmethod
    def of(cls, matrix: Any) -> NearlySparse:
        """Return a sparse or dense matrix as a `NearlySparse`, with no low-rank term added."""
        if isinstance(matrix, NearlySparse):
            return matrix
        rows, columns = matrix.shape
        return cls(sparse.csr_array(matrix), np.empty((rows, 0)), np.empty((columns, 0)))

    @classmethod
    def product(cls, left: FloatArray, right: FloatArray) -> NearlySparse:
        """Return left @ right.T as a `NearlySparse` whose sparse term is zero."""
        return cls(sparse.csr_array((len(left), len(right))), left, right)

    @classmethod
    def side_by_side(cls, matrices: Sequence[Any]) -> NearlySparse:
        parts = [cls.of(matrix) for matrix in matrices]
        return cls(
            sparse.hstack([part.main for part in parts], format="csr"),
            np.hstack([part.left for part in parts]),
            sparse.block_diag([sparse.coo_array(part.right) for part in parts]).toarray(),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def T(self) -> NearlySparse:
        return NearlySparse(self.main.T.tocsr(), self.right, self.left)

    def __len__(self) -> int:
        return len(self.left)

    def __getitem__(self, key: Any) -> NearlySparse:
        """Return the chosen rows, or the chosen columns for a key of the form [:, columns]."""
        if isinstance(key, tuple):
            return NearlySparse(self.main[:, key[1]], self.left, self.right[key[1]])
        return NearlySparse(self.main[key], self.left[key], self.right)

    def __array__(self, dtype: Any = None, copy: Any = None) -> FloatArray:
        rows, columns = self.shape
        require_memory(16 * rows * columns, f"A dense matrix of {rows:,} by {columns:,}")
        return self.main.toarray() + self.left @ self.right.T

    def __add__(self, other: NearlySparse) -> NearlySparse:
        left, right = np.hstack([self.left, other.left]), np.hstack([self.right, other.right])
        return NearlySparse(self.main + other.main, left, right)

    @overload
    def __matmul__(self, other: NearlySparse) -> NearlySparse: ...
    @overload
    def __matmul__(self, other: FloatArray) -> FloatArray: ...
    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, NearlySparse):
            return self.main @ other + self.left @ (self.right.T @ other)
        left = np.hstack([self @ other.left, self.left])
        right = np.hstack([other.right, other.main.T @ self.right])
        used = left.any(axis=0) & right.any(axis=0)
        return NearlySparse(self.main @ other.main, left[:, used], right[:, used])

    def __rmatmul__(self, other: FloatArray) -> FloatArray:
        return other @ self.main + other @ self.left @ self.right.T

    def scaled_rows(self, factors: FloatArray) -> NearlySparse:
        main = sparse.csr_array(sparse.diags_array(factors) @ self.main)
        return NearlySparse(main, self.left * factors[:, np.newaxis], self.right)

    def diagonal(self) -> FloatArray:
        return self.main.diagonal() + np.einsum("ij,ij->i", self.left, self.right)

    def column_squares(self, weights: FloatArray) -> FloatArray:
        """Return the weighted sum of squares of each column, which is the diagonal of X'WX."""
        weighted = self.left * weights[:, np.newaxis]
        mixed = 2 * (self.main.T @ weighted) + self.right @ (self.left.T @ weighted)
        return weights @ self.main.power(2) + np.einsum("ij,ij->i", mixed, self.right)


Matrix = FloatArray | NearlySparse


def side_by_side(parts: Sequence[Matrix]) -> Any:
    is_dense = all(isinstance(part, np.ndarray) for part in parts)
    return np.hstack(parts) if is_dense else NearlySparse.side_by_side(parts)


def scaled_rows(table: Any, factors: FloatArray, *, in_place: bool = False) -> Any:
    """Return a matrix of any kind with each row times its factor. `in_place` applies to arrays."""
    if not isinstance(table, np.ndarray):
        return table.scaled_rows(factors)
    return np.multiply(table, factors[:, np.newaxis], out=table if in_place else None)
