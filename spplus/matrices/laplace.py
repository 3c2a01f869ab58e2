"""Poisson's equation inside closed loops, by finite differences on a square grid.

A cell that a loop crosses is a boundary cell, and takes its value from the nearest point of a side
that crosses it. The grid is laid out like the grid that mgcv's fitted soap films reveal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spplus.matrices.arrays import BoolArray, FloatArray, IntArray

_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def is_inside(loops: Sequence[FloatArray], points: FloatArray) -> BoolArray:
    """Return, for each point, whether it lies within an odd number of the polygons in `loops`.

    Each polygon is closed, and its vertices have shape (m, 2). As in mgcv, a point on a side counts
    as lying just above and to the left of that side.
    """
    inside, order = np.zeros(len(points), dtype=bool), np.argsort(points[:, 0])
    x, y = points[order].T
    for loop in loops:
        places = np.searchsorted(x, loop[:, 0], side="right")
        for side in np.flatnonzero(np.diff(places)):  # the sides with points above or below them
            (x0, y0), (x1, y1) = loop[side : side + 2]
            rows = slice(*sorted(places[side : side + 2]))
            inside[order[rows]] ^= y[rows] < y0 + (x[rows] - x0) * (y1 - y0) / (x1 - x0)
    return inside


def arc_lengths(loop: FloatArray) -> FloatArray:
    """Return the distance along a polygon's outline from its first vertex to each vertex."""
    return np.append(0, np.linalg.norm(np.diff(loop, axis=0), axis=1).cumsum())


@dataclass(frozen=True, eq=False)
class OnGrid:
    """Functions that are known at the nodes of a grid, and are bilinear between the nodes."""

    origin: FloatArray
    step: float
    numbers: IntArray  # (nx, ny): each node's row of `values`, or -1 outside
    values: FloatArray

    def __call__(self, points: FloatArray) -> FloatArray:
        place = np.clip((points - self.origin) / self.step, 0, np.subtract(self.numbers.shape, 1))
        low = np.minimum(place.astype(int), np.subtract(self.numbers.shape, 2))
        nodes = self.numbers[tuple((low[:, np.newaxis] + _CORNERS).T)].T
        weights = np.prod(1 - abs((place - low)[:, np.newaxis] - _CORNERS), axis=2)
        is_cut = (nodes < 0).any(axis=1)
        weights[is_cut] = np.eye(4)[_serving((place - low)[is_cut], nodes[is_cut] >= 0)]
        starts = np.arange(0, nodes.size + 1, 4)
        shape = len(points), len(self.values)
        return (
            sparse.csr_array((weights.ravel(), np.maximum(nodes, 0).ravel(), starts), shape)
            @ self.values
        )


def _serving(places: FloatArray, is_known: BoolArray) -> IntArray:
    """Return, for each point beside the boundary, the corner of its square that gives its value.

    That is the nearest corner with a known value, measured as in mgcv, which misplaces the two
    corners on the right where an upper corner is unknown.
    """
    upper_left, upper_right = is_known[:, 1], is_known[:, 3]
    corners = np.tile(_CORNERS, (len(places), 1, 1))
    corners[:, 2, 0], corners[:, 2, 1], corners[:, 3, 1] = upper_right, ~upper_left, upper_left
    distances = np.sum((places[:, np.newaxis] - corners) ** 2, axis=2)
    return np.where(is_known, distances, np.inf).argmin(axis=1)


