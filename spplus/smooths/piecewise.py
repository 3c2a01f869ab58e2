"""Sums of weights times ±|x − knot|^p in one variable, for an odd p, with no kernel matrix.

Between two knots such a sum is a polynomial. Its coefficients are carried from each knot to the
next by the binomial theorem, from either end. Only positive distances are multiplied, so nothing
cancels that would not cancel in the plain sum.
"""

from math import comb

import numpy as np

from spplus.matrices.arrays import FloatArray


class PowerSums:
    """The weighted sums of sign · |x − knot|^power over knots on a line, for an odd power."""

    def __init__(self, knots: FloatArray, sign: int, power: int) -> None:
        self.order, self.sign, self.power = np.argsort(knots), sign, power
        self.knots = knots[self.order]
        gaps = np.diff(self.knots)
        both_ways = np.stack([gaps, gaps[::-1]])[:, np.newaxis]
        self.carriers = [
            [comb(r, lower) * both_ways ** (r - lower) for lower in range(r)]
            for r in range(1, power + 1)
        ]

    def at_knots(self, weights: FloatArray) -> FloatArray:
        """Return the kernel matrix of the knots times one vector of weights."""
        from_left, from_right = self._moments(weights[np.newaxis])[-1]
        sums = np.empty_like(weights)
        sums[self.order] = from_left[0] + from_right[0, ::-1]
        return sums

    def at(self, points: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the weighted sums of the kernel at the points, for each column of weights."""
        moments, sums = self._moments(weights.T), np.zeros((weights.shape[1], len(points)))
        n_below = np.searchsorted(self.knots, points)
        for side, passed in enumerate((n_below, len(self.knots) - n_below)):
            nearest = np.maximum(passed - 1, 0)
            distance = np.abs(points - self.knots[:: 1 - 2 * side][nearest])
            for r, moment in enumerate(moments):
                factor = comb(self.power, r) * distance ** (self.power - r) * (passed > 0)
                sums += factor * moment[side].take(nearest, axis=1)
        return sums.T

    def _moments(self, weights: FloatArray) -> list[FloatArray]:
        """Return, for r = 0 to the power, the running sums of weight · distance^r at each knot.

        A sum is over the knots passed so far. Each array has shape (2, len(weights), n_knots), for
        the pass to the right and then the pass to the left.
        """
        ordered = self.sign * weights[:, self.order]
        moments = [np.array([ordered, ordered[:, ::-1]]).cumsum(axis=-1)]
        for carriers in self.carriers:
            moment = np.zeros_like(moments[0])
            for carrier, lower in zip(carriers, moments, strict=True):
                moment[..., 1:] += carrier * lower[..., :-1]
            moments.append(moment.cumsum(axis=-1))
        return moments
