"""Smooths with a coefficient for each of many levels, built with no dense matrix.

Their coefficients are the same as in the dense construction.
"""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import linalg, sparse

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import NearlySparse
from spplus.smooths.basis import Construction
from spplus.smooths.constraints import NullSpace
from spplus.smooths.sites import Sites


class Indicators(Protocol):
    def as_sparse(self, points: FloatArray) -> sparse.csr_array: ...


@dataclass(frozen=True, eq=False)
class LevelEffects:
    """A basis with one entry in each row, and its sparse penalty."""

    indicators: Indicators
    penalty: sparse.csr_array
    groups: IntArray | None = None  # each level's group, if the groups' means are unpenalised


@runtime_checkable
class HasLevels(Protocol):
    """A basis that may have a sparse form, with an effect for each level."""

    def level_effects(self, k: int) -> LevelEffects | None:
        """Return the basis of dimension k in sparse form, or None if it has no such form."""


@dataclass(frozen=True, eq=False)
class SparseFunction:
    """A basis function that returns the centred indicators of levels as a `NearlySparse`."""

    indicators: Indicators
    centring: NearlySparse  # maps the smooth's coefficients to the levels' effects

    def __call__(self, points: FloatArray) -> Any:
        return NearlySparse.of(self.indicators.as_sparse(points)) @ self.centring


@dataclass(frozen=True, eq=False)
class SparseForm:
    """A smooth's coefficients split into two orthogonal parts, `unpenalised @ a + penalised @ v`.

    v holds each level's effect, less the effect of the first level of its group. So the penalty on
    v is sparse and of full rank. The columns for v are sparse too, apart from multiples of the
    unpenalised columns and the constant.
    """

    unpenalised: FloatArray
    penalised: NearlySparse
    penalty: sparse.csr_array
    columns: sparse.csr_array

    @property
    def size(self) -> int:
        """The number of penalised coefficients."""
        return self.penalised.shape[1]


def sparse_construction(
    effects: LevelEffects, sites: Sites
) -> tuple[Construction, SparseForm, float]:
    """Return a sparse smooth's basis, its `SparseForm`, and the divisor that scaled its penalty.

    The basis has a row for each row of the data. It is centred if the penalty leaves a mean free.
    """
    Z = effects.indicators.as_sparse(sites.points)[sites.of_row]
    factor = abs(Z).max() ** 2 / abs(effects.penalty).sum(axis=0).max()
    S = effects.penalty * factor
    identity = sparse.eye_array(Z.shape[1], format="csr")
    Q = NearlySparse.of(identity)
    sparse_form = SparseForm(np.empty((len(Q), 0)), Q, S, Z)
    if effects.groups is not None:
        means = Z.mean(axis=0)
        centred = NullSpace.of_means(means, np.flatnonzero(means))
        Q = NearlySparse(identity[:, centred.kept], -centred.a, centred.b[centred.kept])
        less_mean = Q.T @ NearlySparse(identity, -np.ones((len(Q), 1)), means[:, np.newaxis])
        firsts = np.unique(effects.groups, return_index=True)[1]
        null = less_mean @ np.eye(len(firsts))[effects.groups, 1:]
        null = linalg.qr(null, mode="economic")[0] if null.size else null
        others = np.delete(np.arange(len(Q)), firsts)
        penalised = less_mean[:, others]
        penalised += NearlySparse.product(-null, (null.T @ penalised).T)
        sparse_form = SparseForm(null, penalised, S[others][:, others], Z[:, others])
    table: Any = NearlySparse.of(Z) @ Q
    penalty: Any = Q.T @ NearlySparse.of(S) @ Q
    function, nullity = SparseFunction(effects.indicators, Q), sparse_form.unpenalised.shape[1]
    whole = Construction(function, table, (penalty,), (sparse_form.size,), nullity)
    return whole, sparse_form, 1 / factor
