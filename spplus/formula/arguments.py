"""`weights=` and `offset=`: an array, a column's name, or an expression such as "log(E)"."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import FormulaError, InputError
from spplus.formula.date_comparisons import with_dates_read
from spplus.formula.evaluator import Evaluator
from spplus.formula.gathering import Schema, conform, gather_columns
from spplus.formula.options import Constants
from spplus.formula.parser import parse_formula
from spplus.formula.reading import with_named_vectors
from spplus.formula.rows import Rows
from spplus.formula.signatures import operand_names
from spplus.formula.syntax import Call, Constant, Name, Node
from spplus.matrices.arrays import BoolArray, FloatArray
from spplus.tables.frames import Column, Frame, numeric_column

# Not in formulas, where R would compute them again from new data.
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.nanmean,
    "sum": np.nansum,
    "sd": partial(np.nanstd, ddof=1),
    "min": np.nanmin,
    "max": np.nanmax,
}
_EXAMPLES = {"weights": "n", "offset": "log(E)"}


@dataclass(frozen=True, eq=False)
class RowValues:
    """A number for each row, with what it takes to find the same for other rows.

    A summary such as mean(w) stays that of the first table, so a row's value is its own.
    """

    name: str  # "weights", "offset" or "trials"
    text: str | None  # None if the user gave bare values
    values: FloatArray  # NaN where they are missing
    table: pd.DataFrame  # the raw columns, on the same rows
    node: Node
    schema: Schema
    constants: Mapping[str, Any]
    learnt: dict[str, Any]

    @classmethod
    def of_column(cls, name: str, text: str | None, values: FloatArray) -> "RowValues":
        """Bare values go by the name that R's model frame has for them."""
        column = text or f"({name})"
        table, schema = pd.DataFrame({column: values}), Schema({column: values.dtype}, {})
        return cls(name, text, values, table, Name(column), schema, {}, {})

    @property
    def columns(self) -> list[str]:
        return [name for name in dict.fromkeys(operand_names(self.node)) if name in self.table]

    def kept(self, rows: BoolArray) -> "RowValues":
        if rows.all():
            return self
        return replace(
            self, values=self.values[rows], table=self.table[rows].reset_index(drop=True)
        )

    def on(self, frame: Frame, otherwise: str = "") -> "RowValues":
        """The same for every row of another table. `otherwise` is advice, if that cannot be."""
        if not self.columns:  # a constant, as the trials of cbind(k, 8 - k) are
            table = pd.DataFrame(index=range(len(frame.index)))
            return replace(self, values=np.full(len(table), self.values[0]), table=table)
        if self.text is None and self.columns[0] not in frame:
            raise InputError(
                f"The fit was given its `{self.name}` as bare values, so new rows cannot give "
                f'theirs. Fit it with a column or an expression, as in {self.name}="'
                f'{_EXAMPLES[self.name]}", or give newdata.assign(**{{"({self.name})": values}}).'
                + otherwise
            )
        try:
            rows = self.schema.read([self.node], frame, pd.DataFrame())
        except InputError as error:
            need = f"New rows need their own {self.name}, `{self.text}`"
            raise InputError(f"{need}, but {error}{otherwise}") from None
        values = _numbers(self.node, Evaluator(rows, Constants(self.constants), self.learnt))
        return _checked(replace(self, values=values, table=rows.table()), frame)


def gather_argument(name: str, given: Any, frame: Frame, env: Mapping[str, Any]) -> RowValues:
    if not isinstance(given, str):
        values = _as_numbers(name, frame.beside(given, f"`{name}`"), frame)
        label = getattr(given, "name", None)
        # data["n"] is that column, and np.log(data["n"]) only has its name.
        is_column = isinstance(label, str) and frame.holds_numbers(label)
        is_column = is_column and np.array_equal(frame.column(str(label)).values, values, True)
        return _checked(RowValues.of_column(name, label if is_column else None, values), frame)
    if given in frame or (node := expression_in(given)) is None:
        values = _as_numbers(given, frame.column(given), frame)
        return _checked(RowValues.of_column(name, given, values), frame)
    env = dict(env)
    node = _summarised(with_dates_read(with_named_vectors(node, env), frame, env), frame, env)
    rows, schema = gather_columns([node], frame, env, ())
    evaluator = Evaluator(rows, Constants(env), {})
    values, constants = _numbers(node, evaluator), evaluator.constants.used
    found = RowValues(name, given, values, rows.table(), node, schema, constants, evaluator.learnt)
    return _checked(found, frame)


def expression_in(text: str) -> Node | None:
    """None for what can only be meant as a column's name."""
    try:
        node = parse_formula(f"value ~ {text}")[1]
    except FormulaError:
        return None
    is_wrapped = isinstance(node, Call) and node.function == "offset" and len(node.arguments) == 1
    return node.arguments[0] if isinstance(node, Call) and is_wrapped else node


def _as_numbers(name: str, column: Column, frame: Frame) -> FloatArray:
    return np.asarray(conform(name, column, np.dtype(float), frame).values)


def _summarised(node: Node, frame: Frame, env: Mapping[str, Any]) -> Node:
    if not isinstance(node, Call):
        return node
    parts = tuple(_summarised(part, frame, env) for part in node.arguments)
    if node.function not in _SUMMARIES or node.keywords != (None,):
        return Call(node.function, parts, node.keywords)
    rows: Rows = gather_columns(parts, frame, env, ())[0]
    values = _numbers(parts[0], Evaluator(rows, Constants(env), {}))
    return Constant(float(_SUMMARIES[node.function](values)))


def _numbers(node: Node, evaluator: Evaluator) -> FloatArray:
    values, gaps = evaluator.numbers(node), evaluator.gaps(node)
    return numeric_column(values if gaps is None else np.where(gaps, np.nan, values)).values


def _checked(found: RowValues, frame: Frame) -> RowValues:
    faults = {"infinite": np.isinf(found.values)}
    if found.name != "offset":
        faults["negative"] = found.values < 0
    for problem, is_faulty in faults.items():
        if is_faulty.any():
            row = frame.name_row(int(is_faulty.argmax()))
            raise InputError(f"`{found.name}` is {problem} in {row}. Correct or remove that row.")
    return found
