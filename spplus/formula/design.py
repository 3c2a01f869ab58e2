"""A formula evaluated on a table."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from spplus.errors.refusals import allowing
from spplus.formula.arguments import RowValues
from spplus.formula.deparse import deparse
from spplus.formula.evaluator import Evaluator
from spplus.formula.options import Constants
from spplus.formula.recipe import (
    FactorLevels,
    Recipe,
    learning_calls,
    predictor_nodes,
    smooth_variables,
    unlisted_levels,
)
from spplus.formula.rows import any_gap
from spplus.formula.specification import Formula, SmoothSpec
from spplus.formula.syntax import Name, Node
from spplus.matrices.arrays import BoolArray, FloatArray, IntArray
from spplus.tables.frames import Frame

Variable: TypeAlias = FloatArray | pd.Categorical


@dataclass(frozen=True, eq=False)
class Predictors:
    """The right-hand side of a formula on the n complete rows of a table."""

    index: pd.Index  # of every row of the table, complete or not
    kept: BoolArray  # which of those rows are complete
    table: pd.DataFrame  # the raw columns that are used, as float64, bool or Categorical
    parametric: FloatArray  # (n, p), the intercept first if there is one
    offset: FloatArray  # (n,), the sum of the formula's offset() terms and the smooths' offsets
    variables: Mapping[str, Variable]  # of the smooths, `by` variables too, by label
    stage_terms: FloatArray | None = None  # the first stages' parametric columns, less intercepts
    order_digest: str | None = None  # of the rows' labels, where a saved file left those out
    # Not an argument, so that a copy with other values cannot pass for the original's rows.
    origin: "tuple[Predictors, slice | IntArray] | None" = field(default=None, init=False)

    def take(self, rows: slice | IntArray) -> "Predictors":
        """Some of the complete rows: a block, or positions that may repeat."""
        index = self._complete_index[rows]
        return Predictors(
            index,
            np.ones(len(index), dtype=bool),
            self.table.iloc[rows],
            self.parametric[rows],
            self.offset[rows],
            {label: values[rows] for label, values in self.variables.items()},
            None if self.stage_terms is None else self.stage_terms[rows],
        )

    def block(self, rows: slice | IntArray) -> "Predictors":
        """As `take`, but a fit to these predictors looks up the rows' basis, which it holds."""
        whole, own = self.origin or (self, None)
        is_whole = isinstance(own, slice) and own == slice(None)
        object.__setattr__(block := self.take(rows), "origin", (whole if is_whole else self, rows))
        return block

    def having(self, name: str, values: FloatArray) -> "Predictors":
        """With one more column, which is a variable of a smooth."""
        variables = {**self.variables, deparse(Name(name)): values}
        more = dataclasses.replace(
            self, table=self.table.assign(**{name: values}), variables=variables
        )
        object.__setattr__(more, "origin", self.origin or (self, slice(None)))
        return more

    def with_offset(self, offset: RowValues) -> "Predictors":
        """With the `offset=` argument of these rows added to the formula's, and its raw columns."""
        more = {name: own.array for name, own in offset.table.items() if name not in self.table}
        whole = dataclasses.replace(
            self, table=self.table.assign(**more), offset=self.offset + offset.values
        )
        object.__setattr__(whole, "origin", self.origin or (self, slice(None)))
        return whole

    def only(self, is_complete: BoolArray) -> "Predictors":
        """With the other rows of the table counted as incomplete too."""
        if is_complete[self.kept].all():
            return self
        rest = self.take(np.flatnonzero(is_complete[self.kept]))
        return dataclasses.replace(rest, index=self.index, kept=self.kept & is_complete)

    @functools.cached_property
    def _complete_index(self) -> pd.Index:
        return self.index if self.kept.all() else self.index[self.kept]


