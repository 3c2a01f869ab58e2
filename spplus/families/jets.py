"""Arithmetic on jets. A "jet" lists a function's values and its successive derivatives in η.

Each term of a jet is an array with an entry for each row.
"""

from collections.abc import Callable, Sequence
from math import comb

import numpy as np

from spplus.matrices.arrays import FloatArray

Jet = Sequence[FloatArray]
# A jet's second derivatives in a family's k parameters, of which only sums over the rows are ever
# needed. From a value for each row and a term of the jet, it gives the k × k sums of the products.
Seconds = Callable[[FloatArray, int], FloatArray]


def product(f: Jet, g: Jet) -> list[FloatArray]:
    """Return f·g and its derivatives, by Leibniz's rule, given those of f and of g."""
    return [
        sum((comb(order, i) * f[i] * g[order - i] for i in range(1, order + 1)), f[0] * g[order])
        for order in range(min(len(f), len(g)))
    ]


def quotient(f: Jet, g: Jet) -> list[FloatArray]:
    """Return f/g and its derivatives, given those of f and of g."""
    ratio: list[FloatArray] = []
    for order in range(min(len(f), len(g))):
        known = sum(comb(order, i) * ratio[i] * g[order - i] for i in range(order))
        ratio.append((f[order] - known) / g[0])
    return ratio


def composed(f: Sequence[FloatArray], g: Jet) -> list[FloatArray]:
    """Return f(g) and its derivatives in η, by the chain rule.

    `f` holds f and its derivatives at the value of g, and `g` holds g and its derivatives in η.
    """
    if len(f) == 1:
        return [f[0]]
    return [f[0], *product(composed(f[1:], g), g[1:])] if g[1:] else [f[0]]


def summed(pairs: Sequence[Sequence[Jet]]) -> Seconds:
    """Return the `Seconds` that are listed as a jet for each pair of parameters."""
    return lambda values, order: np.array([[values @ jet[order] for jet in row] for row in pairs])
