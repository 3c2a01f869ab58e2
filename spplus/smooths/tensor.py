"""Tensor products of marginal bases (Wood 2006): `te()` and `ti()`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import linalg

from spplus.errors import BasisWarning, warn
from spplus.matrices.arrays import FloatArray
from spplus.smooths.basis import Basis, Construction
from spplus.smooths.sites import BasisFunction, Sites, row_blocks

_UNSTABLE = np.finfo(float).eps ** 0.66


def row_products(factors: Sequence[FloatArray]) -> FloatArray:
    """The Kronecker product, row by row."""

    def pair(a: FloatArray, b: FloatArray) -> FloatArray:
        return np.einsum("ij,ik->ijk", a, b).reshape(len(a), a.shape[1] * b.shape[1])

    return reduce(pair, factors)


@dataclass(frozen=True, eq=False)
class TensorFunction:
    """The product of marginal bases, each a function of its own run of the variables."""

    margins: tuple[BasisFunction, ...]
    dimensions: tuple[int, ...]

    def __call__(self, points: FloatArray) -> FloatArray:
        parts = np.split(points, np.cumsum(self.dimensions)[:-1], axis=1)
        return row_products([f(part) for f, part in zip(self.margins, parts, strict=True)])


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


def tensor_product(
    margins: Sequence[Construction], margin_sites: Sequence[Sites], sites: Sites, label: str
) -> Construction:
    """Every product of the margins' columns, with each margin's penalty along its direction."""
    widths = [margin.table.shape[1] for margin in margins]
    k = math.prod(widths)
    table, arrays = sites.new_table(k, label), [margin.table[:] for margin in margins]
    for rows in row_blocks(len(sites), k):
        at = sites.first_row[rows]
        table[rows] = row_products(
            [X[own.of_row[at]] for X, own in zip(arrays, margin_sites, strict=True)]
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
