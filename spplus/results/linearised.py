"""Values with their gradients, for the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.qr import runs_of

_AT_ONCE, _DENSE_AT_ONCE = 512, 128  # values


@dataclass(frozen=True, eq=False)
class Linearised:
    """An array of values, with a row of `gradient` for each in the order of `value.ravel()`.

    The gradient is sparse, since a value for one level of a factor involves no other level.
    """

    value: FloatArray
    gradient: sparse.csr_array

    @classmethod
    def joined(cls, parts: Sequence["Linearised"]) -> "Linearised":
        """Return the parts one after another, along their first axis."""
        gradient = sparse.vstack([part.gradient for part in parts], format="csr")
        return cls(np.concatenate([part.value for part in parts]), gradient)

    def __add__(self, other: "Linearised") -> "Linearised":
        return Linearised(self.value + other.value, self.gradient + other._like(self).gradient)

    def __sub__(self, other: "Linearised") -> "Linearised":
        return Linearised(self.value - other.value, self.gradient - other._like(self).gradient)

    def __truediv__(self, other: "Linearised") -> "Linearised":
        other = other._like(self)
        ratio = self.value / other.value
        gradient = _scaled(self.gradient - _scaled(other.gradient, ratio), 1 / other.value)
        return Linearised(ratio, gradient)

    def __getitem__(self, key: Any) -> "Linearised":
        return self._arranged(lambda array: array[key])

    def log(self) -> "Linearised":
        return Linearised(np.log(self.value), _scaled(self.gradient, 1 / self.value))

    def swapaxes(self, first: int, second: int) -> "Linearised":
        return self._arranged(lambda array: array.swapaxes(first, second))

    def variances(self, covariance: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Return each value's variance, given the function from some gradients to their covariance.

        Where a run of values involves few coefficients, only their covariance is asked for.
        """
        variances = []
        for run in runs_of(self.value.size, _AT_ONCE):
            G = self.gradient[run]
            if 0 < len(used := np.unique(G.indices)) < G.shape[0]:
                units = np.zeros((len(used), G.shape[1]))
                units[range(len(used)), used] = 1
                variances.append(
                    np.sum((G := G[:, used].toarray()) @ covariance(units) * G, axis=1)
                )
            else:
                parts = (G[part].toarray() for part in runs_of(G.shape[0], _DENSE_AT_ONCE))
                variances += [covariance(part).diagonal() for part in parts]
        return np.concatenate(variances)

    def _like(self, other: "Linearised") -> "Linearised":
        """Return the values broadcast to the shape of the other's."""
        shape = other.value.shape
        return (
            self
            if self.value.shape == shape
            else self._arranged(lambda a: np.broadcast_to(a, shape))
        )

    def _arranged(self, arrange: Callable[[Any], Any]) -> "Linearised":
        rows: IntArray = arrange(np.arange(self.value.size).reshape(self.value.shape))
        return Linearised(arrange(self.value), self.gradient[rows.ravel()])


def _scaled(gradient: sparse.csr_array, factors: FloatArray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(factors.ravel()) @ gradient)
