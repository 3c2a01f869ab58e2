"""Tensor products of marginal bases (Wood 2006): `te()` and `ti()`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np
from scipy import linalg

from spplus.errors import BasisWarning, warn
from spplus.matrices import crossings
from spplus.matrices.arrays import FloatArray
from spplus.matrices.cells import Cells, row_products
from spplus.matrices.indexed import IndexedMatrix, Margin
from spplus.smooths.basis import Basis, Construction
from spplus.smooths.sites import BasisFunction, Sites, row_blocks

_UNSTABLE = np.finfo(float).eps ** 0.66


@dataclass(frozen=True, eq=False)
class TensorFunction:
    """The product of marginal bases, each a function of its own run of the variables."""

    margins: tuple[BasisFunction, ...]
    dimensions: tuple[int, ...]

    def __call__(self, points: FloatArray) -> FloatArray:
        parts = np.split(points, np.cumsum(self.dimensions)[:-1], axis=1)
        return reduce(row_products, (f(own) for f, own in zip(self.margins, parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Reparameterised:
    """A basis times a square matrix."""

    function: BasisFunction
    change: FloatArray

    def __call__(self, points: FloatArray) -> FloatArray:
        return self.function(points) @ self.change


def set_by_values(margin: Construction, basis: Basis) -> Construction:
    """Make a one-variable margin's coefficients its values at evenly spaced points."""
    sites = basis.request.sites
    if basis.traits.is_set_by_values or len(sites.names) > 1:
        return margin
    grid = np.linspace(sites.points.min(), sites.points.max(), margin.table.shape[1])
    left, singular, right = linalg.svd(margin.function(grid[:, np.newaxis]))
    if singular[-1] < _UNSTABLE * singular[0]:
        if basis.traits.has_edges:  # a cycle's two ends are one point, so there it is no surprise
            warn(
                f"{basis.request.label}: the margin for `{sites.names[0]}` is too ill-conditioned "
                "for np=TRUE, so it keeps its own coefficients, as in mgcv.",
                BasisWarning,
            )
        return margin
    change = (right.T / singular) @ left.T
    table = sites.with_columns(margin.table, lambda X: X @ change)
    penalty = change.T @ margin.penalties[0] @ change
    function = Reparameterised(margin.function, change)
    return replace(margin, function=function, table=table, penalties=((penalty + penalty.T) / 2,))


def main_margins(margin_sites: Sequence[Sites], widths: Sequence[int]) -> tuple[int, ...]:
    """Those to set against the rest, if a product of the two is quicker than the whole table."""
    n, everyone = len(margin_sites[0].of_row), range(len(widths))

    def shape(some: Sequence[int]) -> tuple[int, int]:
        sites = math.prod(len(margin_sites[j]) for j in some)
        return min(n, sites), math.prod(widths[j] for j in some)

    def cost(main: tuple[int, ...]) -> float:
        minor = [j for j in everyone if j not in main]
        return crossings.cost_of_margins(n, shape(main), shape(minor))

    if len(widths) < 2 or not margin_sites[0].are_many_rows:
        return ()
    main = min((own for count in everyone[1:] for own in combinations(everyone, count)), key=cost)
    whole = crossings.cost_of_array(n, math.prod(widths))
    return main if crossings.LEAST_GAIN * cost(main) < whole else ()


def _whole(margins: Sequence[Margin], sites: Sites, label: str) -> FloatArray:
    k = math.prod(margin.width for margin in margins)
    table = sites.new_table(k, label)
    for rows in row_blocks(len(sites), k):
        table[rows] = reduce(row_products, (own[sites.first_row[rows]] for own in margins))
    return table


def _by_margins(margins: Sequence[Margin], main: tuple[int, ...]) -> IndexedMatrix:
    def product(left: Margin, right: Margin) -> Margin:
        cells = Cells.of(left.index, right.index)
        table = row_products(left.table[cells.first], right.table[cells.second])
        return Margin(table, cells.of_row)

    minor, widths = [j for j in range(len(margins)) if j not in main], [m.width for m in margins]
    first, second = (reduce(product, (margins[j] for j in some)) for some in (main, minor))
    order = np.arange(math.prod(widths)).reshape(widths).transpose(*main, *minor).ravel()
    loadings = None if (np.diff(order) > 0).all() else np.eye(len(order))[order]
    return IndexedMatrix(first, second, loadings=loadings)


def tensor_product(
    margins: Sequence[Construction], margin_sites: Sequence[Sites], sites: Sites, label: str
) -> Construction:
    """Every product of the margins' columns, with each margin's penalty along its direction."""
    widths = [margin.table.shape[1] for margin in margins]
    k = math.prod(widths)
    own = zip(margins, margin_sites, strict=True)
    tables = [Margin(margin.table[: len(at)], at.of_row) for margin, at in own]
    main = main_margins(margin_sites, widths)
    table = _by_margins(tables, main) if main else _whole(tables, sites, label)
    penalties = []
    for i, margin in enumerate(margins):
        factors: list[FloatArray] = [np.eye(width) for width in widths]
        factors[i] = margin.penalties[0] / linalg.eigvalsh(margin.penalties[0])[-1]
        penalties.append(reduce(np.kron, factors))
    return Construction(
        TensorFunction(
            tuple(margin.function for margin in margins),
            tuple(len(own.names) for own in margin_sites),
        ),
        table,
        tuple(penalties),
        tuple(m.ranks[0] * k // width for m, width in zip(margins, widths, strict=True)),
        math.prod(margin.null_space_dimension for margin in margins),
        all(margin.needs_centring for margin in margins),
    )
