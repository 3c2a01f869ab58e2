"""A tall matrix whose widest part repeats its rows, for work that needs that part once a site."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.indexed import IndexedMatrix, Margin
from spplus.matrices.qr import qr_triangle
from spplus.matrices.threads import map_blocks
from spplus.matrices.tiled import BasisMatrix

_BLOCK_ROWS = 8192


@dataclass(frozen=True, eq=False)
class BySite:
    """The matrix X = T[site] A + PB, for a table T of sites and some other columns P."""

    sites: Margin
    A: FloatArray
    others: Sequence[BasisMatrix]
    B: FloatArray

    @classmethod
    def of(cls, parts: Sequence[BasisMatrix], mixing: FloatArray | None) -> "BySite | None":
        """Return the parts times `mixing` in this form, or None unless a table is most of them."""
        widths = [part.shape[1] for part in parts]
        main = parts[j := int(np.argmax(widths))]
        if not isinstance(main, IndexedMatrix) or main.factors is not None or not main.minor.is_one:
            return None
        if 2 * widths[j] < sum(widths):
            return None
        mixing = np.eye(sum(widths)) if mixing is None else mixing
        is_main = np.repeat(range(len(parts)), widths) == j
        A = mixing[is_main] if main.loadings is None else main.loadings @ mixing[is_main]
        return cls(main.main, A, [*parts[:j], *parts[j + 1 :]], mixing[~is_main])

    def squared_lengths(self) -> FloatArray:
        """Return the squared length of each row of X."""
        # Outside the few directions that P reaches, a row's length is that of its site.
        axes, turned = np.linalg.qr(self.B.T)
        at_sites = self.sites.table[:] @ self.A
        shared = at_sites @ axes
        own = np.sum((at_sites - shared @ axes.T) ** 2, axis=1)

        def of_rows(rows: slice) -> FloatArray:
            site = self.sites.index[rows]
            rest = shared[site] + self._others(rows) @ turned.T
            return own[site] + np.einsum("ij,ij->i", rest, rest)

        return np.concatenate(map_blocks(of_rows, len(self.sites.index), _BLOCK_ROWS))

    def condensed(self, rows: IntArray, weights: FloatArray, beside: FloatArray) -> FloatArray:
        """Return a short matrix with the cross product of W^½ [X, beside] on the chosen rows.

        `weights` and `beside` are those of the chosen rows. The matrix has a row for each site's
        mean, and then a few rows for the deviations from those means, in which T has no part.
        """
        sites, site = np.unique(self.sites.index[rows], return_inverse=True)
        rest, totals = np.hstack([self._others(rows), beside]), np.bincount(site, weights)
        shares = weights / np.where(totals > 0, totals, 1)[site]
        means = sparse.csc_array((shares, site, np.arange(len(rows) + 1))) @ rest
        deviations = qr_triangle(np.sqrt(weights)[:, np.newaxis] * (rest - means[site]))
        root = np.sqrt(totals)[:, np.newaxis]
        P, beside = np.split(np.vstack([root * means, deviations]), [len(self.B)], axis=1)
        X = P @ self.B
        X[: len(sites)] += root * self.sites.table[sites] @ self.A
        return np.hstack([X, beside])

    def _others(self, rows: slice | IntArray) -> FloatArray:
        none = np.empty((len(self.sites.index[rows]), 0))
        return np.hstack([none, *(part[rows] for part in self.others)])
