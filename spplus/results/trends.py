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
    """A covariate's trend, which is its fitted first stage, as a term of the augmented model.

    The trend enters as a column if the covariate is parametric, and as a smooth if the covariate is
    in a smooth.
    """

    covariate: str

    @property
    def label(self) -> str:
        return f"trend({self.covariate})"

    def values(self, stage: Solution) -> FloatArray:
        """Return the first stage's fitted values, rounded so that rows at one site agree."""
        unit = np.std(stage.fitted, ddof=1)
        return np.round(stage.fitted / unit, _DIGITS) * unit

    def smooth(self, stage: Solution) -> SmoothSpec:
        """Return the specification of a thin plate smooth of the trend."""
        variable = deparse(node := Name(self.label))
        k = {"k": float(min(_DEFAULT_K, len(np.unique(self.values(stage)))))}
        traits = {variable: traits_of("tp")}
        return SmoothSpec(
            "s", f"s({self.label})", {variable: node}, None, k, traits, self.covariate
        )


def trends_of(solution: Solution) -> dict[str, int]:
    """Return the position of each trend's coefficient by covariate, leaving out smooth trends."""
    labels = {name: Trend(name).label for name in solution.covariate_solutions}
    return {
        name: solution.names.index(label)
        for name, label in labels.items()
        if label in solution.names
    }


def trend_smooths(solution: Solution) -> dict[str, SmoothBlock]:
    """Return the smooths of trends, by covariate."""
    return {block.spec.trend_of: block for block in solution.smooths if block.spec.trend_of}


def with_trends(rows: Predictors, solution: Solution, blocks: Iterable[SmoothBlock]) -> Predictors:
    """Return the rows with a column for each trend that a smooth in `blocks` needs."""
    for block in blocks:
        if (name := block.spec.trend_of) and Trend(name).label not in rows.table:
            stage = solution.covariate_solutions[name]
            rows = rows.having(Trend(name).label, stage.model_matrix(rows) @ stage.coefficients)
    return rows


def with_trend_columns(request: Request, solution: Solution) -> Request:
    """Return the request with each smoothed trend added to its data as a column.

    Plots and checks can then treat the smooth of a trend like any other smooth.
    """
    design = request.design
    for name in trend_smooths(solution):
        label, values = Trend(name).label, Trend(name).values(solution.covariate_solutions[name])
        schema = design.recipe.schema
        recipe = replace(
            design.recipe, schema=replace(schema, dtypes={**schema.dtypes, label: values.dtype})
        )
        design = replace(design, predictors=design.predictors.having(label, values), recipe=recipe)
    return request if design is request.design else replace(request, design=design)
