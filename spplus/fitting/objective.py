"""The criterion as a function of log sp, the family's parameters and log scale, in that order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spplus.families import Observations
from spplus.fitting.control import Control
from spplus.fitting.criteria import Criterion, Summaries
from spplus.fitting.implicit import ForSlopes, ImplicitFit
from spplus.fitting.likelihood import Likelihood
from spplus.fitting.penalties import Penalty
from spplus.fitting.pirls import (
    Cholesky,
    NoFit,
    cold_starts,
    factor_if_definite,
    least_squares,
    pirls,
)
from spplus.fitting.setup import Setup
from spplus.fitting.spectral import SpectralFit
from spplus.fitting.taylor import Taylor
from spplus.matrices.arrays import FloatArray
from spplus.matrices.tall import TallMatrix

_LARGEST_PARAMETER = 300.0  # beyond this, products of exponentials overflow


class Objective:
    """The function that a search minimises: it fits the model at any parameters and scores it.

    In least squares, `response` is y less the offset, held as a combination of the same columns as
    X. For any other model it is None.
    """

    enough = 0.0  # for rough fits: see `pirls`

    def __init__(
        self,
        setup: Setup,
        likelihood: Likelihood,
        criterion: Criterion,
        response: TallMatrix | None,
        control: Control,
    ) -> None:
        self.setup, self.criterion, self.control = setup, criterion, control
        if response is None:
            self.X = setup.X.mixed(setup.basis.transform).multiplied_out()
            self.likelihood = likelihood
        else:
            # The rows of the root of X'WX stand in for the data, so no trial's cost grows with n.
            y = response.root(setup.weights)[:, 0]
            self.X = TallMatrix((setup.basis.root,))
            self.likelihood = Likelihood(likelihood.family, Observations(y, np.ones_like(y)), 0.0)
        self.is_spectral = response is not None and setup.given_sp.size == setup.free.size == 1

    def sp(self, parameters: FloatArray) -> FloatArray:
        """Return the smoothing parameters of all penalties, fixed and free, at these parameters."""
        sp = self.setup.fixed_sp.copy()
        sp[self.setup.free] = np.exp(parameters[: self.setup.free.size])
        return sp

    def scale(self, parameters: FloatArray) -> float:
        if self.criterion.estimates_log_scale:
            return float(np.exp(parameters[-1]))
        return self.criterion.known_scale or 1.0

    def at(self, parameters: FloatArray, near: "Trial | None" = None) -> "Trial":
        """Return the `Trial` at these parameters. Its fit may start from the trial `near`."""
        if not np.all(np.abs(parameters) < _LARGEST_PARAMETER):
            return Trial(self, parameters, NoFit("a smoothing parameter left the range of numbers"))
        if self.is_spectral:
            family, sp = self.likelihood.family, float(np.exp(parameters[0]))
            fit = SpectralFit(family, self.setup.spectrum, self._components, sp)
            return Trial(self, parameters, fit)
        try:
            return Trial(self, parameters, self.solve(parameters, near))
        except NoFit as failure:
            return Trial(self, parameters, failure)

    def penalties_at(self, parameters: FloatArray) -> tuple[dict[int, Penalty], FloatArray]:
        """Return each penalty times its sp, by position, and the matrix of their sum."""
        sp, S = self.sp(parameters), np.zeros_like(self.setup.working_gram)
        penalties = {j: penalty.scaled(sp[j]) for j, penalty in self.setup.basis.penalties.items()}
        for penalty in penalties.values():
            penalty.add_to(S)
        return penalties, S

    def likelihood_at(self, parameters: FloatArray) -> Likelihood:
        """Return the likelihood with the family's parameters at these values."""
        if not (n_extra := self.criterion.n_extra):
            return self.likelihood
        family = self.likelihood.family.at(parameters[self.setup.free.size :][:n_extra])
        return replace(self.likelihood, family=family)

    def solve(self, parameters: FloatArray, near: "Trial | None" = None) -> ImplicitFit:
        """Fit the coefficients at these parameters, starting from the trial `near` if given."""
        setup, likelihood, maxit = self.setup, self.likelihood_at(parameters), self.control.maxit
        penalties, S = self.penalties_at(parameters)
        if likelihood.family.is_least_squares:
            gram = setup.working_gram
            hessian = Cholesky.of(gram + S) if penalties else Cholesky(np.eye(len(S), order="F"))
            mode = least_squares(self.X, likelihood, S, gram, hessian)
        elif near is not None and isinstance(near.fit, ImplicitFit):
            b, slopes = near.fit.mode.coefficients, near.fit.coefficient_slopes
            predicted = b + slopes @ (parameters - near.parameters)[: slopes.shape[1]]
            old_factor, runaway = factor_if_definite(near.fit.mode.gram + S), near.fit.mode.runaway
            starts = [b] if np.array_equal(predicted, b) else [predicted, b]
            mode = pirls(self.X, likelihood, S, starts, old_factor, maxit, runaway, self.enough)
        else:
            first_factor = Cholesky.of(setup.working_gram + S)
            starts = cold_starts(self.X, likelihood, first_factor)
            mode = pirls(self.X, likelihood, S, starts, first_factor, maxit, enough=self.enough)
        free, n_extra = setup.free.tolist(), self.criterion.n_extra
        return ImplicitFit(
            self.X, likelihood, setup.basis, penalties, S, free, n_extra, mode, self._for_slopes
        )

    @cached_property
    def _for_slopes(self) -> ForSlopes:
        return ForSlopes(self.X, self.setup.working_gram)

    @cached_property
    def _components(self) -> FloatArray:
        """The response on the eigenvectors of the spectrum, which every `SpectralFit` needs."""
        return self.setup.spectrum.components(self.likelihood.data.y)


