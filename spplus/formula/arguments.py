"""`weights=` and `offset=`: an array, a column's name, or an expression such as "log(E)"."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from spplus.errors import FormulaError, InputError
from spplus.formula.evaluator import Evaluator
from spplus.formula.gathering import conform, gather_columns
from spplus.formula.options import Constants
from spplus.formula.parser import parse_formula
from spplus.formula.reading import with_named_vectors
from spplus.formula.syntax import Call, Constant, Node
from spplus.tables.frames import Column, Frame, numeric_column

# Not in formulas, where R would compute them again from new data.
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.nanmean,
    "sum": np.nansum,
    "sd": partial(np.nanstd, ddof=1),
    "min": np.nanmin,
    "max": np.nanmax,
}


def gather_argument(name: str, given: Any, frame: Frame, env: Mapping[str, Any]) -> Column | None:
    if given is None:
        return None
    if not isinstance(given, str):
        column = frame.beside(given, f"`{name}`")
    elif given in frame or (node := expression_in(given)) is None:
        column = frame.column(given)
    else:
        values = dict(env)
        column = _evaluated(with_named_vectors(node, values), frame, values)
    column = conform(given if isinstance(given, str) else name, column, np.dtype(float), frame)
    faults = {"infinite": np.isinf(column.values)}
    if name == "weights":
        faults["negative"] = column.values < 0
    for problem, is_faulty in faults.items():
        if is_faulty.any():
            row = frame.name_row(int(is_faulty.argmax()))
            raise InputError(f"`{name}` is {problem} in {row}. Correct or remove that row.")
    return column


def expression_in(text: str) -> Node | None:
    """None for what can only be meant as a column's name."""
    try:
        node = parse_formula(f"value ~ {text}")[1]
    except FormulaError:
        return None
    is_wrapped = isinstance(node, Call) and node.function == "offset" and len(node.arguments) == 1
    return node.arguments[0] if isinstance(node, Call) and is_wrapped else node


def _evaluated(node: Node, frame: Frame, env: Mapping[str, Any]) -> Column:
    def summarised(part: Node) -> Node:
        if not isinstance(part, Call):
            return part
        if part.function in _SUMMARIES and part.keywords == (None,):
            values = _evaluated(part.arguments[0], frame, env).values
            return Constant(float(_SUMMARIES[part.function](values)))
        return Call(part.function, tuple(map(summarised, part.arguments)), part.keywords)

    node = summarised(node)
    rows = gather_columns([node], frame, env, ())[0]
    values, gaps = Evaluator(rows, Constants(env), {}).numbers(node), rows.gaps(rows.columns)
    return numeric_column(values if gaps is None else np.where(gaps, np.nan, values))
