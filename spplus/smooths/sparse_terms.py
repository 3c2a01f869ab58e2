"""Smooths with a coefficient for each of many levels, built with no dense matrix.

They have the coefficients that the dense construction gives them.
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
    """A basis with one entry a row, and a sparse penalty."""

    indicators: Indicators
    penalty: sparse.csr_array
    groups: IntArray | None = None  # of levels, if the penalty leaves each one's mean free


@runtime_checkable
class HasLevels(Protocol):
    def level_effects(self, k: int) -> LevelEffects | None:
        """The basis of dimension k, if it is of that kind."""


@dataclass(frozen=True, eq=False)
class SparseFunction:
    indicators: Indicators
    centring: NearlySparse  # from the smooth's coefficients to the levels' effects

    def __call__(self, points: FloatArray) -> Any:
        return NearlySparse.of(self.indicators.as_sparse(points)) @ self.centring


@dataclass(frozen=True, eq=False)
class SparseForm:
    """A smooth's coefficients as `unpenalised @ a + penalised @ v`, two parts at right angles.

    v has each level's effect, less that of its group's first. So its penalty is sparse and of
    full rank, and its columns are sparse but for a share of the unpenalised ones and the constant.
    """

    unpenalised: FloatArray
    penalised: NearlySparse
    penalty: sparse.csr_array
    columns: sparse.csr_array

    @property
    def size(self) -> int:
        return self.penalised.shape[1]


def sparse_construction(
    effects: LevelEffects, sites: Sites
) -> tuple[Construction, SparseForm, float]:
    """At every row, and centred if it leaves a mean free. Last is what divides its penalty."""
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
