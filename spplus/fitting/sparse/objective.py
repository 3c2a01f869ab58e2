"""The criterion of a sparse model, with its derivatives from central differences.

Exact second derivatives would need a whole dense inverse. With `_STEP` the differences are right to
about six digits, so the search takes the same path as with the dense solver.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from spplus.families import Family
from spplus.fitting.control import Control
from spplus.fitting.criteria import Criterion
from spplus.fitting.likelihood import Likelihood
from spplus.fitting.objective import Objective, Trial
from spplus.fitting.pirls import Cholesky, Mode, cold_starts, factor_if_definite, pirls
from spplus.fitting.sparse.bordered import Bordered, BorderedFactor
from spplus.fitting.sparse.setup import SparseBasis, SparseSetup
from spplus.fitting.taylor import Number, Taylor
from spplus.matrices.arrays import BoolArray, FloatArray

_STEP = 1e-3
# If a coefficient is determined only by weights below this, rounding swamps the differences.
_LEAST_WEIGHT = 1e-7


class SparseObjective(Objective):
    setup: Any  # a SparseSetup
    is_spectral = False

    def __init__(
        self, setup: SparseSetup, likelihood: Likelihood, criterion: Criterion, control: Control
    ) -> None:
        self.setup, self.likelihood = setup, likelihood
        self.criterion, self.control = criterion, control

    def solve(self, parameters: FloatArray, near: Trial | None = None) -> Any:
        without_scale = parameters[: self.setup.free.size + self.criterion.n_extra]
        return self.fit_at(without_scale, None if near is None else near.fit)

    def fit_at(self, parameters: FloatArray, near: Any) -> "SparseFit":
        """Fit the coefficients at these parameters, starting from the fit `near` if there is one.

        The parameters do not include the scale, on which the coefficients do not depend.
        """
        X, likelihood, sp = self.setup.basis.X, self.likelihood, self.sp(parameters)
        S = sum(sp[j] * S_j for j, S_j in self.setup.basis.penalties.items())
        if self.criterion.n_extra:
            family = likelihood.family.at(parameters[self.setup.free.size :])
            likelihood = replace(likelihood, family=family)
        if likelihood.family.is_least_squares:
            mode = self._least_squares(S)
        elif isinstance(near, SparseFit):
            b, change = near.mode.coefficients, parameters - near.parameters
            # After so small a change, the old fit's factor is good enough for every step.
            if np.abs(change).max() < 10 * _STEP:
                starts, old_factor = [b], near.mode.hessian
            else:
                starts, old_factor = [b + near.coefficient_slopes @ change, b], None
            mode = pirls(
                X, likelihood, S, starts, old_factor, self.control.maxit, near.mode.runaway
            )
        else:
            first_factor = (self._gram + S).factorised()
            mode = pirls(
                X,
                likelihood,
                S,
                cold_starts(X, likelihood, first_factor),
                first_factor,
                self.control.maxit,
            )
        return SparseFit(self, parameters, likelihood, S, mode)

    def _least_squares(self, S: sparse.csr_array) -> Mode:
        X, likelihood, hessian = self.setup.basis.X, self.likelihood, (self._gram + S).factorised()
        b, eta = np.zeros(S.shape[0]), likelihood.offset + np.zeros_like(likelihood.data.y)
        for _ in range(2):  # the second step wins back the digits that forming X'X lost
            residuals = likelihood.data.weights * (likelihood.data.y - eta)
            b = b + hessian.solve(X.transposed_times(residuals) - S @ b)
            eta = X.times(b) + likelihood.offset
        deviance = likelihood.deviance(eta)
        return Mode(b, eta, deviance, deviance + float(b @ S @ b), self._gram, hessian, True, None)

    @cached_property
    def _gram(self) -> Bordered:
        return self.setup.basis.X.gram(self.setup.weights)


@dataclass(frozen=True, eq=False)
class SparseFit:
    """A sparse fit at given sp, which gives the criteria its summaries and their derivatives."""

    objective: SparseObjective
    parameters: FloatArray
    likelihood: Likelihood
    S: sparse.csr_array
    mode: Mode

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def basis(self) -> SparseBasis:
        return self.objective.setup.basis

    @property
    def n_extra(self) -> int:
        return self.objective.criterion.n_extra

    # The summaries. Each criterion uses two of them, which are differenced together.

    def deviance(self, derivatives: bool) -> Number:
        return self._taylor(0) if derivatives else self.mode.deviance

    def edf(self, derivatives: bool) -> Number:
        return self._taylor(1) if derivatives else self._edf

    def penalised_deviance(self, derivatives: bool) -> Number:
        return self._taylor(0) if derivatives else self.mode.penalised_deviance

    def log_det_ratio(self, restricted: bool, derivatives: bool) -> Number:
        if derivatives:
            return self._taylor(1)
        hessian, K = self.mode.hessian, self.basis.unpenalised
        if self._has_vanished.any():
            gram = self._gram(self.likelihood.gradient_jet(self.mode.eta, 1)[1])
            hessian = factor_if_definite(gram + self.S) or hessian
        if restricted:
            constant = self.objective.setup.dense.basis.log_det
        else:  # the determinant over the space where K'b = 0
            constant = Cholesky.of(K.T @ hessian.solve(K)).log_det()
        return hessian.log_det() + constant - self._penalty_log_det()

    def scale_estimate(self, n: int) -> float:
        return self.likelihood.scale_estimate(self.mode.eta, max(n - self._edf, 1e-300))

    @property
    def coefficient_slopes(self) -> FloatArray:
        return self._differences[0][2:]

    @cached_property
    def fisher(self) -> tuple[Bordered, BorderedFactor]:
        """X'WX with Fisher's weights, and the factor of X'WX + S."""
        if self.likelihood.is_canonical and not self._has_vanished.any():
            return self.mode.gram, self.mode.hessian
        gram = self._gram(self.likelihood.fisher_weights(self.mode.eta))
        return gram, (gram + self.S).factorised()

    def _gram(self, weights: FloatArray) -> Bordered:
        """Return X'WX, with a floor under the weights of rows whose mean has run to its limit."""
        is_lost = self._has_vanished & (abs(weights) < _LEAST_WEIGHT)
        return self.basis.X.gram(np.where(is_lost, _LEAST_WEIGHT, weights))

    @cached_property
    def _has_vanished(self) -> BoolArray:
        """For each row, True if its mean has run to its limit, as on an island with no cases."""
        family, used = self.likelihood.family, self.likelihood.data.weights > 0
        return family.can_separate & used & (abs(family.link.slope(self.mode.eta)) < _LEAST_WEIGHT)

    @cached_property
    def _edf(self) -> float:
        gram, factor = self.fisher
        return factor.trace(gram)

    def _penalty_log_det(self) -> float:
        setup = self.objective.setup
        sp = self.objective.sp(self.parameters)[setup.is_sparse]
        dense = slice(self.basis.n_unpenalised, self.basis.X.D.shape[1])
        of_dense = Cholesky.of(self.S[dense, dense].toarray()).log_det()
        return of_dense + setup.part.log_det + float(np.log(sp)[setup.part.term_of].sum())

    def _numbers(self) -> Any:
        """Return one vector that holds the criterion's two summaries, and then the coefficients.

        The summaries are the penalised deviance and the log determinant ratio for REML and ML, and
        otherwise the deviance and the edf.
        """
        criterion = self.objective.criterion
        if criterion.is_likelihood:
            pair = self.mode.penalised_deviance, self.log_det_ratio(criterion.name == "REML", False)
        else:
            pair = self.mode.deviance, self._edf
        return np.concatenate([np.array(pair), self.mode.coefficients])

    @cached_property
    def _differences(self) -> tuple[FloatArray, FloatArray]:
        """The gradients of all the `_numbers`, and the Hessians of the two summaries."""
        return central_differences(
            lambda step: self.objective.fit_at(self.parameters + step, self)._numbers(),
            self._numbers(),
            self.parameters.size,
        )

    def _taylor(self, which: int) -> Taylor:
        """Return the criterion's first (0) or second (1) summary, with its derivatives."""
        gradients, hessians = self._differences
        return Taylor(self._numbers()[which], gradients[which], hessians[which])


def central_differences(
    f: Callable[[FloatArray], FloatArray], at_zero: FloatArray, size: int
) -> tuple[FloatArray, FloatArray]:
    """Return the gradient at 0 of each of f's values, and the Hessians of its first two values."""
    steps = _STEP * np.eye(size)
    gradients, hessians = np.empty((len(at_zero), size)), np.empty((2, size, size))
    for j, step in enumerate(steps):
        up, down = f(step), f(-step)
        gradients[:, j] = (up - down) / (2 * _STEP)
        hessians[:, j, j] = (up + down - 2 * at_zero)[:2] / _STEP**2
    for j, k in combinations(range(size), 2):
        along_both = (f(steps[j] + steps[k]) + f(-steps[j] - steps[k]) - 2 * at_zero)[:2] / _STEP**2
        hessians[:, j, k] = hessians[:, k, j] = (
            along_both - hessians[:, j, j] - hessians[:, k, k]
        ) / 2
    return gradients, hessians
