"""Poisson's equation inside closed loops, by finite differences on a square grid.

A cell that a loop crosses is a boundary cell, and takes its value from the nearest point of that
loop. The grid is laid as mgcv's soap films lay theirs.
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
    """Within an odd number of the loops, which are closed and (m, 2)."""
    inside, order = np.zeros(len(points), dtype=bool), np.argsort(points[:, 1])
    x, y = points[order].T
    for loop in loops:
        for (x0, y0), (x1, y1), ends in zip(loop, loop[1:], _spans(y, loop[:, 1]), strict=False):
            if (rows := slice(*ends)).start < rows.stop:  # level with this side, and so left of it?
                inside[order[rows]] ^= x[rows] < x0 + (y[rows] - y0) * (x1 - x0) / (y1 - y0)
    return inside


def _spans(y: FloatArray, vertices: FloatArray) -> IntArray:
    places = np.searchsorted(y, vertices)
    return np.sort(np.column_stack([places[:-1], places[1:]]))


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
        gaps = abs((place - low)[:, np.newaxis] - _CORNERS)
        weights = np.prod(1 - gaps, axis=2)
        # Beside the shore one corner serves. mgcv takes the two on the right for each other.
        distances = np.where(nodes < 0, np.inf, np.sum(gaps**2, axis=2)[:, [0, 1, 3, 2]])
        is_cut = (nodes < 0).any(axis=1)
        weights[is_cut] = np.eye(4)[distances[is_cut].argmin(axis=1)]
        starts = np.arange(0, nodes.size + 1, 4)
        shape = len(points), len(self.values)
        return (
            sparse.csr_array((weights.ravel(), np.maximum(nodes, 0).ravel(), starts), shape)
            @ self.values
        )


class Region:
    """The boundary cells come first, loop by loop, and then the inner ones, column by column."""

    def __init__(self, loops: Sequence[FloatArray], nodes_along: int) -> None:
        vertices = np.vstack(loops)
        self.origin, extent = vertices.min(axis=0), np.ptp(vertices, axis=0)
        self.step = float(extent.max() / (nodes_along - 1))
        shape = np.minimum(np.ceil(extent / self.step).astype(int) + 1, nodes_along)
        self.numbers = np.full(shape, -1)
        self.arcs: list[FloatArray] = []  # by loop, how far along it each of its cells lies
        for loop in loops:
            cells, arcs = _crossed((loop - self.origin) / self.step)
            is_free = self.numbers[tuple(cells.T)] < 0
            self.numbers[tuple(cells[is_free].T)] = (
                self.numbers.max() + 1 + np.arange(is_free.sum())
            )
            self.arcs.append(self.step * arcs[is_free])
        self.n_boundary = sum(map(len, self.arcs))
        cells = np.argwhere(self.numbers < 0)
        self.inner = cells[is_inside(loops, self.points(cells))]
        self.numbers[tuple(self.inner.T)] = self.n_boundary + np.arange(len(self.inner))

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
        """From each inner node to its neighbours on the boundary, and to those inside."""
        steps = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])
        neighbours = self.numbers[tuple((self.inner[:, np.newaxis] + steps).reshape(-1, 2).T)]
        starts, size = np.arange(0, neighbours.size + 1, 4), len(self.inner)
        shape = size, self.n_boundary + size
        links = sparse.csr_array((np.ones(neighbours.size), neighbours, starts), shape).tocsc()
        return links[:, : self.n_boundary], links[:, self.n_boundary :]

    @cached_property
    def _factor(self) -> Any:
        stencil = 4 * sparse.eye_array(len(self.inner), format="csc") - self._links[1]
        return splu(stencil, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def _crossed(loop: FloatArray) -> tuple[IntArray, FloatArray]:
    """The cells on either side of each edge that the loop crosses, in a grid of unit cells.

    With them comes the arc length at the point nearest to each, of the sides that cross its edges.
    """
    start, run, found = loop[:-1], np.diff(loop, axis=0), []
    for axis in (0, 1):
        ends = np.sort(np.floor(np.column_stack([start[:, axis], loop[1:, axis]]) + 0.5)).astype(
            int
        )
        side = np.repeat(np.arange(len(start)), counts := ends[:, 1] - ends[:, 0])
        line = ends[side, 0] + np.arange(len(side)) - (counts.cumsum() - counts)[side]
        share = (line + 0.5 - start[side, axis]) / run[side, axis]
        across = np.floor(start[side, 1 - axis] + share * run[side, 1 - axis] + 0.5).astype(int)
        found += [
            np.column_stack([side, *[own, across][:: 1 - 2 * axis]]) for own in (line, line + 1)
        ]
    side, cells = (every := np.vstack(found))[:, 0], every[:, 1:]
    lengths = np.linalg.norm(run[side], axis=1)
    along = np.clip(np.sum((cells - start[side]) * run[side], axis=1) / lengths, 0, lengths)
    gaps = np.linalg.norm(
        start[side] + run[side] * (along / lengths)[:, np.newaxis] - cells, axis=1
    )
    order = np.lexsort([side, gaps.round(9)])
    nearest = order[np.unique(cells[order], axis=0, return_index=True)[1]]
    # Cells that share a vertex get one length, whatever the rounding.
    return cells[nearest], (arc_lengths(loop)[side] + along)[nearest].round(9)
