"""Smoothing parameters that several penalties share, as a smooth's `id` asks.

The search is in θ, which has each shared parameter once. The criterion's parameters are ρ = Lθ.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spplus.fitting.objective import Trial
from spplus.fitting.taylor import Taylor
from spplus.matrices.arrays import FloatArray, IntArray


def link_matrix(links: IntArray | None, free: IntArray, size: int) -> FloatArray:
    """Return the matrix L of 0s and 1s that maps the searched parameters θ to all `size`, ρ = Lθ.

    `links` has, for each penalty, the first penalty that shares its sp. If it is None, L is the
    identity.
    """
    if links is None:
        return np.eye(size)
    owners = np.r_[links[free], len(links) + np.arange(size - len(free))]
    return 1.0 * (owners[:, np.newaxis] == np.unique(owners))


@dataclass(frozen=True, eq=False)
class SharedTrial:
    """A trial as the search sees it: a function of θ, in which each shared sp appears once."""

    whole: Trial
    L: FloatArray

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    @property
    def parameters(self) -> FloatArray:
        return self.whole.parameters[self.L.argmax(axis=0)]

    @cached_property
    def taylor(self) -> Taylor:
        in_rho = self.whole.taylor
        return Taylor(in_rho.value, in_rho.gradient @ self.L, self.L.T @ in_rho.hessian @ self.L)

    def moved(self, step: FloatArray) -> "SharedTrial":
        return SharedTrial(self.whole.moved(self.L @ step), self.L)
