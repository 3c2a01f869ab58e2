"""The one way in which the layers above see inside a `Fit`. It is not public."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.errors.refusals import refuse
from spplus.families import Family, Observations
from spplus.families.latent import Latent
from spplus.fitting.likelihood import Likelihood
from spplus.fitting.posterior import Lack
from spplus.formula.arguments import RowValues
from spplus.formula.design import Predictors
from spplus.formula.recipe import smooth_variables, term_variables
from spplus.formula.signatures import operand_names
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.threads import one_blas_thread
from spplus.request.meaning import Meaning, product
from spplus.request.model_table import FIRST_STAGE, Model
from spplus.request.new_rows import check_new_rows
from spplus.request.request import Request
from spplus.results import robust
from spplus.results.covariances import Covariance
from spplus.results.places import Places
from spplus.results.rows import Source
from spplus.results.solution import Solution

CovType = Literal[
    "bayes", "frequentist", "unconditional", "sandwich", "robust", "cluster", "spatial"
]
CLUSTERED = ("cluster", "spatial")
# A fit's last blocks and clustered scores, since each table and plot of a report asks again.
_LAST: WeakKeyDictionary[Solution, dict[str, tuple[Any, Any]]] = WeakKeyDictionary()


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
        """The engine's, but mgcv has no Pearson residuals for a `Latent` family."""
        own, family = self.solution, self.family
        if not kind.endswith("pearson") or not isinstance(family, Latent):
            return own.residuals(kind)
        pearson = family.pearson_residuals(own.response, own.fitted, own.prior_weights)
        return pearson if kind == "pearson" else pearson / np.sqrt(own.scale)

    def scores(self) -> FloatArray:
        """Each row's pull on η over √W: in an exponential family, its Pearson residual."""
        solution, family = self.solution, self.family
        if family.is_exponential:
            return solution.residuals("pearson")
        pull = -self._likelihood.gradient_jet(solution.linear_predictor, 0)[0]
        W = solution.working_weights
        return np.divide(pull, np.sqrt(W), out=np.zeros_like(W), where=W > 0)

    def covariance(self, cov_type: str = "bayes", groups: Any = None) -> Covariance:
        codes = self.clusters(cov_type, groups)
        solution, rows = self.solution, self.request.design.predictors
        weights = solution.prior_weights
        if cov_type == "sandwich" and (weights[weights > 0] != 1).any():
            refuse(
                "sandwich_weights",
                'cov_type="sandwich" leaves out prior weights and binomial trials, so its '
                'standard errors can be wrong many times over. Use cov_type="robust".',
                self.request.allow,
            )
        if cov_type == "unconditional" and Lack.UNCONDITIONAL in solution.posterior.lacks:
            raise InputError(Lack.UNCONDITIONAL.value)
        with one_blas_thread():
            if codes is not None:
                robust.check_clusters(codes[weights > 0])
            if cov_type in solution.posterior.kinds:
                scores = None
            elif cov_type == "sandwich":
                pulls = self._likelihood.sandwich_scores(solution.linear_predictor)
                scores = robust.sandwich_scores(solution, rows, pulls)
            elif self._counts_trend:
                scores = robust.residual_scores(solution, rows, self.scores(), codes)
            elif codes is None:
                scores = robust.row_scores(solution, rows, self.scores(), self.copies)
            else:
                scores = self._remembered(
                    "scores",
                    codes,
                    lambda: robust.group_scores(solution, rows, self.scores(), codes),
                )
        return Covariance(solution.posterior, len(solution.names), cov_type, scores)

    @property
    def _counts_trend(self) -> bool:
        """Whether the errors count the response's trend, as gSEM's do from 0.4.0 on."""
        own = self.solution
        spent = len(own.response) - own.total_edf - own.df_resid
        return own.response_solution is not None and spent > own.response_solution.total_edf / 2

    @property
    def _likelihood(self) -> Likelihood:
        data = Observations(self.solution.response, self.solution.prior_weights)
        return Likelihood(self.family, data, 0)

    def clusters(self, cov_type: str, groups: Any = None) -> IntArray | None:
        """Each row's group or block of the map, numbered from 0, if the covariance has any."""
        checks.choice(cov_type, "cov_type", get_args(CovType))
        if cov_type != "spatial" and (cov_type == "cluster") != (groups is not None):
            raise InputError(
                "cov_type='cluster' and `groups`, with a label for each row, go together. "
                "Give both or neither, or use cov_type='spatial'."
            )
        if cov_type != "spatial":
            return self.group_codes(groups)
        count = checks.whole_number(groups, "groups", 2) if isinstance(groups, Real) else None
        weights, whole = self.solution.prior_weights, None if count else self.group_codes(groups)
        used, codes = np.flatnonzero(weights), np.zeros(len(weights), dtype=int)
        # Where the scale is estimated, only trials have a unit, and repeats may be rescaled.
        is_free = self.solution.scale_estimated and self.meaning.event is None
        counts = self.sizes if self.solution.scale_estimated else self.counts
        observations = 0 if is_free else counts.sum()
        codes[used] = self._remembered(
            "blocks",
            count or whole,
            lambda: Places.of(self.request).blocks(used, count, whole, observations),
        )
        return codes

    def _remembered(self, name: str, given: Any, compute: Callable[[], Any]) -> Any:
        last = _LAST.setdefault(self.solution, {})
        if (known := last.get(name)) is None or not np.array_equal(known[0], given):
            last[name] = known = given, compute()
        return known[1]

    def group_codes(self, groups: Any) -> IntArray | None:
        if groups is None:
            return None
        rows = self.request.design.predictors
        return robust.group_codes(self.source.values_of(groups), rows, "groups")

    def test_df(self, cov_type: str = "bayes", groups: Any = None) -> float:
        """Of the t distribution for tests and intervals. A clustered variance rests on G sums."""
        df = self.solution.df_resid if self.solution.scale_estimated else math.inf
        if (codes := self.clusters(cov_type, groups)) is None:
            return df
        return min(df, len(pd.unique(codes[self.solution.prior_weights > 0])) - 1)
