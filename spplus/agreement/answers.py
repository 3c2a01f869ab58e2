"""The numbers of a fitted model that are compared, as plain arrays."""

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from spplus.formula.design import Predictors
from spplus.matrices.arrays import FloatArray
from spplus.results.covariances import Covariance
from spplus.results.prediction import linear_predictor
from spplus.results.solution import Solution, aic_df

# One regression's numbers by quantity, then by term. A quantity of the whole regression, such as
# the deviance, has the single term "".
Answer = dict[str, dict[str, FloatArray]]

MODEL = "model"
WEIGHTS = "weights"
RESPONSE = "response"
FIRST_STAGE = "first stage: "

_PREDICTED_ROWS = 200


def stages_of(solution: Solution) -> dict[str, Solution]:
    """Return the regressions behind a model by stage, in the order in which they are fitted."""
    stages = {FIRST_STAGE + name: stage for name, stage in solution.covariate_solutions.items()}
    if solution.response_solution is not None:
        stages[RESPONSE] = solution.response_solution
    return {**stages, MODEL: solution}


def some_rows(predictors: Predictors) -> Predictors:
    """Return evenly spaced rows, on which to compare predictions when there are no new data."""
    step = math.ceil(len(predictors.offset) / _PREDICTED_ROWS)
    return predictors.take(slice(None, None, step))


def answer_of(solution: Solution, new_rows: Predictors) -> Answer:
    """Return all the numbers of one regression that are compared, by quantity and term."""
    from scipy import special

    estimates = solution.coefficients
    errors = np.sqrt((covariance := Covariance(solution.posterior, len(estimates))).diagonal())
    blocks = {block.label: block.columns for block in solution.smooths}
    n_parametric = min((columns.start for columns in blocks.values()), default=len(estimates))
    names = solution.names[:n_parametric]
    with np.errstate(invalid="ignore", divide="ignore"):
        tail = -np.abs(estimates / errors)
    df = solution.df_resid if solution.scale_estimated else None
    p_values = 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))
    tests = dict(zip(blocks, solution.smooth_tests(), strict=True))
    edf = {label: solution.edf[columns].sum() for label, columns in blocks.items()}
    # Statistics are compared as chi-squared, so an F statistic is multiplied by Ref.df.
    statistics = {
        label: test.statistic * (test.ref_df if solution.scale_estimated else 1)
        for label, test in tests.items()
    }
    rows = solution.model_matrix(new_rows)
    return as_answer(
        {
            "coefficients": dict(zip(names, estimates, strict=False)),
            "standard errors": dict(zip(names, errors, strict=False)),
            "p-values": dict(zip(names, p_values, strict=False)),
            "basis coefficients": {label: estimates[block] for label, block in blocks.items()},
            "basis standard errors": {label: errors[block] for label, block in blocks.items()},
            "edf": {**edf, "total": solution.total_edf},
            "score": solution.score,
            "sp": solution.sp,
            "theta": list(solution.family_parameters.values()) or None,
            "scale": solution.scale,
            "deviance": solution.deviance,
            "AIC": 2 * (aic_df(solution) - solution.log_likelihood),
            "reference df": {label: test.ref_df for label, test in tests.items()},
            "smooth statistics": statistics,
            "smooth p-values": {label: test.p_value for label, test in tests.items()},
            "fitted values": solution.linear_predictor,
            "predictions": rows @ estimates,
            "prediction errors": np.sqrt(covariance.of_rows(rows)),
        }
    )


def as_answer(numbers: Mapping[str, Any]) -> Answer:
    """Convert numbers by quantity to an `Answer`, leaving out any quantity that is None.

    Each quantity is a number, an array, or a mapping of numbers or arrays by term.
    """
    answer = {}
    for quantity, values in numbers.items():
        if values is not None:
            by_term = values if isinstance(values, Mapping | pd.Series) else {"": values}
            answer[quantity] = {
                str(term): np.atleast_1d(np.asarray(value, dtype=float))
                for term, value in by_term.items()
            }
    return answer


def fitted_errors(solution: Solution, predictors: Predictors) -> FloatArray:
    """Return the standard error of the linear predictor in every row."""
    covariance = Covariance(solution.posterior, len(solution.names))
    return np.sqrt(cast(FloatArray, linear_predictor(solution, predictors, covariance).variances))
