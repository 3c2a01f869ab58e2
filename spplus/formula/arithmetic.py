"""R's operators and elementary functions, which work alike on columns and on constants."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

MATHEMATICS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "qlogis": special.logit,
    "plogis": special.expit,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "ceiling": np.ceil,
    "round": np.rint,
}
_UNARY: dict[str, Callable[..., Any]] = {"+": np.positive, "-": np.negative, "!": np.logical_not}
_BINARY: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "log": lambda x, base: np.log(x) / np.log(base),
    "round": lambda x, digits: _round(x, np.floor(digits + 0.5)),
}
PARALLEL: dict[str, Callable[..., Any]] = {"pmin": np.minimum, "pmax": np.maximum}
ELEMENTWISE = frozenset((*MATHEMATICS, *_UNARY, *_BINARY, *PARALLEL))
_EXACT_LOGARITHMS = {10.0: "log10", 2.0: "log2"}


def compute(function: str, *operands: Any) -> Any:
    """Apply a function of `ELEMENTWISE` to floats. The caller checks for NaN and infinity."""
    if function == "log" and len(operands) == 2 and float(operands[1]) in _EXACT_LOGARITHMS:
        return compute(_EXACT_LOGARITHMS[float(operands[1])], operands[0])
    if function in PARALLEL:
        return reduce(PARALLEL[function], operands)
    table = _BINARY if len(operands) == 2 else _UNARY if function in _UNARY else MATHEMATICS
    with np.errstate(all="ignore"):
        return table[function](*operands)


def _round(x: Any, digits: Any) -> Any:
    """Round to `digits` decimals, choosing the nearer of the two candidates as floats store them.

    A tie goes to the even candidate.
    """
    unit = 10.0**digits
    below = np.floor(x * unit)
    down, up = below / unit, np.ceil(x * unit) / unit
    is_down = (x - down < up - x) | ((x - down == up - x) & (below % 2 == 0))
    return np.where(is_down, down, up)
