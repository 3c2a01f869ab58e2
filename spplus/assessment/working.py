"""A fit as the weighted linear regression that it ends in, which makes every check cheap.

With Z = W^½ X and A = (Z'Z + S)⁻¹, the working response z has residuals e = Mz, for M = I − ZAZ'.
All vectors here are scaled by W^½, so that under the model their noise is even.
"""

from typing import Any

import numpy as np
from scipy import special

from spplus.assessment.targets import targets_of
from spplus.matrices.arrays import FloatArray
from spplus.native.solution import NativeSolution
from spplus.results import robust
from spplus.results.fit import Fit, internals
from spplus.results.solution import Solution

_NEGLIGIBLE = 1e-8  # of a column's sum of squares


class WorkingModel:
    def __init__(self, fit: Fit, groups: Any = None) -> None:
        inner = internals(fit)
        self.fit, self.request, self.solution = fit, inner.request, inner.solution
        design, solution = self.request.design, self.solution
        self.targets = targets_of(self.request)
        self._contrasts = {name: target.contrast(fit) for name, target in self.targets.items()}
        self.root, self.scale = np.sqrt(solution.working_weights), solution.scale
        if isinstance(solution, NativeSolution):
            self._X = solution.columns.X
        else:
            self._X = solution.model_matrix(design.predictors)
        self.leverage = solution.working_weights * solution.posterior.quadratic_forms(self._X)
        eta, family = solution.linear_predictor, inner.family
        self.e = inner.scores() * (np.sign(family.link.slope(eta)) if family.is_exponential else 1)
        self.z = self.root * (eta - design.predictors.offset - design.extra_offset) + self.e
        self.left_out = robust.left_out(self.leverage, self.e, self.scale)
        self.errors = self.left_out * np.sqrt(np.maximum(1 - self.leverage, 0))  # of variance σ²
        self.groups = None
        self.robust: dict[str, Any] = {"cov_type": "robust"}  # for other fits to the same rows
        if groups is not None:
            labels = inner.source.values_of(groups)
            self.groups = robust.group_codes(labels, design.predictors, "groups")
            self.robust = {"cov_type": "cluster", "groups": labels}

    def covariate(self, name: str) -> FloatArray:
        """A target's raw values, which for a curve are those of its variable."""
        design, target = self.request.design, self.targets[name]
        if target.variable is None or target.smooth is not None:
            return design.column(target.stages[0])
        return design.predictors.table[target.variable].to_numpy()

    def stages(self, name: str) -> list[Solution]:
        return [self.solution.covariate_solutions[own] for own in self.targets[name].stages]

    def residual(self, name: str) -> FloatArray:
        """What location leaves of a covariate, or of a spline's fitted curve."""
        left = np.column_stack([stage.residuals("response") for stage in self.stages(name)])
        names = self.targets[name].stages
        return left @ self.fit.params[list(names)].to_numpy() if len(names) > 1 else left[:, 0]

    def estimate(self, name: str) -> float:
        return float(self._contrasts[name] @ self.solution.coefficients)

    def model_variance(self, name: str) -> float:
        """The Bayesian one."""
        return self.solution.posterior.covariance(
            "bayes", self._contrasts[name][:, np.newaxis]
        ).item()

    def influence(self, name: str) -> FloatArray:
        """The vector a for which this effect is a'z."""
        return self._times_ZA(self._contrasts[name][:, np.newaxis]).ravel()

    def _times_ZA(self, columns: FloatArray) -> FloatArray:
        return self.root[:, np.newaxis] * (self._X @ self.solution.posterior.solve(columns))

    def variance(self, influence: FloatArray, errors: FloatArray) -> FloatArray:
        """Of influence'z, where these residuals stand for each row's noise, or each group's."""
        shifts = influence.reshape(len(errors), -1) * errors[:, np.newaxis]
        if self.groups is not None:
            shifts = np.column_stack([np.bincount(self.groups, own) for own in shifts.T])
        return shifts.T @ shifts

    def test_of_added(self, columns: FloatArray) -> float:
        """The p-value of a robust score test that the model needs none of these raw columns, C.

        The score is C'e. Its variance is that from the noise, C'M diag(e²) MC, and that from the
        smooths' prior, σ² C'(M − M²)C.
        """
        C = _of_unit_length(self.root[:, np.newaxis] * columns)
        MC = C - self._times_ZA((C.T * self.root @ self._X).T)
        information = C.T @ MC
        values, axes = np.linalg.eigh(information)
        if not (new := axes[:, values > _NEGLIGIBLE]).size:
            return 1.0
        V = self.variance(MC, self.errors) + self.scale * (information - MC.T @ MC)
        score = new.T @ C.T @ self.e
        chi_squared = score @ np.linalg.lstsq(new.T @ V @ new, score, rcond=None)[0]
        return float(special.chdtrc(len(score), chi_squared))


def _of_unit_length(columns: FloatArray) -> FloatArray:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
