"""Sparse positive definite matrices: their factors, and the part of their inverse that is needed.

The inverse is dense, but its entries on the factor's pattern depend only on each other (Takahashi,
Fagan and Chen 1973). They are found here for a run of columns at a time, by dense products.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spplus.fitting.pirls import NoFit
from spplus.matrices.arrays import FloatArray, IntArray

_RUN = 64  # columns


def factorise(matrix: Any, ordering: str = "NATURAL") -> Any:
    """Return SuperLU's LU factors of a symmetric matrix, without pivoting, so that LU = L D L'.

    A singular matrix raises `NoFit`.
    """
    from scipy.sparse.linalg import splu

    try:
        factor = splu(sparse.csc_array(matrix), ordering, 0, options={"SymmetricMode": True})
    except RuntimeError:
        factor = None
    if factor is None or np.any(factor.perm_r != factor.perm_c):
        raise NoFit("the penalised information matrix is singular")
    return factor


def sparing_order(pattern: sparse.csr_array) -> tuple[IntArray, IntArray]:
    """Return an order of the columns that keeps the factor sparse, and where its runs start.

    A run is a block of consecutive columns that are processed together. The number of columns
    follows the last start.
    """
    dominant = sparse.diags_array(pattern.sum(axis=1) + 1) - pattern
    factor = factorise(dominant, "MMD_AT_PLUS_A")
    L, n = factor.L, pattern.shape[0]
    # A column's parent is its first row below the diagonal. Each subtree is to be contiguous.
    lengths = np.diff(L.indptr)
    below = np.where(L.indices > np.repeat(np.arange(n), lengths), L.indices, n)
    parents = np.minimum.reduceat(below, L.indptr[:-1]).tolist()
    sizes, ends = [1] * (n + 1), [0] * n + [n]
    for column, parent in enumerate(parents):
        sizes[parent] += sizes[column]
    places = np.empty(n, dtype=np.intp)
    for column in reversed(range(n)):
        places[column] = ends[column] = ends[parents[column]] - 1
        ends[parents[column]] -= sizes[column]
    order = np.argsort(places)
    # A new subtree does not join a run that has many rows, which all its runs would inherit.
    is_fresh = (np.array(sizes)[order[1:]] == 1) & (lengths[order[:-1]] > _RUN)
    breaks = [0, *(np.flatnonzero(is_fresh) + 1), n]
    starts = [start for a, b in pairwise(breaks) for start in range(a, b, _RUN)]
    return np.argsort(factor.perm_c)[order], np.array([*starts, n])


@dataclass(frozen=True, eq=False)
class Elimination:
    """A sparsity pattern that several matrices share, in the order in which they are factorised.

    `starts` holds the first column of each run, as from `sparing_order`.
    """

    pattern: sparse.csr_array
    starts: IntArray

    def inverse(self, factor: Any) -> sparse.csr_array:
        """Return the entries of a factorised matrix's inverse that lie in the pattern."""
        L, pivots, lower = factor.L, factor.U.diagonal(), self._lower
        values, local = np.empty(lower.nnz), np.empty(len(pivots), dtype=np.intp)
        waiting = Counter(parent for _, parent in self._fronts)
        known: dict[int, FloatArray] = {}

        def places(matrix: Any, start: int, stop: int) -> tuple[slice, tuple[Any, Any]]:
            ends = matrix.indptr[start : stop + 1]
            entries = slice(ends[0], ends[-1])
            columns = np.repeat(np.arange(stop - start), np.diff(ends))
            return entries, (local[matrix.indices[entries]], columns)

        for run in reversed(range(len(self._fronts))):
            (front, parent), (start, stop) = self._fronts[run], self.starts[run : run + 2]
            width, size = stop - start, len(front)
            local[front] = np.arange(size)
            panel, V = np.zeros((size, width)), np.empty((size, size))
            entries, at = places(L, start, stop)
            panel[at] = L.data[entries]
            top = lapack.dtrtri(panel[:width], lower=1)[0]
            V[:width, :width] = top.T / pivots[start:stop] @ top
            if parent >= 0:
                rest = np.searchsorted(self._fronts[parent][0], front[width:])
                V[width:, width:] = known[parent].take(rest, axis=0).take(rest, axis=1)
                Y = panel[width:] @ top
                V[width:, :width] = -V[width:, width:] @ Y
                V[:width, width:] = V[width:, :width].T
                V[:width, :width] -= Y.T @ V[width:, :width]
                waiting[parent] -= 1
                if not waiting[parent]:
                    del known[parent]
            if waiting[run]:
                known[run] = V
            entries, at = places(lower, start, stop)
            values[entries] = V[at]
        half = sparse.csc_array((values, lower.indices, lower.indptr), shape=lower.shape)
        return sparse.csr_array(half + sparse.tril(half, -1).T)

    @cached_property
    def _lower(self) -> sparse.csc_array:
        return sparse.csc_array(sparse.tril(self.pattern))

    @cached_property
    def _fronts(self) -> list[tuple[IntArray, int]]:
        """For each run of columns, the rows that can be nonzero in the factor, and its parent run.

        The parent is the first later run that holds any of those rows, or −1 if there is none.
        """
        lower, fronts = self._lower, []
        inherited: dict[int, list[IntArray]] = {}
        for run, (start, stop) in enumerate(pairwise(self.starts)):
            rows = lower.indices[lower.indptr[start] : lower.indptr[stop]]
            front = np.unique(np.concatenate([rows, *inherited.pop(run, [])]))
            rest = front[stop - start :]
            parent = int(np.searchsorted(self.starts, rest[0], "right")) - 1 if rest.size else -1
            inherited.setdefault(parent, []).append(rest)
            fronts.append((front, parent))
        return fronts