@dataclass(frozen=True, eq=False)
class Design:
    """Everything that a formula and a table say, short of the smooths' bases.

    R evaluates `scale()`, `poly()` and `factor()` before it drops incomplete rows. Where that
    matters, `all_rows` holds the raw columns with their gaps, a row for each of `predictors.kept`.
    A saved file has none of those rows.
    """

    formula: Formula
    constants: Mapping[str, Any]  # the `env` values that the response, terms and variables use
    predictors: Predictors  # its table holds the response's columns too
    response_label: str
    response: Variable  # (n,) with booleans as 0 and 1, (n, 2) from cbind(), or a factor
    weights: FloatArray  # (n,), ones by default
    extra_offset: FloatArray  # (n,), the `offset=` argument
    parametric_names: tuple[str, ...]
    term_columns: Mapping[str, slice]  # by term label; the intercept is not a term
    recipe: Recipe
    all_rows: pd.DataFrame | None = None
    geometry: Any = None  # a GeoDataFrame's GeoSeries, on the n complete rows
    omits_incomplete: bool = False  # from the results for rows, as R's na.omit does
    shapes_without_data: Any = None  # a GeoSeries of the rest of the map, for plots
    area_notes: tuple[str, ...] = ()  # how each field's areas were matched to their neighbours
    arguments: tuple[RowValues, ...] = ()  # `weights=` and `offset=`, where they were given
    allow: tuple[str, ...] = ()  # the refusals that are waived, for new rows too

    @property
    def shown_rows(self) -> Predictors:
        """The rows on which results are given."""
        return self.predictors.block(slice(None)) if self.omits_incomplete else self.predictors

    def evaluate(
        self, newdata: Any, only: Sequence[SmoothSpec] | None = None, unused: Sequence[str] = ()
    ) -> Predictors:
        """The predictors on new rows, with the training levels, centres and polynomials.

        With `only`, the rows need just those smooths' columns, and `parametric` has no columns.
        Nor do they need the `unused` columns, for which any value will do.
        """
        with allowing(self.allow):
            return self._evaluated(newdata, only, unused)

    def _evaluated(
        self, newdata: Any, only: Sequence[SmoothSpec] | None, unused: Sequence[str]
    ) -> Predictors:
        formula, recipe = self.formula, self.recipe
        nodes = predictor_nodes(formula) if only is None else [*smooth_variables(only).values()]
        stand_ins = self.predictors.table[list(unused)]
        rows = recipe.schema.read(nodes, Frame(newdata, "newdata"), stand_ins)
        constants = Constants(self.constants)
        evaluator = Evaluator(rows, constants, recipe.learnt)
        unlisted = unlisted_levels(learning_calls(nodes), evaluator)
        kept = complete_rows(len(rows), [*map(evaluator.gaps, nodes), *unlisted.values()])
        evaluator = Evaluator(rows.complete(kept), constants, recipe.learnt)
        if beyond := rows_outside(formula.all_smooths if only is None else only, evaluator):
            kept[kept] = ~np.any([*beyond.values()], axis=0)
            evaluator = Evaluator(rows.complete(kept), constants, recipe.learnt)
        n = len(evaluator.rows)
        if only is not None:
            return _predictors(evaluator, kept, recipe.levels, np.empty((n, 0)), (), only)
        matrix = recipe.layout.matrix(recipe.levels.term_values(formula, evaluator), n)
        return all_predictors(evaluator, kept, formula, recipe, matrix)

    def column(self, name: str) -> FloatArray:
        """Of the parametric model matrix, or else a smooth's variable."""
        if name in self.parametric_names:
            return self.predictors.parametric[:, self.parametric_names.index(name)]
        return np.asarray(self.predictors.variables[name])

    def stage_columns(self, stage: int) -> dict[str, int]:
        """Where a first stage's parametric columns are, in `stage_terms`."""
        *earlier, own = self.recipe.stage_layouts[: stage + 1]
        start = sum(len(layout.names) - 1 for layout in earlier)
        return {name: start + j for j, name in enumerate(own.names[1:])}


def rows_outside(specs: Sequence[SmoothSpec], evaluator: Evaluator) -> dict[str, BoolArray]:
    """Return the rows beyond each smooth's boundary, by the labels of those that have any."""
    bounded = [spec for spec in specs if any(t.has_boundary for t in spec.traits.values())]
    variables = {name: evaluator.variable(node) for name, node in smooth_variables(bounded).items()}
    return {spec.label: rows for spec in bounded if np.any(rows := spec.outside(variables))}


def all_predictors(
    evaluator: Evaluator, kept: BoolArray, formula: Formula, recipe: Recipe, parametric: FloatArray
) -> Predictors:
    levels, n = recipe.levels, len(parametric)
    own = _predictors(evaluator, kept, levels, parametric, formula.offsets, formula.all_smooths)
    for spec in formula.smooths:
        np.add(own.offset, spec.offset(own.variables), out=own.offset)
    stages = zip(formula.stages, recipe.stage_layouts, strict=True)
    terms = [
        layout.matrix(levels.term_values(stage, evaluator), n)[:, 1:] for stage, layout in stages
    ]
    return dataclasses.replace(own, stage_terms=np.hstack(terms)) if terms else own


def _predictors(
    evaluator: Evaluator,
    kept: BoolArray,
    levels: FactorLevels,
    parametric: FloatArray,
    offsets: Sequence[Node],
    smooths: Sequence[SmoothSpec],
) -> Predictors:
    rows = evaluator.rows
    offset = np.zeros(len(rows))
    for node in offsets:
        offset += evaluator.numbers(node)
    variables = levels.smooth_values(smooths, evaluator)
    return Predictors(rows.index, kept, rows.table(), parametric, offset, variables)


def complete_rows(n_rows: int, gaps: Sequence[BoolArray | None]) -> BoolArray:
    incomplete = any_gap(gaps)
    return np.ones(n_rows, dtype=bool) if incomplete is None else ~incomplete
