"""Values of options such as `k=2 * k0` or `levels=c("a", "b")`, from literals and `env`."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import FormulaError
from spplus.errors.messages import suggestion
from spplus.formula.arithmetic import ELEMENTWISE, compute
from spplus.formula.deparse import deparse
from spplus.formula.sequences import check_length, rep, seq
from spplus.formula.signatures import SEQUENCES, match_arguments
from spplus.formula.syntax import Call, Constant, Name, Node
from spplus.tables.levels import level_label

BUILT_IN = {"T": True, "F": False, "pi": math.pi}
_PYTHON_SPELLINGS = {"True": "TRUE", "False": "FALSE", "None": "NULL"}
_SCALARS = (str, numbers.Real, np.bool_, type(None))


class Constants:
    """An evaluator of a formula's options, which looks names up in `env` and records their use."""

    def __init__(self, env: Mapping[str, Any]) -> None:
        self.env = {**BUILT_IN, **env}
        self.used: dict[str, Any] = {}

    def value(self, node: Node) -> Any:
        """Return the value of a constant expression.

        The value is a number, text, a boolean, None, a tuple for `c()`, or a dict or list for
        `list()`.
        """
        if isinstance(node, Constant):
            return _plain(node.value)
        if isinstance(node, Name):
            return self._look_up(node)
        if node.function in SEQUENCES:
            arguments = {name: self.value(part) for name, part in match_arguments(node)[1].items()}
            return (seq if node.function == "seq" else rep)(deparse(node), arguments)
        if node.function in ELEMENTWISE:
            operands, options = match_arguments(node)
            return _calculate(node, [self.value(part) for part in (*operands, *options.values())])
        if node.function not in ("(", "c", "list", ":"):
            raise FormulaError(
                f"`{node.function}` is not supported in an option, as in `{deparse(node)}`. "
                "Compute the value in Python, and pass it by name in `env`."
            )
        values = [self.value(argument) for argument in node.arguments]
        if node.function == "c":
            return _concatenate(node, values)
        if node.function == "list":
            return _make_list(node, values)
        return _make_range(node, values) if node.function == ":" else values[0]

    def _look_up(self, node: Name) -> Any:
        name = node.name
        if node.is_verbatim and name not in self.env:
            self.env[name] = member_of(self.env, name)
        if name in _PYTHON_SPELLINGS and name not in self.env:
            raise FormulaError(f"A formula is R: write {_PYTHON_SPELLINGS[name]} for {name}.")
        if name not in self.env:
            near = suggestion(name, [str(key) for key in self.env if key not in BUILT_IN])
            raise FormulaError(
                f"An option in the formula uses `{name}`, which is not in `env`.{near} Pass its "
                f'value as env={{"{name}": ...}}, or put it in quotes if it is text.'
            )
        self.used[name] = _plain(self.env[name])
        return self.used[name]


def member_of(env: Mapping[str, Any], name: str) -> Any:
    """Return the value of a name such as `a$b`, which is env["a"]["b"]."""
    value, owner = env, "env"
    for part in name.split("$"):
        is_holder = isinstance(value, Mapping) or hasattr(value, "columns")
        members = [*map(str, getattr(value, "columns", value))] if is_holder else []
        if part not in members:
            outer = name.partition("$")[0]
            raise FormulaError(
                f"`{name}` is looked up in `env`, but `{owner}` has no `{part}`."
                f'{suggestion(part, members)} Pass a dict or a frame as env={{"{outer}": ...}}, or '
                f"name a column of the data alone, as `{name.rpartition('$')[2]}`."
            )
        value, owner = value[part], part
    return value


def as_vector(value: Any) -> tuple[Any, ...]:
    """Return a tuple unchanged, and any other value as a tuple of length 1."""
    return value if isinstance(value, tuple) else (value,)


def _plain(value: Any) -> Any:
    """Return a value in a standard form: floats for numbers, None for NaN, tuples for vectors.

    A value that is neither a scalar nor a sequence is returned untouched.
    """
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return None if math.isnan(value) else float(value)
    is_sequence = isinstance(value, list | tuple | range | np.ndarray | pd.Series | pd.Index)
    if is_sequence and all(isinstance(item, _SCALARS) for item in value):
        return tuple(_plain(item) for item in value)
    if isinstance(value, list | tuple):  # a list of lists is R's list(c(...), ...)
        return [_plain(item) for item in value]
    return value


def _calculate(call: Call, values: list[Any]) -> Any:
    vectors = [as_vector(value) for value in values]
    if not all(isinstance(item, float | bool) for vector in vectors for item in vector):
        raise FormulaError(f"`{deparse(call)}` needs numbers.")
    is_base_a_vector = call.function == "log" and isinstance(values[-1], tuple) and values[1:]
    if len({len(vector) for vector in vectors} - {1}) > 1 or is_base_a_vector:
        raise FormulaError(f"The parts of `{deparse(call)}` have different lengths.")
    result = compute(call.function, *(np.asarray(value, dtype=float) for value in values))
    if np.isnan(result).any():
        raise FormulaError(f"`{deparse(call)}` is not a number.")
    return _plain(result)


def _concatenate(call: Call, values: list[Any]) -> tuple[Any, ...]:
    arguments = zip(call.arguments, values, strict=True)
    vectors = [as_vector(value) for node, value in arguments if node != Constant(None)]
    check_length(deparse(call), sum(map(len, vectors)))
    items = tuple(item for vector in vectors for item in vector)
    if not all(isinstance(item, _SCALARS) for item in items):
        raise FormulaError(f"`{deparse(call)}` can hold only numbers, text and booleans.")
    if any(isinstance(item, str) for item in items):
        return tuple(None if item is None else level_label(item) for item in items)
    return items


def _make_list(call: Call, values: list[Any]) -> dict[Any, Any] | list[Any]:
    if not any(call.keywords):
        return values
    if not all(call.keywords) or len(set(call.keywords)) < len(values):
        raise FormulaError(f"In `{deparse(call)}`, give each item a name of its own, or name none.")
    return dict(zip(call.keywords, values, strict=True))


def _make_range(call: Call, ends: list[Any]) -> tuple[float, ...]:
    if not all(isinstance(end, float) and math.isfinite(end) for end in ends):
        raise FormulaError(f"The range `{deparse(call)}` needs a number at each end.")
    return seq(deparse(call), dict(zip(("from", "to"), ends, strict=True)))
