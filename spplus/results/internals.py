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
    """What was asked, what the engine found, and the table that the fit came from."""

    model: Model
    request: Request
    solution: Solution
    source: Source

    @property
    def family(self) -> Family:
        """With its parameters as they were estimated."""
        return self.request.family.having(self.solution.family_parameters)

    @property
    def meaning(self) -> Meaning:
        """A first stage's rows are measurements of a covariate, with the weights that it used."""
        meaning, weights = self.request.meaning, self.solution.prior_weights
        if self.model is not FIRST_STAGE:
            return meaning
        own = None if (weights == 1).all() else RowValues.of_column("weights", None, weights)
        return Meaning(weights=own, location=meaning.location, is_settled=False)

    @property
    def counts(self) -> FloatArray:
        """For each row, the number of people, or of plain rows, that it stands for."""
        return product(self.meaning.counted_by, len(self.solution.response))

    @property
    def copies(self) -> FloatArray:
        """For each row, the independent rows that it stands for, as in a table of frequencies.

        Repeats that are not whole, or whose unit an estimated scale absorbs, may be sampling
        weights, so each row is then one.
        """
        meaning, ones = self.meaning, np.ones(len(self.solution.response))
        if not (meaning.weights and meaning.kind == "repeats" and meaning.is_settled):
            return ones
        is_table = not (self.solution.scale_estimated or (meaning.weights.values % 1).any())
        return np.maximum(meaning.weights.values, 1) if is_table else ones

    @property
    def sizes(self) -> FloatArray:
        """For each row, the weight in its response's distribution: its trials or its precision."""
        return product(self.meaning.sized_by, len(self.solution.response))

    @property
    def not_effects(self) -> list[str]:
        """gSEM's untreated columns. The response has lost the pattern that they would explain."""
        names = self.request.design.parametric_names if self.model.regresses_response else ()
        return [n for n in names if n in self.solution.names and n not in self.request.treated]

    def inputs(
        self, *, location_only: bool, left_out: Sequence[str] = ()
    ) -> tuple[list[SmoothSpec], list[str]]:
        """The smooths and raw columns that the model reads, or that its spatial effect does."""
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
        for label, own in () if location_only else formula.terms.items():
            nodes += own if label not in left_out or model.is_projected else ()
        stages = [request.stage_of(name) for name in request.staged if model.trends or is_stage]
        for stage in [*stages, *[None] * model.regresses_response]:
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
        """`newdata` needs only the columns that are read."""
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
        """Return the engine's residuals. mgcv has Pearson's only if its fitted values are means."""
        own, family = self.solution, self.family
        if not kind.endswith("pearson") or family.fitted_are_means:
            return own.residuals(kind)
        pearson = family.pearson_residuals(own.response, own.fitted, own.prior_weights)
        return pearson if kind == "pearson" else pearson / np.sqrt(own.scale)

    def scores(self) -> FloatArray:
        """Each row's pull on η over √W: in an exponential family, its Pearson residual."""
        solution, family = self.solution, self.family
        if family.is_exponential:
            return solution.residuals("pearson")
        pull = -self.likelihood.gradient_jet(solution.linear_predictor, 0)[0]
        W = solution.working_weights
        return np.divide(pull, np.sqrt(W), out=np.zeros_like(W), where=W > 0)

    @property
    def likelihood(self) -> Likelihood:
        data = Observations(self.solution.response, self.solution.prior_weights)
        return Likelihood(self.family, data, 0)

    def group_codes(self, groups: Any) -> IntArray | None:
        if groups is None:
            return None
        rows = self.request.design.predictors
        return robust.group_codes(self.source.values_of(groups), rows, "groups")