@dataclass(frozen=True, eq=False)
class Trial:
    """The criterion at one value of the parameters. The score is infinite if no fit exists."""

    objective: Objective
    parameters: FloatArray
    fit: Summaries | NoFit

    @cached_property
    def score(self) -> float:
        try:
            score = self._criterion(derivatives=False)
        except (NoFit, ZeroDivisionError, OverflowError):
            return np.inf
        assert not isinstance(score, Taylor)
        return np.inf if np.isnan(score) else float(score)

    @cached_property
    def taylor(self) -> Taylor:
        """The score with its gradient and Hessian in the parameters."""
        taylor = self._criterion(derivatives=True)
        assert isinstance(taylor, Taylor)
        if isinstance(self.fit, ImplicitFit):
            self.fit.forget_rows()
        return taylor

    @cached_property
    def edf(self) -> float:
        edf = self._fit().edf(False)
        assert not isinstance(edf, Taylor)
        return edf

    @cached_property
    def scale_estimate(self) -> float:
        if self.objective.likelihood.family.is_extended:
            return self.objective.scale(self.parameters)
        return self._fit().scale_estimate(self.objective.criterion.n)

    @cached_property
    def score_size(self) -> float:
        """The size against which a change in the score is judged to be large or small."""
        criterion = self.objective.criterion
        scale = max(self.scale_estimate, float(np.finfo(float).tiny))
        return abs(self.score) + (abs(float(np.log(scale))) if criterion.is_likelihood else scale)

    @property
    def whole(self) -> "Trial":
        """The trial in all its parameters. A `SharedTrial` has fewer."""
        return self

    def moved(self, step: FloatArray) -> "Trial":
        """Return the trial at these parameters plus `step`."""
        return self.objective.at(self.parameters + step, near=self)

    def _fit(self) -> Summaries:
        """Return the fit, or raise the `NoFit` error that stands in its place."""
        if isinstance(self.fit, NoFit):
            raise self.fit
        return self.fit

    def _criterion(self, derivatives: bool) -> Taylor | float:
        scale = self.objective.scale(self.parameters)
        return self.objective.criterion(self._fit(), scale, derivatives)
