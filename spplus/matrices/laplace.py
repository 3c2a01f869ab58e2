"""Poisson's equation inside closed loops, by finite differences on a square grid.

A cell that a loop crosses is a boundary cell, and takes its value from the nearest point of a side
that crosses it. The grid is laid as mgcv's fitted soap films show theirs to be.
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
    """Within an odd number of the loops, which are closed and (m, 2).

    As in mgcv, a point on a side counts as lying just above and to the left of it.
    """
    inside, order = np.zeros(len(points), dtype=bool), np.argsort(points[:, 0])
    x, y = points[order].T
    for loop in loops:
        places = np.searchsorted(x, loop[:, 0], side="right")
        for side in np.flatnonzero(np.diff(places)):  # those with points above or below them
            (x0, y0), (x1, y1) = loop[side : side + 2]
            rows = slice(*sorted(places[side : side + 2]))
            inside[order[rows]] ^= y[rows] < y0 + (x[rows] - x0) * (y1 - y0) / (x1 - x0)
    return inside


def arc_lengths(loop: FloatArray) -> FloatArray:
    return np.append(0, np.linalg.norm(np.diff(loop, axis=0), axis=1).cumsum())


@dataclass(frozen=True, eq=False)
class OnGrid:
    """Functions that are known at the nodes, and bilinear between them."""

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
    """Beside the shore, the one known corner of its square that gives each point its value.

    That is the nearest, but mgcv misplaces the two on the right where an upper one is unknown.
    """
    upper_left, upper_right = is_known[:, 1], is_known[:, 3]
    corners = np.tile(_CORNERS, (len(places), 1, 1))
    corners[:, 2, 0], corners[:, 2, 1], corners[:, 3, 1] = upper_right, ~upper_left, upper_left
    distances = np.sum((places[:, np.newaxis] - corners) ** 2, axis=2)
    return np.where(is_known, distances, np.inf).argmin(axis=1)


class Region:
    """The boundary cells come first, loop by loop, and then the inner ones, column by column."""

    def __init__(self, loops: Sequence[FloatArray], nodes_along: int) -> None:
        vertices = np.vstack(loops)
        self.origin, extent = vertices.min(axis=0), np.ptp(vertices, axis=0)
        self.step = float(extent.max() / (nodes_along - 1))
        shape = np.minimum(np.ceil(extent / self.step).astype(int) + 1, nodes_along)
        self.numbers = np.full(shape, -1)
        cells, owners, arcs = self._boundary_cells(loops)
        self.n_boundary = len(cells)
        self.numbers[tuple(cells.T)] = np.arange(len(cells))
        self.arcs = [arcs[owners == j] for j in range(len(loops))]  # how far along its loop each is
        cells = np.argwhere(self.numbers < 0)
        self.inner = cells[is_inside(loops, self.points(cells))]
        self.numbers[tuple(self.inner.T)] = self.n_boundary + np.arange(len(self.inner))

    def _boundary_cells(self, loops: Sequence[FloatArray]) -> tuple[IntArray, IntArray, FloatArray]:
        """With the first loop that crosses each, and its arc length."""
        found = [self._feet(loop) for loop in loops]
        owners = np.repeat(range(len(loops)), [len(own[0]) for own in found])
        cells, arcs, ranks = map(np.concatenate, zip(*found, strict=True))
        _, first, which = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        order = np.lexsort([ranks, which.ravel()])
        best = order[np.searchsorted(which.ravel()[order], range(len(first)))]
        by_loop = np.argsort(first)
        return cells[first[by_loop]], owners[first[by_loop]], arcs[best[by_loop]]

    def _feet(self, loop: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """For each cell of each crossing: the arc length at the side's nearest point, and a rank.

        Of the sides that share a cell, mgcv takes not the nearest but that of lowest rank, which
        depends on the map's origin.
        """
        cells, low, high = _crossings(loop, self.origin - self.step / 2, self.step)
        run, to_cell = loop[high] - loop[low], self.points(cells) - loop[low]
        share = np.clip(np.sum(to_cell * run, axis=1) / np.sum(run**2, axis=1), 0, 1)
        to_foot = run * share[:, np.newaxis]
        arcs = arc_lengths(loop)[low] + (high - low) * np.linalg.norm(to_foot, axis=1)
        return cells, arcs, np.linalg.norm(loop[low] + to_foot - to_cell, axis=1)

    def points(self, cells: IntArray) -> FloatArray:
        return self.origin + self.step * cells

    def function(self, values: FloatArray) -> OnGrid:
        return OnGrid(self.origin, self.step, self.numbers, values)

    def harmonic(self, on_boundary: FloatArray) -> FloatArray:
        """At all nodes, the functions with ∇²f = 0 and these columns of boundary values."""
        return np.vstack([on_boundary, self._factor.solve(self._links[0] @ on_boundary)])

    def forced(self, g: FloatArray) -> FloatArray:
        """At the inner nodes, those with −∇²f = g that are 0 on the boundary."""
        return self._factor.solve(g) * self.step**2

    @cached_property
    def _links(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        """From each inner node to its neighbours on the boundary, and to those inside.

        One can be missing, where an island is smaller than a cell or rounding misses a crossing.
        """
        around = 1 + self.inner[:, np.newaxis] + [[0, 1], [0, -1], [1, 0], [-1, 0]]
        neighbours = np.pad(self.numbers, 1, constant_values=-1)[tuple(around.T)].T
        pairs, size = (np.nonzero(neighbours >= 0)[0], neighbours[neighbours >= 0]), len(self.inner)
        links = sparse.csc_array((np.ones(len(pairs[0])), pairs), (size, self.n_boundary + size))
        return links[:, : self.n_boundary], links[:, self.n_boundary :]

    @cached_property
    def _factor(self) -> Any:
        counts = sum(links.sum(axis=1) for links in self._links)
        stencil = sparse.diags_array(counts, format="csc") - self._links[1]
        return splu(stencil, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def _crossings(
    loop: FloatArray, corner: FloatArray, step: float
) -> tuple[IntArray, IntArray, IntArray]:
    """The cells on either side of each edge that a side crosses or touches, side by side.

    With each come that side's two vertices, the lower one first on the axis that it crosses.
    """
    found, places = [], (loop - corner) / step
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
        for own in (edge - 1, edge):
            found.append(np.column_stack([*[own, across][:: other - axis], low, high]))
    every = np.vstack(found)
    every = every[np.argsort(every[:, 2:].min(axis=1), kind="stable")]
    return every[:, :2], every[:, 2], every[:, 3]
