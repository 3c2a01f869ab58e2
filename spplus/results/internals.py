"""The one way in which the layers above see inside a `Fit`. It is not public."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spplus.families import Family, Observations
from spplus.fitting.likelihood import Likelihood
from spplus.formula.arguments import RowValues
from spplus.formula.design import Predictors
from spplus.formula.recipe import smooth_variables, term_variables
from spplus.formula.signatures import operand_names
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.request.meaning import Meaning, product
from spplus.request.model_table import FIRST_STAGE, Model
from spplus.request.new_rows import check_new_rows
from spplus.request.request import Request
from spplus.results import robust
from spplus.results.rows import Source
from spplus.results.solution import Solution


@dataclass(frozen=True, eq=False)
class Internals:
    """The inside of a `Fit`: its model, its request, the engine's solution and the user's table."""

    model: Model
    request: Request
    solution: Solution
    source: Source

    @property
    def family(self) -> Family:
        """The family, with its parameters at their estimates."""
        return self.request.family.having(self.solution.family_parameters)

    @property
    def meaning(self) -> Meaning:
        """What a row stands for: its event, offset, weights and place on the map.

        A first stage's rows are plain measurements of a covariate, with the weights that the stage
        used.
        """
        meaning, weights = self.request.meaning, self.solution.prior_weights
        if self.model is not FIRST_STAGE:
            return meaning
        stage_weights = (
            None if (weights == 1).all() else RowValues.of_column("weights", None, weights)
        )
        return Meaning(weights=stage_weights, location=meaning.location, is_settled=False)

    @property
    def counts(self) -> FloatArray:
        """The number of people, or of unweighted rows, that each row stands for."""
        return product(self.meaning.counted_by, len(self.solution.response))

    @property
    def copies(self) -> FloatArray:
        """The number of independent rows that each row stands for, as in a frequency table.

        Repeats that are not whole, or whose unit an estimated scale absorbs, may be sampling
        weights. Each row then counts once.
        """
        meaning, ones = self.meaning, np.ones(len(self.solution.response))
        if not (meaning.weights and meaning.kind == "repeats" and meaning.is_settled):
            return ones
        is_table = not (self.solution.scale_estimated or (meaning.weights.values % 1).any())
        return np.maximum(meaning.weights.values, 1) if is_table else ones

    @property
    def sizes(self) -> FloatArray:
        """Each row's weight in the distribution of its response, which is trials or precision."""
        return product(self.meaning.sized_by, len(self.solution.response))

    @property
    def not_effects(self) -> list[str]:
        """The names of gSEM's untreated columns, whose coefficients are not reported as effects.

        The response has lost the spatial pattern that these columns would explain. For other models
        the list is empty.
        """
        names = self.request.design.parametric_names if self.model.regresses_response else ()
        return [n for n in names if n in self.solution.names and n not in self.request.treated]

    def inputs(
        self, *, location_only: bool, left_out: Sequence[str] = ()
    ) -> tuple[list[SmoothSpec], list[str]]:
        """Return the smooths and the names of the raw columns that a prediction needs.

        With `location_only`, return just what the spatial effect needs. `left_out` lists terms that
        the prediction leaves out.
        """
        request, model, formula = self.request, self.model, self.request.design.formula
        blocks = [
            b for b in self.solution.smooths if b.label not in left_out and not b.spec.trend_of
        ]
        is_stage = model is FIRST_STAGE
        specs = [
            b.spec
            for b in blocks
            if is_stage or not location_only or b.spec in request.spatial_specs
        ]
        nodes = [] if location_only else [*formula.offsets]
        for label, term_nodes in () if location_only else formula.terms.items():
            nodes += term_nodes if label not in left_out or model.is_projected else ()
        stages = [request.stage_of(name) for name in request.staged if model.trends or is_stage]
        if model.regresses_response:
            stages.append(None)  # the response is regressed on the spatial smooths
        for stage in stages:
            specs += request.spatial_specs if stage is None else stage.smooths
            nodes += () if stage is None else term_variables(stage).values()
        nodes += smooth_variables(specs).values()
        names = {name for node in nodes for name in operand_names(node)}
        return list(dict.fromkeys(specs)), [
            n for n in request.design.predictors.table if n in names
        ]

    def new_rows(
        self, newdata: Any, *, location_only: bool, left_out: Sequence[str] = ()
    ) -> Predictors:
        """Evaluate and check the predictors on `newdata`, which needs only the columns in use."""
        design = self.request.design
        specs, columns = self.inputs(location_only=location_only, left_out=left_out)
        if location_only and not design.formula.stages:
            rows = design.evaluate(newdata, specs)
        else:
            unused = [name for name in design.predictors.table if name not in columns]
            rows = design.evaluate(newdata, None, unused)
        check_new_rows(self.request, specs, rows, columns, newdata)
        return rows

    def residuals(self, kind: str) -> FloatArray:
        """Return the residuals of one kind.

        They are the engine's, except for Pearson residuals of a family whose fitted values are not
        means. mgcv has no such residuals, so they are computed here.
        """
        solution, family = self.solution, self.family
        if not kind.endswith("pearson") or family.fitted_are_means:
            return solution.residuals(kind)
        pearson = family.pearson_residuals(
            solution.response, solution.fitted, solution.prior_weights
        )
        return pearson if kind == "pearson" else pearson / np.sqrt(solution.scale)

    def scores(self) -> FloatArray:
        """Return each row's score for the linear predictor, over the root of its working weight.

        In an exponential family this is the Pearson residual.
        """
        solution, family = self.solution, self.family
        if family.is_exponential:
            return solution.residuals("pearson")
        score = -self.likelihood.gradient_jet(solution.linear_predictor, 0)[0]
        W = solution.working_weights
        return np.divide(score, np.sqrt(W), out=np.zeros_like(W), where=W > 0)

    @property
    def likelihood(self) -> Likelihood:
        data = Observations(self.solution.response, self.solution.prior_weights)
        return Likelihood(self.family, data, 0)

    def group_codes(self, groups: Any) -> IntArray | None:
        """Return each complete row's group, numbered from 0, or None if `groups` is None."""
        if groups is None:
            return None
        rows = self.request.design.predictors
        return robust.group_codes(self.source.values_of(groups), rows, "groups")
