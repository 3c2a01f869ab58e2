"""Projections on the span of some columns, which may be too many to hold."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, lsmr

from spplus.matrices.arrays import FloatArray
from spplus.matrices.nearly_sparse import Matrix, NearlySparse
from spplus.matrices.qr import qr_triangle, runs_of

_WIDE = 500  # columns
_DEPENDENT, _SOLVED, _LEFT_BY_SOLVING = 1e-10, 1e-12, 1e-7
_AT_ONCE = 16  # vectors


class Span:
    """The span of the columns of several matrices, on which vectors can be projected.

    Wide sparse matrices are handled by iterative least squares, and the rest by an orthonormal
    basis.
    """

    def __init__(self, parts: Sequence[Matrix]) -> None:
        wide = [part for part in parts if isinstance(part, NearlySparse) and part.shape[1] > _WIDE]
        narrow = [
            np.asarray(part) for part in parts if not any(part is wide_part for wide_part in wide)
        ]
        self.basis = _orthonormal(np.hstack([np.empty((len(parts[0]), 0)), *narrow]))
        self.is_held = not wide  # True if `basis` covers the whole span
        if wide:
            X = NearlySparse.side_by_side(wide)
            squares = X.column_squares(np.ones(len(X)))
            unit = np.where(squares > _SOLVED * squares.max(), squares, np.inf) ** -0.5
            self._transposed = X.T.scaled_rows(unit)  # of columns of length 1
            self._X = self._transposed.T
            axes, sizes, _ = np.linalg.svd(
                self.basis - self._on_wide(self.basis), full_matrices=False
            )
            self.basis = axes[:, sizes > _LEFT_BY_SOLVING]

    def project(self, vectors: FloatArray) -> FloatArray:
        held = self.basis @ (self.basis.T @ vectors)
        return held if self.is_held else held + self._on_wide(vectors)

    def _on_wide(self, vectors: FloatArray) -> FloatArray:
        """Return the projection of each column of `vectors` on the wide sparse matrices' span."""
        fitted = np.empty_like(vectors)
        for run in runs_of(vectors.shape[1], _AT_ONCE):
            fitted[:, run] = self._fitted(vectors[:, run])
        return fitted

    def _fitted(self, vectors: FloatArray) -> FloatArray:
        """Regress all the vectors on the wide matrices as a single problem, which is quicker."""
        (n, p), count = self._X.shape, vectors.shape[1]
        lengths = np.linalg.norm(vectors, axis=0)
        stacked = LinearOperator(
            (n * count, p * count),
            lambda b: (self._X @ b.reshape(p, count)).ravel(),
            lambda v: (self._transposed @ v.reshape(n, count)).ravel(),
            dtype=float,
        )
        units = vectors / np.where(lengths > 0, lengths, 1)
        b = lsmr(stacked, units.ravel(), atol=_SOLVED, btol=_SOLVED, conlim=0, maxiter=p)[0]
        return self._X @ b.reshape(p, count) * lengths


def shortened(X: Matrix) -> Matrix:
    """Return a matrix with the same X'X: the QR triangle of an array, or a sparse X unchanged."""
    return qr_triangle(X) if isinstance(X, np.ndarray) else X


def _orthonormal(columns: FloatArray) -> FloatArray:
    """Return an orthonormal basis for the span of the columns, which may be dependent."""
    lengths = np.linalg.norm(columns, axis=0)
    unit = columns[:, lengths > 0] / lengths[lengths > 0]
    return linalg.orth(unit, rcond=_DEPENDENT) if unit.size else unit
