"""Numbers that carry their gradient and Hessian, so that a criterion is written only once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spplus.matrices.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Taylor:
    """A function's value at a point, with its gradient and Hessian, which arithmetic updates."""

    value: float
    gradient: FloatArray
    hessian: FloatArray

    __array_ufunc__ = None  # so that numpy's scalars defer to the operators below

    @classmethod
    def along(cls, axis: int, size: int, value: float, slope: float, curvature: float) -> Taylor:
        """Return a `Taylor` in `size` parameters that depends only on the parameter at `axis`."""
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        gradient[axis], hessian[axis, axis] = slope, curvature
        return cls(value, gradient, hessian)

    def padded(self, size: int) -> Taylor:
        """Return the same function of `size` parameters, with zero derivatives in those added."""
        count = self.gradient.size
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        gradient[:count], hessian[:count, :count] = self.gradient, self.hessian
        return Taylor(self.value, gradient, hessian)

    def __add__(self, other: Number) -> Taylor:
        if not isinstance(other, Taylor):
            return Taylor(self.value + other, self.gradient, self.hessian)
        return Taylor(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def __mul__(self, other: Number) -> Taylor:
        if not isinstance(other, Taylor):
            return Taylor(self.value * other, self.gradient * other, self.hessian * other)
        cross = np.outer(self.gradient, other.gradient)
        return Taylor(
            self.value * other.value,
            self.gradient * other.value + other.gradient * self.value,
            self.hessian * other.value + other.hessian * self.value + cross + cross.T,
        )

    def __pow__(self, power: int) -> Taylor:
        slope = power * self.value ** (power - 1)
        curvature = power * (power - 1) * self.value ** (power - 2)
        hessian = slope * self.hessian + curvature * np.outer(self.gradient, self.gradient)
        return Taylor(self.value**power, slope * self.gradient, hessian)

    def __sub__(self, other: Number) -> Taylor:
        return self + other * -1.0

    def __rsub__(self, other: float) -> Taylor:
        return self * -1.0 + other

    def __truediv__(self, other: Number) -> Taylor:
        return self * (1 / other)

    def __rtruediv__(self, other: float) -> Taylor:
        return self**-1 * other

    __radd__ = __add__
    __rmul__ = __mul__


Number = Taylor | float
