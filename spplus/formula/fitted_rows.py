"""Copies of a design for writing out, with no trace of the rows and levels that were not fitted."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spplus.formula.arguments import RowValues
from spplus.formula.deparse import deparse
from spplus.formula.design import Design
from spplus.formula.evaluator import Evaluator
from spplus.formula.functions import Factoring, Polynomial, Scaling
from spplus.formula.gathering import Schema
from spplus.formula.options import Constants
from spplus.formula.reading import response_parts
from spplus.formula.recipe import predictor_nodes
from spplus.formula.rows import Rows
from spplus.formula.signatures import match_arguments, operand_names, walk_operands
from spplus.formula.splines import Spline
from spplus.formula.syntax import Call, Constant, Name, Node
from spplus.tables.frames import Column
from spplus.tables.levels import as_factor, level_label, used_levels, with_levels

_ROUNDINGS = ("round", "signif", "floor", "ceiling", "trunc")


def of_fitted_rows(design: Design) -> Design:
    """Return the design of the same model, without the rows and levels that were not fitted.

    If a call such as scale() learnt from the rows that are removed, `all_rows` is an empty table.
    """
    recipe, rows = design.recipe, design.predictors
    nodes = _nodes_of(design)
    needed = _read_by_place(nodes, rows.table, recipe.learnt)
    needed = set(rows.table) if recipe.levels.keeps_unused else needed
    table, schema = _with_used_levels(rows.table, recipe.schema, needed)
    learnt = _learnt_of_used(nodes, table, design.constants, recipe.learnt, needed)
    table = table.assign(**_rounded_coordinates(design, nodes))
    return replace(
        design,
        predictors=replace(rows, table=table),
        recipe=replace(recipe, schema=schema, learnt=learnt),
        all_rows=table[:0] if stated_calls(design) else None,
    )


def values_of_fitted_rows(values: RowValues) -> RowValues:
    """Return weights, an offset or trials without the factor levels that no fitted row has."""
    needed = _read_by_place([values.node], values.table, values.learnt)
    table, schema = _with_used_levels(values.table, values.schema, needed)
    learnt = _learnt_of_used([values.node], table, values.constants, values.learnt, needed)
    return replace(values, table=table, schema=schema, learnt=learnt)


def stated_calls(design: Design) -> dict[Node, Call]:
    """Map each call that also learnt from incomplete rows to a call that states what it learnt.

    For example, scale(x) gets its `center` and `scale` as numbers, so R does not need those rows.
    """
    if design.all_rows is None:
        return {}
    nodes = _nodes_of(design)
    learnt, stated = design.recipe.learnt, dict[Node, Call]()
    needed = _read_by_place(nodes, design.predictors.table, learnt)
    for call in _calls(nodes):
        (operand, *_), options = match_arguments(call)
        function, fitted = call.function, learnt.get(deparse(call))
        if isinstance(fitted, Scaling):
            options |= {"center": Constant(fitted.centre), "scale": Constant(fitted.spread)}
        elif isinstance(fitted, Polynomial) and (polynomials := fitted.orthogonal):
            parts = (
                _vector(polynomials.a + polynomials.mean),
                _vector([1, *np.cumprod(polynomials.b**2)]),
            )
            options["coefs"] = Call("list", parts, ("alpha", "norm2"))
            if isinstance(operand, Call):  # scale() gives a matrix, which `coefs` cannot take
                operand = Call("as.numeric", (operand,), (None,))
        elif isinstance(fitted, Spline):
            inner = fitted.knots[fitted.degree + 1 : -fitted.degree - 1]
            ends = fitted.knots[[0, -1]]
            options |= {"knots": _vector(inner), "Boundary.knots": _vector(ends)}
            options.pop("df", None)
        elif isinstance(fitted, Factoring) and not fitted.others_are_gaps:
            if not design.recipe.levels.keeps_unused and needed.isdisjoint(operand_names(call)):
                continue
            function = function.removeprefix("as.")
            options["levels"] = _vector(fitted.levels)
        else:
            continue
        stated[call] = Call(function, (operand, *options.values()), (None, *options))
    return stated


def _rounded_coordinates(design: Design, nodes: Iterable[Node]) -> dict[str, Any]:
    """Return the rounded values of the columns that are used only as rounded coordinates.

    Such a column appears only in smooths of several variables, as `round(x, -2)` or the like.
    """
    uses = Counter(name for node in nodes for name in operand_names(node))
    surfaces = [spec for spec in design.formula.all_smooths if len(spec.variables) > 1]
    roundings = Counter(variable for spec in surfaces for variable in spec.variables.items())
    return {
        operand.name: design.predictors.variables[label]
        for (label, node), count in roundings.items()
        if isinstance(node, Call) and node.function in _ROUNDINGS
        if isinstance(operand := node.arguments[0], Name) and uses[operand.name] == count
    }


def _nodes_of(design: Design) -> list[Node]:
    """Return the expressions of the response and of all the predictors."""
    return [*response_parts(design.formula.response), *predictor_nodes(design.formula)]


def _vector(values: Iterable[Any]) -> Call:
    """Return the expression `c(...)` that holds these values."""
    items = [Constant(value if isinstance(value, str) else float(value)) for value in values]
    return Call("c", tuple(items), (None,) * len(items))


def _calls(nodes: Iterable[Node]) -> list[Call]:
    return [part for node in nodes for part in walk_operands(node) if isinstance(part, Call)]


def _read_by_place(
    nodes: Iterable[Node], table: pd.DataFrame, learnt: Mapping[str, Any]
) -> set[str]:
    """Return the columns whose unused levels must stay, because a level's position matters.

    An example is `grade` in `as.numeric(grade)`.
    """

    def in_use(call: Call) -> set[str]:
        columns = (table[name] for name in operand_names(call) if name in table)
        return {level_label(value) for column in columns for value in column.dropna().unique()}

    def counts_levels(call: Call) -> bool:
        fitted = learnt.get(deparse(call))
        if call.function == "relevel":  # whose reference may be a position, or an unused level
            reference = match_arguments(call)[1].get("ref")
            return not (isinstance(reference, Constant) and reference.value in in_use(call))
        if isinstance(fitted, Factoring):
            return fitted.labels != fitted.levels and not fitted.others_are_gaps
        return isinstance(fitted, list)  # the levels whose codes were read

    return {name for call in _calls(nodes) if counts_levels(call) for name in operand_names(call)}


def _with_used_levels(
    table: pd.DataFrame, schema: Schema, needed: set[str]
) -> tuple[pd.DataFrame, Schema]:
    """Return the table and the schema without unused levels, except in the `needed` columns."""
    factors = {
        str(name): with_levels(column.array, used_levels(column.array), column.cat.ordered)
        for name, column in table.select_dtypes("category").items()
        if name not in needed
    }
    dtypes = {**schema.dtypes, **{name: factor.dtype for name, factor in factors.items()}}
    return table.assign(**factors), replace(schema, dtypes=dtypes)


def _learnt_of_used(
    nodes: Iterable[Node],
    table: pd.DataFrame,
    constants: Mapping[str, Any],
    learnt: Mapping[str, Any],
    needed: set[str],
) -> dict[str, Any]:
    """Return `learnt` with the levels of each factor() call cut to the levels in the table.

    Without this, `factor(id)` would keep the identifiers of the incomplete rows too.
    """
    kept = dict(learnt)
    columns = {
        str(name): Column(column.array if column.dtype == "category" else column.to_numpy(), None)
        for name, column in table.items()
    }
    evaluator = Evaluator(Rows(columns, table.index), Constants(constants), kept)
    for call in _calls(nodes):
        fitted = kept.get(deparse(call))
        is_spare = needed.isdisjoint(operand_names(call))
        if isinstance(fitted, Factoring) and is_spare and not fitted.others_are_gaps:
            used = set(used_levels(as_factor(evaluator.variable(call))))
            levels = [level for level in fitted.levels if level in used]
            kept[deparse(call)] = replace(fitted, levels=levels, labels=levels)
    return kept
