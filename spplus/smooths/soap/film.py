"""Soap films (Wood, Bravington and Hedley 2008), which do not smooth across a boundary.

f is a film that spans a cyclic spline on each loop, with ∇²f = 0, plus a wiggly part that is 0 on
the boundary and has ∇²f = g. Each knot gives a g that peaks there, is harmonic elsewhere, and is 0
on the boundary. The penalties are those of the splines, and ∫g².
"""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import block_diag

from spplus.errors import FormulaError, InputError
from spplus.errors.checks import whole_number
from spplus.errors.limits import MAX_KNOTS, require_memory
from spplus.formula.specification import Traits
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.laplace import Region, is_inside
from spplus.smooths.basis import BasisRequest, Construction, Sizes
from spplus.smooths.cubic import CyclicCubic
from spplus.smooths.sites import Sites
from spplus.smooths.soap.boundary import Boundary
from spplus.smooths.soap.knots import DEFAULT_K, k_by_loop, spread_knots
from spplus.smooths.soap.traits import SOAP

_CELLS_A_KNOT = 3


class SoapFilm:
    """The soap film basis bs="so", or one of its parts: the film "sf" or the wiggly part "sw".

    The boundary is made of closed polygons, called loops, and the request's `m` holds the k of the
    spline along each. Those splines and the knots set the default size. At any other size, such as
    `assess` tries, the knots are placed afresh, and a larger size also raises the splines' k.
    """

    traits: ClassVar[Traits] = SOAP

    def __init__(self, request: BasisRequest) -> None:
        request.require_numbers()
        self.request, self._boundary = request, Boundary.of(request.xt, request.sites.names)
        self._ks = k_by_loop(self._boundary, request.m, request.code, request.label)
        self._knots = np.empty((0, 2)) if request.code == "sf" else self._given_knots()
        self._on_loops = sum(k - 1 for k in self._ks.values())
        size = self._on_loops + len(self._knots)
        if not size:
            raise FormulaError(f'{request.label}: all of its boundary is known, so use bs="so".')
        n_penalties = len(self._ks) + bool(len(self._knots))
        can_grow = request.code == "so" and not request.is_margin
        ends = (self._on_loops + 1, max(size, len(request.sites))) if can_grow else (size, size)
        self.sizes = Sizes(ends[0], size, ends[1], "distinct sites", can_grow, n_penalties)

    def _given_knots(self) -> FloatArray:
        """Return the knots of the request as two columns, and refuse any outside the boundary."""
        request, names = self.request, self.request.sites.names
        if not all(name in request.knots for name in names):
            raise InputError(f"{request.label} needs knots for both variables, or for neither.")
        x, y = map(request.numeric_knots, names)
        if len(x) != len(y):
            raise InputError(f"The knots for `{names[0]}` and `{names[1]}` differ in length.")
        whole_number(len(x), f"the number of knots of {request.label}", 0, MAX_KNOTS)
        knots = np.column_stack([x, y])
        self._refuse(knots, ~is_inside(self._boundary.loops, knots), "lie outside the boundary")
        return knots

    def _refuse(self, knots: FloatArray, is_wrong: np.ndarray, problem: str) -> None:
        """Refuse the knots that `is_wrong` marks, if there are any, and list them in the error."""
        if is_wrong.any():
            wrong = [f"{j + 1} at ({x:g}, {y:g})" for j, (x, y) in enumerate(knots) if is_wrong[j]]
            more = f" and {len(wrong) - 8} more" if len(wrong) > 8 else ""
            raise InputError(
                f"{self.request.label}: these knots {problem}: {', '.join(wrong[:8])}{more}. "
                "Move or drop them, or give no knots, and they will be placed for you."
            )

    @cached_property
    def _region(self) -> Region:
        return self._boundary.region()

    def _peaks(self, knots: FloatArray) -> IntArray:
        """Return each knot's inner grid node, and refuse knots too near the boundary or each other.

        As in mgcv, a knot takes the node that is numbered just before the node of its own cell.
        """
        region = self._region
        cells = np.rint((knots - region.origin) / region.step).astype(int)
        nodes = region.numbers[tuple(cells.T)] - region.n_boundary - 1
        near = f"are within a cell, {region.step:.3g}, of"
        self._refuse(knots, nodes < 0, f"{near} the boundary")
        is_repeat = ~np.isin(range(len(nodes)), np.unique(nodes, return_index=True)[1])
        self._refuse(knots, is_repeat, f"{near} an earlier knot")
        return nodes

    def check(self, k: int) -> None:
        """Refuse badly placed knots, and a boundary polygon with too few grid cells for its k."""
        self._peaks(self._knots)  # so that both engines name the knots that are at fault
        for loop, size in self._ks.items():
            if len(np.unique(self._region.arcs[loop])) < size:
                raise InputError(
                    f"{self.request.label}: loop {loop + 1} of the boundary crosses too few cells "
                    f"for k={size}. Drop so small a loop, lower its k, or raise `nmax` in xt."
                )

    def loop_sizes(self, size: int) -> dict[int, int]:
        """Return the k of the spline along each boundary polygon, for a basis of this total size.

        A polygon on which the film's values are known has no spline. Knots cannot follow pattern
        along the boundary, so a film that is larger than the default resolves the boundary and the
        inside alike. At a spacing h, its size is boundary length / h + area / h².
        """
        if (added := size - self.sizes.default) <= 0 or not self._ks:
            return self._ks
        region, default_ks = self._region, np.array([*self._ks.values()])
        shores = np.array([region.arcs[loop].max() for loop in self._ks])
        per_length = np.roots([len(region.inner) * region.step**2, shores.sum(), -size]).max()
        # A jagged shore is long at any spacing, so the loops get at most half the size.
        wanted = shores * min(per_length, size / 2 / shores.sum())
        most = [len(np.unique(region.arcs[loop])) // _CELLS_A_KNOT for loop in self._ks]
        more = np.maximum(np.minimum(wanted, most) - default_ks, 0)
        more *= added / max(added, more.sum())
        return dict(zip(self._ks, (default_ks + more.astype(int)).tolist(), strict=True))

    def advice(self, size: int, where: str, is_least_squares: bool) -> str:
        """Return the sentence that tells a user how to ask for a film of this size."""
        ks = self.loop_sizes(size)
        by_loop = [ks.get(loop, DEFAULT_K) for loop in range(len(self._boundary.loops))]
        k = by_loop[0] if len(by_loop) == 1 else f"c({', '.join(map(str, by_loop))})"
        # The penalty leaves fine pattern in. Without it, a Gaussian fit is the one that was tried.
        free = " and fx=TRUE" if is_least_squares else ""
        return f"Set k={k}{free} in {where}, with size={size} in its xt and no knots."

    def build(self, k: int, up_to: int) -> Construction:
        region, request = self._region, self.request
        require_memory(32 * k * region.numbers.size, f"The grid of {request.label}")
        ks = self.loop_sizes(k)
        splines = [self._spline(*loop_and_k) for loop_and_k in ks.items()]
        on_loops = {loop: spline.table for loop, spline in zip(self._ks, splines, strict=True)}
        blocks = (on_loops.get(j, np.empty((len(arcs), 0))) for j, arcs in enumerate(region.arcs))
        film = (
            region.harmonic(block_diag(*blocks))
            if splines
            else np.empty((region.numbers.max() + 1, 0))
        )
        penalties = [spline.penalties[0] for spline in splines]
        ranks = [spline.ranks[0] for spline in splines]

        is_default_size = k == self.sizes.default
        knots = (
            self._knots
            if is_default_size
            else spread_knots(region, k - film.shape[1], request.label)
        )
        count = len(peaks := self._peaks(knots))
        g: FloatArray = np.zeros((len(region.inner), count))
        if count:
            g[peaks, range(count)] = 1
            g = region.forced(g)
            g /= g[peaks, range(count)]
            penalties, ranks = [*penalties, g.T @ g * region.step**2], [*ranks, count]
            g = region.forced(g)
        values = np.hstack([film, np.pad(g, ((region.n_boundary, 0), (0, 0)))])

        # The film and the wiggly part differ by powers of the map's unit, so each column is
        # scaled to a range of 1 over the data.
        table = request.sites.tabulate(region.function(values), values.shape[1], request.label)
        spans = np.ptp(table[: len(request.sites)], axis=0)
        spans = np.where(spans > 0, spans, np.ptp(values, axis=0))  # as where a lake has no data
        table[: len(request.sites)] /= spans
        whole = (
            block_diag(*(S * (i == j) for j, S in enumerate(penalties))) / np.outer(spans, spans)
            for i in range(len(penalties))
        )
        holds_constant = len(self._ks) == len(region.arcs)
        function = region.function(values / spans)
        return Construction(
            function, table, tuple(whole), tuple(ranks), len(splines), holds_constant
        )

    def _spline(self, loop: int, k: int) -> Construction:
        """Return the cyclic cubic basis and penalty along one closed polygon of a film's boundary.

        `loop` is the polygon's number. The basis has a row for each grid cell that the polygon
        crosses.
        """
        arcs = self._region.arcs[loop]
        sites = Sites.of({"arc": np.append(0, arcs)}, {"arc": None})  # the cycle starts at 0
        request = replace(self.request, code="cc", sites=sites, m=(), xt={}, knots={})
        spline = CyclicCubic(request).build(k, k)
        return replace(spline, table=spline.function(arcs[:, np.newaxis]))
