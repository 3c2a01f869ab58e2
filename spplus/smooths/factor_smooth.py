"""A smooth for each level of a factor, all with the same smoothing parameters: bs="fs"."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import linalg

from spplus.errors import FormulaError, InputError
from spplus.errors.limits import require_memory
from spplus.formula.specification import Traits
from spplus.matrices.arrays import FloatArray
from spplus.smooths.basis import BasisRequest, Construction
from spplus.smooths.eigen import rule_axes
from spplus.smooths.knot_set import KnotSet
from spplus.smooths.sites import BasisFunction
from spplus.smooths.tensor import Reparameterised


@dataclass(frozen=True, eq=False)
class ByLevel:
    """A basis function with a block of columns for each level, which is zero at other levels."""

    function: BasisFunction
    factor: int  # the position of the factor among the variables
    n_levels: int

    def __call__(self, points: FloatArray) -> FloatArray:
        block = self.function(np.delete(points, self.factor, axis=1))
        basis = np.zeros((len(points), self.n_levels, block.shape[1]))
        basis[np.arange(len(points)), points[:, self.factor].astype(int)] = block
        return basis.reshape(len(points), self.n_levels * block.shape[1])


class FactorSmooth:
    """The basis bs="fs", which repeats one basis for each level of a factor.

    Each direction that the wiggliness penalty leaves free gets a ridge penalty, so the smooths need
    no centring.
    """

    traits: ClassVar[Traits] = Traits(takes_groups=True, xt_entries=("bs", *KnotSet.xt_entries))

    def __init__(self, request: BasisRequest) -> None:
        from spplus.smooths.catalogue import basis_named  # which lists this class

        sites, label, code = request.sites, request.label, str(request.xt.get("bs", "tp"))
        factors = [name for name, levels in sites.levels.items() if levels is not None]
        if len(factors) != 1 or len(sites.names) == 1 or request.is_margin:
            raise FormulaError(
                f'{label}: bs="fs" takes one factor and at least one number, as in s(x, group, '
                'bs="fs"), and cannot be a margin. Numeric codes of groups need factor(group).'
            )
        self.request, self.factor = request, sites.names.index(factors[0])
        self.n_levels = len(sites.levels[factors[0]] or ())
        self.base = basis_named(code, label)(
            replace(request, code=code, sites=sites.without(factors[0]))
        )
        if self.base.sizes.n_penalties > 1 or not self.base.sizes.n_unpenalised:
            raise FormulaError(
                f'{label}: bs="fs" needs a basis with one penalty and something unpenalised, '
                f'such as "tp", "cr", "cc" or "ps", and xt asks for {code!r}.'
            )
        self.sizes = replace(self.base.sizes, n_penalties=1 + self.base.sizes.n_unpenalised)

    def check(self, k: int) -> None:
        """Refuse a k that does not suit the repeated basis, or that needs too much memory."""
        self.base.check(k)
        width = k * self.n_levels
        require_memory(24 * self.sizes.n_penalties * width**2, f"The basis of {self.request.label}")

    def build(self, k: int, up_to: int) -> Construction:
        base, sites = self.base.build(k, up_to), self.base.request.sites
        rank, width = base.ranks[0], base.table.shape[1]
        # The natural coefficients (Wood 2017, section 5.4.2), whose columns are orthonormal.
        shares = np.sqrt(sites.counts / sites.counts.sum())[:, np.newaxis]
        R = np.linalg.qr(shares * base.table[: len(sites)], mode="r")
        unit_columns = R / np.linalg.norm(R, axis=0).clip(1e-300)
        if len(R) < width or np.linalg.matrix_rank(unit_columns) < width:
            raise InputError(f"{self.request.label}: the data do not determine k={k}. Lower it.")
        change = linalg.inv(R)
        values, vectors = (a[..., ::-1] for a in linalg.eigh(change.T @ base.penalties[0] @ change))
        spreads = 1 / values[:rank]
        wiggly = vectors[:, :rank] * np.sqrt(spreads / spreads.mean())
        change = change @ np.hstack([wiggly, rule_axes(vectors[:, rank:])])

        function = ByLevel(Reparameterised(base.function, change), self.factor, self.n_levels)
        table = self.request.sites.tabulate(function, width * self.n_levels, self.request.label)
        reaches = [np.arange(width) < rank, *np.eye(width)[rank:]]
        return Construction(
            function,
            table,
            tuple(np.diag(np.tile(reach, self.n_levels).astype(float)) for reach in reaches),
            tuple(int(reach.sum()) * self.n_levels for reach in reaches),
            null_space_dimension=0,
            needs_centring=False,
            has_ties=base.has_ties,
            has_arbitrary_axes=width - rank > 1,
        )
