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
    """The tensor product of marginal basis functions, each of a consecutive group of variables."""

    margins: tuple[BasisFunction, ...]
    dimensions: tuple[int, ...]

    def __call__(self, points: FloatArray) -> FloatArray:
        parts = np.split(points, np.cumsum(self.dimensions)[:-1], axis=1)
        return reduce(row_products, (f(part) for f, part in zip(self.margins, parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Reparameterised:
    """A basis function whose columns are multiplied by the matrix `change`."""

    function: BasisFunction
    change: FloatArray

    def __call__(self, points: FloatArray) -> FloatArray:
        return self.function(points) @ self.change


def set_by_values(margin: Construction, basis: Basis) -> Construction:
    """Return a margin reparameterised so that its coefficients are its values on an even grid.

    The margin is returned unchanged if its coefficients are values already, if it has several
    variables, or if the change would be ill-conditioned.
    """
    sites = basis.request.sites
    if basis.traits.is_set_by_values or len(sites.names) > 1:
        return margin
    grid = np.linspace(sites.points.min(), sites.points.max(), margin.table.shape[1])
    left, singular, right = linalg.svd(margin.function(grid[:, np.newaxis]))
    if singular[-1] < _UNSTABLE * singular[0]:
        if basis.traits.has_edges:  # a cyclic margin is always singular, as its ends are one point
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
    """Return which margins form the main factor if a tensor product is held as two factors.

    The remaining margins form the minor factor. Return () if the whole table would be about as
    quick to compute with.
    """
    n, positions = len(margin_sites[0].of_row), range(len(widths))

    def shape(chosen: Sequence[int]) -> tuple[int, int]:
        sites = math.prod(len(margin_sites[j]) for j in chosen)
        return min(n, sites), math.prod(widths[j] for j in chosen)

    def cost(main: tuple[int, ...]) -> float:
        minor = [j for j in positions if j not in main]
        return crossings.cost_of_margins(n, shape(main), shape(minor))

    if len(widths) < 2 or not margin_sites[0].are_many_rows:
        return ()
    main = min(
        (subset for count in positions[1:] for subset in combinations(positions, count)), key=cost
    )
    whole = crossings.cost_of_array(n, math.prod(widths))
    return main if crossings.LEAST_GAIN * cost(main) < whole else ()


def _whole(margins: Sequence[Margin], sites: Sites, label: str) -> FloatArray:
    """Return the tensor product of the margins as one array, with a row for each site."""
    k = math.prod(margin.width for margin in margins)
    table = sites.new_table(k, label)
    for rows in row_blocks(len(sites), k):
        table[rows] = reduce(row_products, (margin[sites.first_row[rows]] for margin in margins))
    return table


def _by_margins(margins: Sequence[Margin], main: tuple[int, ...]) -> IndexedMatrix:
    """Return the tensor product as an `IndexedMatrix` of the `main` margins times the rest."""

    def product(left: Margin, right: Margin) -> Margin:
        cells = Cells.of(left.index, right.index)
        table = row_products(left.table[cells.first], right.table[cells.second])
        return Margin(table, cells.of_row)

    minor, widths = [j for j in range(len(margins)) if j not in main], [m.width for m in margins]
    first, second = (reduce(product, (margins[j] for j in chosen)) for chosen in (main, minor))
    order = np.arange(math.prod(widths)).reshape(widths).transpose(*main, *minor).ravel()
    loadings = None if (np.diff(order) > 0).all() else np.eye(len(order))[order]
    return IndexedMatrix(first, second, loadings=loadings)


def tensor_product(
    margins: Sequence[Construction], margin_sites: Sequence[Sites], sites: Sites, label: str
) -> Construction:
    """Return the basis of all products of the margins' columns, with a penalty for each margin."""
    widths = [margin.table.shape[1] for margin in margins]
    k = math.prod(widths)
    pairs = zip(margins, margin_sites, strict=True)
    tables = [
        Margin(margin.table[: len(its_sites)], its_sites.of_row) for margin, its_sites in pairs
    ]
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
            tuple(len(its_sites.names) for its_sites in margin_sites),
        ),
        table,
        tuple(penalties),
        tuple(m.ranks[0] * k // width for m, width in zip(margins, widths, strict=True)),
        math.prod(margin.null_space_dimension for margin in margins),
        all(margin.needs_centring for margin in margins),
    )
