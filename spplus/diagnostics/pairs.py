"""Sums over all pairs of rows, in bins of the distance between their sites."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import add

import numpy as np
from scipy.spatial.distance import cdist

from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import reduce_blocks
from spplus.smooths.tiling import patches

_PATCH = 64  # sites
_ROUNDING = 1e-9  # as a share of the greatest distance


@dataclass(frozen=True, eq=False)
class PairSums:
    """By bin, the sums over pairs of rows i and j, for each set of values e."""

    pairs: FloatArray  # their number
    lengths: FloatArray  # their distances
    squares: FloatArray  # e_i² + e_j², with a row for each set
    products: FloatArray  # 2 e_i e_j, likewise


def pair_sums(
    sites: FloatArray,
    counts: FloatArray,
    sums: FloatArray,
    squares: FloatArray,
    edges: FloatArray,
    distance_of: Callable[[FloatArray], FloatArray],
) -> PairSums:
    """Return the sums over pairs, from each site's count of rows, and its sums of e and of e².

    `sums` and `squares` have a column for each set. A bin holds its upper edge, and the first holds
    0 too. `distance_of` turns straight distances into those of the `edges`.

    The pairs are taken a patch of sites at a time. By the triangle inequality, a bin's partners of
    a patch lie in a ring around its centre, so each bin is one product with the sums in that ring.
    """
    groups = patches(sites, _PATCH)
    order, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
    sites, counts, sums, squares = sites[order], counts[order], sums[order], squares[order]
    lower, bins = np.append(-np.inf, edges[1:-1]), len(edges) - 1

    def of_patch(number: int) -> FloatArray:
        """Return each bin's total distance, then its products, then each site's partners in it."""
        own, first = slice(*starts[number : number + 2]), starts[number]
        centre = first + cdist(sites[own], sites[own]).max(axis=0).argmin()  # on any sphere too
        away = distance_of(cdist(sites[[centre]], sites[first:])[0])
        radius = away[: own.stop - first].max() + _ROUNDING * edges[-1]
        near = np.argsort(away)[: np.count_nonzero(away <= edges[-1] + radius)]
        rings = np.searchsorted(away[near], [lower - radius, edges[1:] + radius]).T
        near += first
        share = np.where(near < own.stop, 0.5, 1)  # a pair within the patch is met twice
        near_counts, near_sums = share * counts[near], sums[near]
        near_sums[near < own.stop] /= 2
        distances = distance_of(cdist(sites[near], sites[own]))
        totals = np.zeros((bins, 1 + sums.shape[1] + len(sites)))
        lengths, products, partners = np.split(totals, [1, 1 + sums.shape[1]], axis=1)
        for j, ring in enumerate(slice(*ends) for ends in rings):
            is_pair = 1.0 * ((distances[ring] > lower[j]) & (distances[ring] <= edges[j + 1]))
            products[j] = 2 * np.einsum("ai,ai->i", is_pair.T @ near_sums[ring], sums[own])
            partners[j, near[ring]] = share[ring] * (is_pair @ counts[own])
            partners[j, own] += near_counts[ring] @ is_pair
            lengths[j] = near_counts[ring] @ (is_pair * distances[ring]) @ counts[own]
        return totals

    totals = reduce_blocks(of_patch, add, len(groups))
    lengths, products, partners = np.split(totals, [1, 1 + sums.shape[1]], axis=1)
    partners[0] -= 1  # no row pairs with itself
    products[0] -= squares.sum(axis=0)
    return PairSums(partners @ counts / 2, lengths[:, 0], (partners @ squares).T, products.T)
