"""The fitting of a study's models to one replicate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import scipy

from spplus.errors import FitError, SetupError
from spplus.errors.withholding import gathered, silenced
from spplus.matrices.threads import one_blas_thread, whatever_the_threads
from spplus.models.analysis import Analysis, analyse
from spplus.results.fit import Fit
from spplus.results.trends import Trend
from spplus.study.plan import UNPENALISED, Plan
from spplus.study.region import StudyArea
from spplus.study.scenario import FAMILIES, Scenario
from spplus.study.simulation import checksum, draw

INTERVAL_LEVEL = 0.95
_BY_COV_TYPE = ("std_error", "conf_low", "conf_high", "confounding_p_value")
_TREND = Trend("x").label


@dataclass(frozen=True)
class Record:
    """The numbers from one model's fit to one replicate, or the reason why the fit failed."""

    numbers: dict[str, float]
    converged: bool = False
    warned: bool = False
    failure: str | None = None


@dataclass(frozen=True)
class Outcome:
    """The results of all models and engines on one replicate, which a worker sends back."""

    replicate: int
    checksum: float
    records: dict[str, dict[str, Record]]  # by engine, then by model
    versions: dict[str, str]  # the library versions in the worker's process


def number_names(cov_types: Sequence[str]) -> list[str]:
    """Return the names of the numbers that a study records for each fit."""
    by_type = [variable_name(name, cov_type) for cov_type in cov_types for name in _BY_COV_TYPE]
    return ["estimate", *by_type, "mse", "edf", "score"]


def variable_name(name: str, cov_type: str) -> str:
    """Return a number's name in the results, with the kind of interval appended unless "bayes"."""
    return name if cov_type == "bayes" else f"{name}_{cov_type}"


def run_replicate(plan: Plan, replicate: int) -> Outcome:
    """Simulate one replicate, and fit each of the plan's models to it in each engine."""
    # Warnings about the basis come once, from `run_study`, and not once for each replicate.
    with gathered(), whatever_the_threads():
        frame, region = draw(plan.scenario, plan.seed, replicate)
        records = {
            engine: fit_replicate(frame, plan.scenario, plan.models, engine, plan.cov_types, region)
            for engine in plan.engines
        }
    return Outcome(replicate, checksum(frame), records, _versions("mgcv" in plan.engines))


def fit_replicate(
    frame: pd.DataFrame,
    scenario: Scenario,
    models: Sequence[str],
    engine: str,
    cov_types: Sequence[str] = ("bayes",),
    region: StudyArea | None = None,
) -> dict[str, Record]:
    """Fit the models to a frame from `simulate`, and return a record for each model.

    If the frame's `region` is given, the native engine reuses the region's basis.
    """

    # The analyses start on first use, so that a fault in setting up counts as each model's failure.
    penalised = cache(lambda: analyse_replicate(frame, scenario, engine, region))
    unpenalised = cache(lambda: penalised().unpenalised())
    true_means = frame["mu"].to_numpy()

    def fit(model: str) -> Fit:
        analysis = unpenalised() if model.endswith(UNPENALISED) else penalised()
        return analysis.fit(model.removesuffix(UNPENALISED))

    def measure(fit: Fit) -> dict[str, float]:
        trials = scenario.trials if scenario.family == "binomial" else 1
        mse = float(np.sum((trials * fit.fittedvalues.to_numpy() - true_means) ** 2))
        return {**_effects(fit, cov_types), "mse": mse, "edf": fit.edf, "score": fit.score}

    with one_blas_thread():
        return {model: _attempt(model, fit, measure) for model in models}


def analyse_replicate(
    frame: pd.DataFrame, scenario: Scenario, engine: str, region: StudyArea | None
) -> Analysis:
    """Return the `Analysis` from which the models of one replicate are fitted.

    If the frame's `region` is given, the native engine reuses the region's basis.
    """
    options: dict[str, Any] = {"family": FAMILIES[scenario.family], "method": scenario.method}
    options["first_stage"] = scenario.first_stage
    env = frame.attrs if region is None else region.env
    analysis = analyse(scenario.formula, frame, env=env, engine=engine, **options)
    if region is None or engine != "native":
        return analysis
    from spplus.native.engine import NativeEngine

    request = analysis.request
    (spec,) = request.design.formula.smooths
    with gathered():
        smooths = tuple(replace(smooth, spec=spec) for smooth in region.smooths)
    return Analysis(request, engine, NativeEngine(request, smooths=smooths))


def _attempt(
    model: str, fit: Callable[[str], Fit], measure: Callable[[Fit], dict[str, float]]
) -> Record:
    """Fit and measure one model, and return a record of its numbers or of its failure."""
    with gathered() as caught, silenced():
        try:
            fitted = fit(model)
            numbers = measure(fitted)
            if not math.isfinite(numbers["estimate"] + numbers["std_error"]):
                raise FitError("The estimate or its standard error is not finite.")
        except (SetupError, MemoryError):
            raise  # a fault of the installation or of memory must not be stored as the model's
        except Exception as error:
            return Record({}, failure=f"{type(error).__name__}: {error}")
    return Record(numbers, fitted.converged, warned=bool(caught))


def _effects(fit: Fit, cov_types: Sequence[Any]) -> dict[str, float]:
    """Return the estimated effect of x, with its standard error and interval of each kind.

    The p-value of the confounding test is included, and is NaN if the model has no trend term.
    """
    numbers = {}
    for cov_type in cov_types:
        table = fit.tidy(INTERVAL_LEVEL, cov_type=cov_type)
        terms = table.index.tolist()
        # The row is read from the array, since pandas' indexing is slow beside a small fit.
        row = dict(zip(table.columns.tolist(), table.to_numpy()[terms.index("x")], strict=True))
        row["confounding_p_value"] = table.at[_TREND, "p_value"] if _TREND in terms else math.nan
        numbers["estimate"] = float(row["estimate"])
        numbers |= {variable_name(name, cov_type): float(row[name]) for name in _BY_COV_TYPE}
    return numbers


@cache
def _versions(with_r: bool) -> dict[str, str]:
    """Return the versions of spplus, numpy and scipy, and if `with_r` of R, mgcv and rpy2."""
    libraries = {"spplus": version("spplus"), "numpy": np.__version__, "scipy": scipy.__version__}
    if not with_r:
        return libraries
    from spplus.bridge import session

    return libraries | {name: text for name, text in session.versions().items() if name != "BLAS"}