class Region:
    """A square grid over the inside of a boundary, on which Poisson's equation is solved.

    The boundary is one or more closed polygons, called loops, such as a lake's shore and its
    islands. The grid cells that they cross are numbered first, loop by loop, and then the inner
    cells, column by column.
    """

    def __init__(self, loops: Sequence[FloatArray], nodes_along: int) -> None:
        vertices = np.vstack(loops)
        self.origin, extent = vertices.min(axis=0), np.ptp(vertices, axis=0)
        self.step = float(extent.max() / (nodes_along - 1))
        shape = np.minimum(np.ceil(extent / self.step).astype(int) + 1, nodes_along)
        self.numbers = np.full(shape, -1)
        cells, owners, arcs = self._boundary_cells(loops)
        self.n_boundary = len(cells)
        self.numbers[tuple(cells.T)] = np.arange(len(cells))
        # For each loop, how far along it each of its boundary cells lies.
        self.arcs = [arcs[owners == j] for j in range(len(loops))]
        cells = np.argwhere(self.numbers < 0)
        self.inner = cells[is_inside(loops, self.points(cells))]
        self.numbers[tuple(self.inner.T)] = self.n_boundary + np.arange(len(self.inner))

    def _boundary_cells(self, loops: Sequence[FloatArray]) -> tuple[IntArray, IntArray, FloatArray]:
        """Return the grid cells that the boundary's polygons cross, and two arrays about them.

        The arrays give the first polygon that crosses each cell, and the cell's arc length.
        """
        feet = [self._feet(loop) for loop in loops]
        owners = np.repeat(range(len(loops)), [len(loop_feet[0]) for loop_feet in feet])
        cells, arcs, ranks = map(np.concatenate, zip(*feet, strict=True))
        _, first, which = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        order = np.lexsort([ranks, which.ravel()])
        best = order[np.searchsorted(which.ravel()[order], range(len(first)))]
        by_loop = np.argsort(first)
        return cells[first[by_loop]], owners[first[by_loop]], arcs[best[by_loop]]

    def _feet(self, loop: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return the grid cells that a polygon's sides cross, with an arc length and a rank each.

        A cell is listed once for each crossing. Its arc length is that of the nearest point of the
        side. Of the sides that share a cell, mgcv takes not the nearest but the side of lowest
        rank, which depends on the map's origin.
        """
        cells, low, high = _crossings(loop, self.origin - self.step / 2, self.step)
        run, to_cell = loop[high] - loop[low], self.points(cells) - loop[low]
        share = np.clip(np.sum(to_cell * run, axis=1) / np.sum(run**2, axis=1), 0, 1)
        to_foot = run * share[:, np.newaxis]
        arcs = arc_lengths(loop)[low] + (high - low) * np.linalg.norm(to_foot, axis=1)
        return cells, arcs, np.linalg.norm(loop[low] + to_foot - to_cell, axis=1)

    def points(self, cells: IntArray) -> FloatArray:
        """Return the coordinates of the nodes of these cells."""
        return self.origin + self.step * cells

    def function(self, values: FloatArray) -> OnGrid:
        """Return the functions that interpolate these columns of values at the nodes."""
        return OnGrid(self.origin, self.step, self.numbers, values)

    def harmonic(self, on_boundary: FloatArray) -> FloatArray:
        """Return, at all nodes, the solution of ∇²f = 0 for each column of boundary values."""
        return np.vstack([on_boundary, self._factor.solve(self._links[0] @ on_boundary)])

    def forced(self, g: FloatArray) -> FloatArray:
        """Return, at the inner nodes, the solution of −∇²f = g that is 0 on the boundary."""
        return self._factor.solve(g) * self.step**2

    @cached_property
    def _links(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        """Two matrices that link each inner node to its boundary neighbours and inner neighbours.

        A neighbour can be missing, where an island is smaller than a cell or rounding misses a
        crossing.
        """
        around = 1 + self.inner[:, np.newaxis] + [[0, 1], [0, -1], [1, 0], [-1, 0]]
        neighbours = np.pad(self.numbers, 1, constant_values=-1)[tuple(around.T)].T
        pairs, size = (np.nonzero(neighbours >= 0)[0], neighbours[neighbours >= 0]), len(self.inner)
        links = sparse.csc_array((np.ones(len(pairs[0])), pairs), (size, self.n_boundary + size))
        return links[:, : self.n_boundary], links[:, self.n_boundary :]

    @cached_property
    def _factor(self) -> Any:
        """The sparse LU factorisation of the negative Laplacian on the inner nodes."""
        counts = sum(links.sum(axis=1) for links in self._links)
        stencil = sparse.diags_array(counts, format="csc") - self._links[1]
        return splu(stencil, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def _crossings(
    loop: FloatArray, corner: FloatArray, step: float
) -> tuple[IntArray, IntArray, IntArray]:
    """Return the grid cells that a polygon crosses, and the ends of the side that crosses each.

    Each grid edge that a side crosses or touches gives the two cells that share the edge, in the
    order of the sides. The three arrays are the cells, the number of the side's lower vertex on the
    axis that it crosses, and the number of its higher vertex.
    """
    pieces, places = [], (loop - corner) / step
    for axis, other in ((0, 1), (1, 0)):
        rises = np.diff(loop[:, axis])
        sides = np.flatnonzero(rises)
        low, high = sides + (rises[sides] < 0), sides + (rises[sides] > 0)
        first = np.ceil(places[low, axis]).astype(int)
        counts = np.floor(places[high, axis]).astype(int) + 1 - first
        edge = np.repeat(first - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        low, high = np.repeat(low, counts), np.repeat(high, counts)
        run, to_edge = loop[high] - loop[low], corner[axis] + edge * step - loop[low, axis]
        height = loop[low, other] + to_edge * run[:, other] / run[:, axis]
        across = np.floor((height - corner[other]) / step).astype(int)
        for along in (edge - 1, edge):
            pieces.append(np.column_stack([*[along, across][:: other - axis], low, high]))
    crossings = np.vstack(pieces)
    crossings = crossings[np.argsort(crossings[:, 2:].min(axis=1), kind="stable")]
    return crossings[:, :2], crossings[:, 2], crossings[:, 3]
