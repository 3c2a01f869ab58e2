"""The augmented model's terms for the covariates' fitted first stages."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spplus.formula.deparse import deparse
from spplus.formula.design import Predictors
from spplus.formula.specification import SmoothSpec
from spplus.formula.syntax import Name
from spplus.matrices.arrays import FloatArray
from spplus.request.request import Request
from spplus.results.solution import SmoothBlock, Solution
from spplus.smooths.catalogue import traits_of

_DEFAULT_K = 10
_DIGITS = 9  # in standard deviations, so that rows at one site have one value


class Trend(NamedTuple):
    """A column of the model for a parametric covariate, and a smooth for a smooth one."""

    covariate: str

    @property
    def label(self) -> str:
        return f"trend({self.covariate})"

    def values(self, stage: Solution) -> FloatArray:
        unit = np.std(stage.fitted, ddof=1)
        return np.round(stage.fitted / unit, _DIGITS) * unit

    def smooth(self, stage: Solution) -> SmoothSpec:
        variable = deparse(node := Name(self.label))
        k = {"k": float(min(_DEFAULT_K, len(np.unique(self.values(stage)))))}
        traits = {variable: traits_of("tp")}
        return SmoothSpec(
            "s", f"s({self.label})", {variable: node}, None, k, traits, self.covariate
        )


def trends_of(solution: Solution) -> dict[str, int]:
    """By covariate, the position of each trend that is a column."""
    labels = {name: Trend(name).label for name in solution.covariate_solutions}
    return {
        name: solution.names.index(own) for name, own in labels.items() if own in solution.names
    }


def trend_smooths(solution: Solution) -> dict[str, SmoothBlock]:
    return {block.spec.trend_of: block for block in solution.smooths if block.spec.trend_of}


def with_trends(rows: Predictors, solution: Solution, blocks: Iterable[SmoothBlock]) -> Predictors:
    """With the variables of those of these smooths that are of a trend."""
    for block in blocks:
        if (name := block.spec.trend_of) and Trend(name).label not in rows.table:
            stage = solution.covariate_solutions[name]
            rows = rows.having(Trend(name).label, stage.model_matrix(rows) @ stage.coefficients)
    return rows


def with_trend_columns(request: Request, solution: Solution) -> Request:
    """As if the data had them, which lets plots and checks treat their smooths like any other."""
    design = request.design
    for name in trend_smooths(solution):
        label, values = Trend(name).label, Trend(name).values(solution.covariate_solutions[name])
        schema = design.recipe.schema
        recipe = replace(
            design.recipe, schema=replace(schema, dtypes={**schema.dtypes, label: values.dtype})
        )
        design = replace(design, predictors=design.predictors.having(label, values), recipe=recipe)
    return request if design is request.design else replace(request, design=design)
