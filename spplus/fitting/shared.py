"""Smoothing parameters that penalties share, as `id` asks: the parameters are ρ = Lθ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spplus.fitting.objective import Trial
from spplus.fitting.taylor import Taylor
from spplus.matrices.arrays import FloatArray, IntArray


def link_matrix(links: IntArray | None, free: IntArray, size: int) -> FloatArray:
    """L, for this many parameters. `links` has, for each penalty, the first that has its sp."""
    if links is None:
        return np.eye(size)
    owners = np.r_[links[free], len(links) + np.arange(size - len(free))]
    return 1.0 * (owners[:, np.newaxis] == np.unique(owners))


@dataclass(frozen=True, eq=False)
class SharedTrial:
    """A trial as a function of θ, which is all that a search sees of it."""

    whole: Trial
    L: FloatArray

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    @property
    def parameters(self) -> FloatArray:
        return self.whole.parameters[self.L.argmax(axis=0)]

    @cached_property
    def taylor(self) -> Taylor:
        own = self.whole.taylor
        return Taylor(own.value, own.gradient @ self.L, self.L.T @ own.hessian @ self.L)

    def moved(self, step: FloatArray) -> "SharedTrial":
        return SharedTrial(self.whole.moved(self.L @ step), self.L)
