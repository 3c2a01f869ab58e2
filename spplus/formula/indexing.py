"""Parts of the values in `env`, such as `v[i]` and `m[, 1]`, and matrices of columns."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import FormulaError
from spplus.formula.deparse import deparse
from spplus.formula.options import Constants, as_vector, member_of
from spplus.formula.parser import EVERY, INDEXING
from spplus.formula.syntax import Call, Name, Node
from spplus.tables.frames import Frame, matrix_columns

_TERM_OPERATORS = ("+", "-", "*", ":", "/", "^", "(", "%in%")


def with_named_parts(node: Node, env: dict[str, Any], frame: Frame) -> Node:
    """Make each indexed value a name, and put it in `env` unless it is a column of the data."""
    if not isinstance(node, Call):
        return node
    if node.function not in INDEXING:
        return _with_each(node, lambda part: with_named_parts(part, env, frame))
    if (label := deparse(node)) not in frame:
        env[label] = _part(node, env, frame)
    return Name(label, is_verbatim=True)


def _with_each(call: Call, change: Any) -> Node:
    """A long sum is taken in a loop, since it would exhaust the stack."""
    node: Node = call
    chain = []
    while isinstance(node, Call) and node.function == "+" and len(node.arguments) == 2:
        node, last = node.arguments
        chain.append(last)
    if not chain:
        return Call(call.function, tuple(map(change, call.arguments)), call.keywords)
    return _sum([*map(change, [node, *reversed(chain)])])


def _sum(terms: list[Node]) -> Node:
    return reduce(lambda left, right: Call("+", (left, right), (None, None)), terms)


def _part(call: Call, env: dict[str, Any], frame: Frame) -> Any:
    label, (owner, *subscripts) = (
        deparse(call),
        (with_named_parts(a, env, frame) for a in call.arguments),
    )
    if not isinstance(owner, Name) or (owner.name in frame and not owner.is_verbatim):
        raise FormulaError(
            f"`{label}` can index only a value in `env`. Select rows before the call."
        )
    if owner.name in frame.matrices:
        value: Any = np.column_stack([frame.column(n).values for n in frame.matrices[owner.name]])
    elif owner.name in env or owner.is_verbatim:
        value = env[owner.name] if owner.name in env else member_of(env, owner.name)
    else:
        value = Constants(env).value(owner)  # which says how to pass it
    keys = [None if own == EVERY else as_vector(Constants(env).value(own)) for own in subscripts]
    try:
        return _taken(value, keys)
    except (IndexError, KeyError, TypeError, ValueError):
        raise FormulaError(
            f"`{label}` is no part of `{owner.name}`. Give a name, or whole numbers from 1 to its "
            "size, for each of its dimensions."
        ) from None


def _taken(value: Any, keys: list[tuple[Any, ...] | None]) -> Any:
    if isinstance(value, Mapping | pd.DataFrame) and len(keys) == 1:
        names = list(value)
        return value[names[int(np.reshape(_places(keys[0], names), ()))]]
    if isinstance(value, list | tuple) and len(keys) == 1:
        places = _places(keys[0], range(len(value)))
        return [value[j] for j in places] if np.ndim(places) else value[places]
    if isinstance(value, pd.DataFrame):
        return value.iloc[
            tuple(_places(key, axis) for key, axis in zip(keys, value.axes, strict=True))
        ]
    array = np.asarray(value)
    if len(keys) == 1:  # as in R, down the columns
        labels = value.index if isinstance(value, pd.Series) else range(array.size)
        return array.ravel(order="F")[_places(keys[0], labels)]
    for axis, key in reversed([*zip(range(array.ndim), keys, strict=True)]):
        array = array.take(_places(key, range(array.shape[axis])), axis)
    return array


def _places(key: tuple[Any, ...] | None, names: Any) -> Any:
    """Counted from 0. A single one drops its dimension."""
    names = list(names)
    if key is None:
        return np.arange(len(names))
    if not all(isinstance(own, str) or (type(own) is float and own >= 1) for own in key):
        raise ValueError(key)
    places = [names.index(own) if isinstance(own, str) else int(own) - 1 for own in key]
    return places[0] if len(places) == 1 else np.array(places)


def with_matrix_columns(
    node: Node, env: dict[str, Any], frame: Frame, *, is_response: bool
) -> Node:
    """A matrix is successes and failures as the response, and its columns X1, X2, ... as a term."""
    if isinstance(node, Call) and node.function in _TERM_OPERATORS and not is_response:
        return _with_each(
            node, lambda part: with_matrix_columns(part, env, frame, is_response=False)
        )
    if not isinstance(node, Name) or node.name in frame:
        return node
    names = frame.matrices.get(node.name)
    if names is None and (columns := matrix_columns(node.name, env.get(node.name))):
        if taken := [name for name in columns if name in frame or name in env]:
            raise FormulaError(
                f"`{taken[0]}` is a column of `{node.name}`, and has another meaning."
            )
        env |= columns
        names = list(columns)
    if not names:
        return node
    parts: list[Node] = [Name(name) for name in names]
    if is_response:
        return Call("cbind", tuple(parts), (None,) * len(parts))
    return Call("(", (_sum(parts),), (None,))
