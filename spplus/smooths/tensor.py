"""Tensor products of marginal bases (Wood 2006): `te()` and `ti()`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import linalg

from spplus.errors import BasisWarning, warn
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


def is_held_by_margins(margin_sites: Sequence[Sites]) -> bool:
    return len(margin_sites) > 1 and any(sites.are_repeated for sites in margin_sites)


def _whole(margins: Sequence[Margin], sites: Sites, label: str) -> FloatArray:
    k = math.prod(margin.width for margin in margins)
    table = sites.new_table(k, label)
    for rows in row_blocks(len(sites), k):
        table[rows] = reduce(row_products, (own[sites.first_row[rows]] for own in margins))
    return table


def _by_margins(margins: Sequence[Margin]) -> IndexedMatrix:
    """The margin with the largest table, and the product of the others where they meet."""

    def product(left: Margin, right: Margin) -> Margin:
        cells = Cells.of(left.index, right.index)
        return Margin(
            row_products(left.table[cells.first], right.table[cells.second]), cells.of_row
        )

    main = int(np.argmax([margin.table.size for margin in margins]))
    minor = reduce(product, (own for j, own in enumerate(margins) if j != main))
    places = np.arange(margins[main].width * minor.width).reshape([own.width for own in margins])
    order = np.eye(places.size)[np.moveaxis(places, main, 0).ravel()] if main else None
    return IndexedMatrix(margins[main], minor, loadings=order)


def tensor_product(
    margins: Sequence[Construction], margin_sites: Sequence[Sites], sites: Sites, label: str
) -> Construction:
    """Every product of the margins' columns, with each margin's penalty along its direction."""
    widths = [margin.table.shape[1] for margin in margins]
    k = math.prod(widths)
    own = zip(margins, margin_sites, strict=True)
    tables = [Margin(margin.table[: len(at)], at.of_row) for margin, at in own]
    table = (
        _by_margins(tables) if is_held_by_margins(margin_sites) else _whole(tables, sites, label)
    )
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
