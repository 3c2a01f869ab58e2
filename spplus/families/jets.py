"""A "jet" is a list of a function of η and its derivatives, row by row."""

from collections.abc import Sequence
from math import comb

from spplus.arrays import FloatArray

Jet = Sequence[FloatArray]


def product(f: Jet, g: Jet) -> list[FloatArray]:
    """Leibniz's rule."""
    return [
        sum((comb(order, i) * f[i] * g[order - i] for i in range(1, order + 1)), f[0] * g[order])
        for order in range(min(len(f), len(g)))
    ]


def quotient(f: Jet, g: Jet) -> list[FloatArray]:
    ratio: list[FloatArray] = []
    for order in range(min(len(f), len(g))):
        known = sum(comb(order, i) * ratio[i] * g[order - i] for i in range(order))
        ratio.append((f[order] - known) / g[0])
    return ratio
