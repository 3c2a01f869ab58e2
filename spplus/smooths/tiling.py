"""A large basis of distances, reduced patch by patch to its numerical rank.

A patch is a compact group of sites, and a tile is the low-rank form of the basis on a patch.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.threads import map_blocks
from spplus.matrices.tiled import BasisMatrix, Tile, TiledMatrix
from spplus.smooths.sites import BasisFunction, Sites

# A table of more entries is kept in tiles, which need about this many numbers for each row.
_LARGEST_ARRAY = 2**26
_TILED_WIDTH = 90

_NEGLIGIBLE = 1e-12  # a thin plate spline's sum over the knots has rounding errors of this size
_BLOCK_ROWS = 2048
_FIRST_SKETCH = 96
_SPARE_ROWS = 16
# This share of a patch's extent is too little to move the basis, but changes its rounding.
_NUDGE = 1e-13
_CLEAR_OF_ROUNDING = 5

# Maps a patch's points to a matrix, and the coefficients (if any) that turn it into the basis.
Expansion = Callable[[FloatArray], tuple[FloatArray, FloatArray | None]]


def stored_width(sites: Sites, k: int) -> int:
    """Return about how many numbers are stored for each row of a basis: k, or fewer in tiles."""
    is_tiled = k * len(sites) > _LARGEST_ARRAY and len(sites.names) <= 2
    return min(k, _TILED_WIDTH) if is_tiled else k


def table_of(function: BasisFunction, sites: Sites, k: int, label: str) -> BasisMatrix:
    """Return the basis at the sites, as an array or, if it is large, in low-rank tiles."""
    if stored_width(sites, k) == k:
        return sites.tabulate(function, k, label)
    return tiled_table(lambda points: (function(points), None), sites.points, k, label)


def times(table: BasisMatrix, mixing: FloatArray, sites: Sites, label: str) -> BasisMatrix:
    """Return a new table of fewer columns, table @ mixing, in tiles only if it is still large."""
    k = mixing.shape[1]
    if isinstance(table, TiledMatrix) and stored_width(sites, k) < k:
        return TiledMatrix(tuple(replace(t, loadings=t.loadings @ mixing) for t in table.tiles))
    product = sites.new_table(k, label)
    if isinstance(table, TiledMatrix):
        product[: len(sites)] = table @ mixing
    else:
        map_blocks(lambda rows: np.dot(table[rows], mixing, product[rows]), len(sites), _BLOCK_ROWS)
    return product


def tiled_table(expansion: Expansion, points: FloatArray, k: int, label: str) -> TiledMatrix:
    """Return the basis at the points as a `TiledMatrix`, with a low-rank tile for each patch."""
    groups = patches(points)
    probes = np.random.default_rng(0).standard_normal((k + _SPARE_ROWS, max(map(len, groups))))

    def tile(position: slice) -> Tile:
        (rows,) = groups[position]
        matrix, coefficients = expansion(points[rows])
        if coefficients is not None:
            into, back = _row_space(lambda n: probes[:n, : len(rows)] @ matrix @ coefficients, 0)
            return Tile(rows, matrix @ (coefficients @ into), back)
        noise = _rounding(lambda few: expansion(few)[0], points[rows]) * np.sqrt(len(rows))
        into, back = _row_space(lambda n: probes[:n, : len(rows)] @ matrix, noise)
        return Tile(rows, matrix @ into, back)

    return TiledMatrix(tuple(map_blocks(tile, len(groups), 1, f"Basis of {label}")))


def patches(points: FloatArray, size: int | None = None) -> list[IntArray]:
    """Split the points into compact groups, and return the row numbers of each group.

    The default size of a group balances the costs of near and far knots.
    """
    from scipy.spatial import KDTree

    def leaves(node: Any) -> Iterator[IntArray]:
        if isinstance(node, KDTree.leafnode):
            yield np.sort(node.idx)
        else:
            yield from leaves(node.less)
            yield from leaves(node.greater)

    return list(leaves(KDTree(points, leafsize=size or int(5 * np.sqrt(len(points)))).tree))


def _rounding(function: BasisFunction, points: FloatArray) -> FloatArray:
    """Return an estimate of the rounding error in each column of a basis, by nudging the points.

    The error can be large, since a smooth correlation's sum over knots cancels several digits.
    """
    few = points[:: max(1, len(points) // _SPARE_ROWS)]
    nudged = np.nextafter(few + _NUDGE * np.ptp(points, axis=0), np.inf)
    return np.sqrt(np.mean((function(nudged) - function(few)) ** 2, axis=0))


def _row_space(
    sketch_of: Callable[[int], FloatArray], noise: FloatArray | float
) -> tuple[FloatArray, FloatArray]:
    """Return matrices A and B, as thin as rounding allows, for which a patch's basis X is X A B.

    `sketch_of(n)` gives n random combinations of the rows of X. They span the row space once there
    are some to spare (Halko, Martinsson and Tropp 2011). `noise` is the rounding error in each
    column of such a combination.
    """
    count = _FIRST_SKETCH
    while True:
        sketch = sketch_of(count)
        floor = _CLEAR_OF_ROUNDING * np.sqrt(len(sketch)) * noise / _NEGLIGIBLE
        sizes = np.maximum(np.linalg.norm(sketch, axis=0), floor + np.finfo(float).tiny)
        axes, extents, _ = np.linalg.svd((sketch / sizes).T, full_matrices=False)
        axes = axes[:, extents > _NEGLIGIBLE * max(extents[0], 1)]
        if axes.shape[1] + _SPARE_ROWS <= len(sketch):
            return axes / sizes[:, np.newaxis], np.ascontiguousarray(axes.T * sizes)
        count *= 2
