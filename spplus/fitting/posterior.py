"""The posterior of the coefficients, N(β̂, scale × A) with A = (X'WX + S)⁻¹.

Every covariance, test and diagnostic is written on this interface, whatever the solver.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from spplus.matrices.arrays import FloatArray
from spplus.matrices.tall import TallMatrix

# The most coefficients for which a matrix of them all is formed unasked: about mgcv's limit.
MOST_DENSE = 4000


class Lack(Enum):
    """All that some kind of fit cannot give, in the words that the user is told."""

    TESTS = "The sparse solver leaves out the test of {}, which would need dense matrices."
    QUICK_AIC = "AIC is left out too, and `aic` computes it."
    FULL_AIC = (
        f"With over {MOST_DENSE:,} coefficients, AIC allows for the choice of sp to first "
        "order only, so it is a little below the value that mgcv would give."
    )
    UNCONDITIONAL = (
        f'cov_type="unconditional" needs dense matrices, and so at most {MOST_DENSE:,} '
        'coefficients. Use "bayes" or "robust", or give the smooth of areas a k.'
    )


class Posterior(ABC):
    scale: float

    @abstractmethod
    def solve(self, L: FloatArray) -> FloatArray:
        """A L, for L of (p, m)."""

    @abstractmethod
    def quadratic_forms(self, rows: Any, columns: Any = slice(None)) -> FloatArray:
        """The diagonal of X A X', for rows of these columns. Those of W^½ X give the leverages."""

    @abstractmethod
    def variances(self, columns: slice) -> FloatArray:
        """Of these coefficients."""

    @abstractmethod
    def covariance(self, kind: str, L: FloatArray) -> FloatArray:
        """L'VL, for V of one of the `kinds`."""

    @abstractmethod
    def draws(self, count: int, random: np.random.Generator) -> FloatArray:
        """(p, count), about zero."""

    @property
    def kinds(self) -> Collection[str]:
        """Of `vcov.gam`. mgcv adds its own "sandwich"."""
        return "bayes", "frequentist", "unconditional"

    @property
    def lacks(self) -> Collection[Lack]:
        return ()

    @property
    def edf_correction(self) -> float:
        """What the choice of sp adds to AIC's df, where the solution has not counted it."""
        return 0.0

    def rows_at_once(self, usual: int) -> int:
        """How many rows of the model matrix to take in one step."""
        return usual

    def stored(self) -> "Posterior":
        """The same, with none of the engine's workings."""
        return self


class DensePosterior(Posterior):
    @abstractmethod
    def matrix(self, kind: str) -> FloatArray:
        """The (p, p) covariance."""

    @cached_property
    def _A(self) -> FloatArray:
        return self.matrix("bayes") / (self.scale or 1)

    def solve(self, L: FloatArray) -> FloatArray:
        return self._A @ L

    def quadratic_forms(self, rows: Any, columns: Any = slice(None)) -> FloatArray:
        A = self._A[columns][:, columns]
        if isinstance(rows, TallMatrix):
            return rows.quadratic_forms(A)
        return np.einsum("ij,ij->i", rows @ A, rows)

    def variances(self, columns: slice) -> FloatArray:
        return self.matrix("bayes").diagonal()[columns]

    def covariance(self, kind: str, L: FloatArray) -> FloatArray:
        return L.T @ self.matrix(kind) @ L

    def draws(self, count: int, random: np.random.Generator) -> FloatArray:
        # From the correlations, since the columns' units can differ by many powers of ten.
        errors = np.sqrt((V := self.matrix("bayes")).diagonal())
        units = np.where(errors > 0, errors, 1)
        values, axes = np.linalg.eigh(V / np.outer(units, units))
        root = errors[:, np.newaxis] * axes * np.sqrt(np.maximum(values, 0)) @ axes.T
        return root @ random.standard_normal((count, len(V))).T

    def stored(self) -> Posterior:
        return StoredPosterior(self.scale, {kind: self.matrix(kind) for kind in self.kinds})


@dataclass(frozen=True, eq=False)
class StoredPosterior(DensePosterior):
    scale: float
    matrices: Mapping[str, FloatArray]

    @property
    def kinds(self) -> Collection[str]:
        return self.matrices.keys()

    def matrix(self, kind: str) -> FloatArray:
        return self.matrices[kind]
