"""The one way in which the layers above see inside a `Fit`. It is not public."""

import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from spplus import checks
from spplus.arrays import FloatArray
from spplus.errors import InputError
from spplus.families import Family, Observations
from spplus.fitting.likelihood import Likelihood
from spplus.model_table import Model
from spplus.parallel import one_blas_thread
from spplus.request.request import Request
from spplus.results import robust
from spplus.results.rows import Source
from spplus.results.solution import Solution

CovType = Literal["bayes", "frequentist", "unconditional", "sandwich", "robust", "cluster"]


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

    def scores(self) -> FloatArray:
        """Each row's pull on η over √W: in an exponential family, its Pearson residual."""
        solution, family = self.solution, self.family
        if family.is_exponential:
            return solution.residuals("pearson")
        likelihood = Likelihood(family, Observations(solution.response, solution.prior_weights), 0)
        pull, W = (
            -likelihood.gradient_jet(solution.linear_predictor, 0)[0],
            solution.working_weights,
        )
        return np.divide(pull, np.sqrt(W), out=np.zeros_like(W), where=W > 0)

    def covariance(self, cov_type: str, groups: Any = None) -> FloatArray:
        checks.choice(cov_type, "cov_type", get_args(CovType))
        if (cov_type == "cluster") != (groups is not None):
            raise InputError(
                "cov_type='cluster' and `groups`, with a label for each row, go together. "
                "Give both or neither."
            )
        solution, rows = self.solution, self.request.design.predictors
        with one_blas_thread():
            if cov_type == "robust":
                return robust.robust_covariance(solution, rows, self.scores())
            if cov_type == "cluster":
                return robust.cluster_covariance(
                    solution, rows, self.scores(), self.source.values_of(groups)
                )
            return solution.covariance(cov_type)

    def test_df(self, groups: Any = None) -> float:
        """Of the t distribution for tests and intervals. A clustered variance rests on G sums."""
        df = self.solution.df_resid if self.solution.scale_estimated else math.inf
        if groups is None:
            return df
        rows = self.request.design.predictors
        labels = robust.on_complete_rows(self.source.values_of(groups), rows, "groups")
        return min(df, len(pd.unique(labels[self.solution.prior_weights > 0])) - 1)
