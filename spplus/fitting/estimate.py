"""One penalised regression: choose the smoothing parameters, and solve for the coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spplus.families import Family
from spplus.fitting.control import Control
from spplus.fitting.criteria import Criterion
from spplus.fitting.implicit import ImplicitFit
from spplus.fitting.joint import JointObjective
from spplus.fitting.likelihood import Likelihood
from spplus.fitting.lower_minimum import lower_minimum
from spplus.fitting.objective import Objective, Trial
from spplus.fitting.optimum import to_optimum
from spplus.fitting.pirls import NoFit
from spplus.fitting.search import SearchResult, least_squares_search, outer_search
from spplus.fitting.setup import Setup
from spplus.fitting.shared import SharedTrial, link_matrix
from spplus.fitting.sparse.objective import SparseObjective
from spplus.fitting.sparse.setup import SparseSetup
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.tall import TallMatrix


@dataclass(frozen=True)
class Rule:
    """How smoothing parameters are chosen: mgcv's `method`, `scale`, `gamma` and `control`.

    `tolerance` is the search's convergence tolerance, or None for the default. A search that
    `seeks_optimum` may leave mgcv's path.
    """

    method: str
    scale: float
    gamma: float
    tolerance: float | None = None
    control: Control = Control()  # noqa: RUF009  (it is frozen)
    seeks_optimum: bool = False

    def is_direct(self, family: Family) -> bool:
        """Return True for least squares by GCV or UBRE, which mgcv fits by a separate routine.

        That routine (Wood 2004) has different conventions from mgcv's others.
        """
        return family.is_least_squares and self.method == "GCV.Cp"

    def known_scale(self, family: Family) -> float | None:
        """Return the scale if it is fixed, or None if it is to be estimated."""
        if family.is_extended and self.scale > 0:
            return self.scale
        if family.scale_is_known and (
            self.scale == 0 or self.method != "GCV.Cp" or not family.scale_may_be_freed
        ):
            return 1.0
        return self.scale if self.scale > 0 else None

    def criterion_name(self, family: Family) -> str:
        """Return the criterion that the method means for a family: GCV, UBRE, REML or ML."""
        if self.method != "GCV.Cp":
            return self.method
        if family.is_extended:
            return "REML"
        return "GCV" if self.known_scale(family) is None else "UBRE"


@dataclass(frozen=True, eq=False)
class Estimate:
    """A penalised regression, fitted at the smoothing parameters that the search chose."""

    best: Trial
    fit: Any  # an ImplicitFit or a SparseFit, in the working coefficients
    search_converged: bool
    lower: Trial | None  # a trial near another, clearly lower minimum of the criterion, if any
    likelihood: Likelihood  # as given, before the family's parameters were estimated
    rule: Rule
    response: TallMatrix | None
    links: IntArray | None = None  # for each penalty, the first penalty that shares its sp

    def at_sp(self, sp: FloatArray) -> "Estimate":
        """Refit the regression with these smoothing parameters. A negative sp is estimated."""
        setup = replace(self.setup, given_sp=sp if self.links is None else sp[self.links])
        return estimate(setup, self.likelihood, self.rule, self.response, links=self.links)

    @property
    def searched(self) -> IntArray:
        """The positions of the penalties whose sp is estimated, with a shared sp counted once."""
        return self.setup.free if self.links is None else np.unique(self.links[self.setup.free])

    @property
    def link_matrix(self) -> FloatArray:
        """The matrix L that maps the searched parameters, in which a shared sp is one, to all."""
        return link_matrix(self.links, self.setup.free, self.best.parameters.size)

    @property
    def setup(self) -> Setup:
        return self.best.objective.setup

    @property
    def criterion(self) -> Criterion:
        return self.best.objective.criterion

    @property
    def coefficients(self) -> FloatArray:
        return self.fit.basis.transform @ self.fit.mode.coefficients

    @property
    def sp(self) -> FloatArray:
        return self.best.objective.sp(self.best.parameters)

    @property
    def scale(self) -> float:
        if self.criterion.known_scale or self.likelihood.family.is_least_squares:
            return self.criterion.known_scale or self.best.scale_estimate
        if self.likelihood.family.is_extended:
            return self.best.objective.scale(self.best.parameters)
        residual_df, kind = (
            max(self.criterion.n - self.best.edf, 1e-300),
            self.rule.control.scale_est,
        )
        return self.fit.likelihood.scale_estimate(self.fit.mode.eta, residual_df, kind)


def estimate(
    setup: Setup | SparseSetup,
    likelihood: Likelihood,
    rule: Rule,
    response: TallMatrix | None,
    advance: Callable[[], None] = lambda: None,
    links: IntArray | None = None,
) -> Estimate:
    """Fit a penalised regression, minimising the criterion from mgcv's starting values.

    `advance` is called at each step of the search. For `response`, see `Objective`.
    """
    objective = objective_of(setup, likelihood, rule, response)
    criterion, is_direct = objective.criterion, rule.is_direct(likelihood.family)
    start = _start(setup, likelihood, criterion, weighted=not is_direct)
    L = link_matrix(links, setup.free, start.size)
    start, result = L @ (start @ L / L.sum(axis=0)), None

    def searched(trial: Trial) -> Any:
        return trial if links is None else SharedTrial(trial, L)

    if rule.seeks_optimum and start.size and criterion.is_likelihood and isinstance(setup, Setup):
        result = to_optimum(objective, start, searched, advance)
    if result is None:
        if isinstance((first := objective.at(start)).fit, NoFit):
            raise first.fit
        result = SearchResult(first, converged=not start.size)
        if start.size and np.isfinite(first.score):
            search = least_squares_search if is_direct else outer_search
            result = search(searched(first), rule.tolerance, advance)
    best = result.best.whole
    if isinstance(best.fit, ImplicitFit) and best.fit.for_slopes:
        best.fit.for_slopes.forget()
    fit = objective.solve(best.parameters) if objective.is_spectral else best.fit
    lower = lower_minimum(best, L)
    return Estimate(best, fit, result.converged, lower, likelihood, rule, response, links)


def objective_of(
    setup: Setup | SparseSetup, likelihood: Likelihood, rule: Rule, response: TallMatrix | None
) -> Any:
    """Return the criterion of a regression, as a function of the parameters that are searched."""
    family, data = likelihood.family, likelihood.data
    criterion = Criterion(
        rule.criterion_name(family),
        data,
        int(np.count_nonzero(data.weights)) if rule.is_direct(family) else data.y.size,
        setup.basis.n_unpenalised + setup.basis.n_aliased,  # mgcv counts aliased columns too
        rule.known_scale(family),
        rule.gamma,
        n_extra=len(family.start),
    )
    if isinstance(setup, SparseSetup):
        return SparseObjective(setup, likelihood, criterion, rule.control)
    if family.is_joint:
        return JointObjective(setup, likelihood, criterion, rule.control)
    return Objective(setup, likelihood, criterion, response, rule.control)


def _start(
    setup: Setup | SparseSetup, likelihood: Likelihood, criterion: Criterion, weighted: bool
) -> FloatArray:
    """Return mgcv's starting parameters: log sp, the family's parameters, then any log scale.

    The scale starts at a tenth of the mean deviance of a model with a constant mean.
    """
    start = []
    if setup.free.size:
        start += np.log(setup.starting_sp(weighted=weighted)[setup.free]).tolist()
    start += likelihood.family.start
    if criterion.estimates_log_scale:
        y, weights = likelihood.data.y, likelihood.data.weights
        deviances = likelihood.family.unit_deviance(y, np.full_like(y, y.mean()))
        start.append(np.log(max(float(weights @ deviances) / y.size / 10, 1e-100)))
    return np.array(start)
