"""Penalised iteratively reweighted least squares: minimise D(b) + b'Sb for a given S."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import blas, lapack

from spplus.families.links import EDGE
from spplus.fitting.likelihood import Likelihood
from spplus.matrices.arrays import FloatArray
from spplus.matrices.tall import TallMatrix

# A larger `maxit` raises this limit. A smaller one does not lower it, since many of our steps are
# cheap and go only part of the way.
_MOST_STEPS = 200
_MOST_HALVINGS = 40
# A step's gain is the fall that it promises in the penalised deviance. These limits on the gain are
# relative to that deviance.
_CONVERGED = 1e-23  # the error in GCV is about its square root, and the search compares at 1e-11
_NEGLIGIBLE = 1e-10  # too small for a comparison of deviances to confirm
# Forming X'WX costs some twenty steps, so an old X'WX is reused while gains shrink at this rate.
_FAST_ENOUGH = 0.1
# With many rows, memory and the likelihood dominate a step's cost, and X'WX costs only a few steps.
_MANY_ROWS, _FAST_ENOUGH_IF_MANY = 10_000, 0.003
_CONVERGED_IF_MANY = 1e-18  # the error in GCV also has the factor √(edf / n)


class NoFit(Exception):
    """No coefficients give possible means, or the equations for them are singular."""


class Columns(Protocol):
    """A model matrix X, dense or partly sparse."""

    def times(self, b: FloatArray, /) -> FloatArray: ...
    def transposed_times(self, values: FloatArray) -> FloatArray: ...
    def gram(self, weights: FloatArray) -> Any: ...


class Factor(Protocol):
    """A factorisation of a positive definite matrix, which gives solves and the log determinant."""

    def solve(self, right: FloatArray) -> FloatArray: ...
    def log_det(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Cholesky:
    """The Cholesky factor of a positive definite matrix A: the upper triangular R with R'R = A."""

    upper: FloatArray

    @classmethod
    def of(cls, matrix: FloatArray) -> "Cholesky":
        """Factorise a matrix, or raise `NoFit` if it is not positive definite."""
        upper, failed = lapack.dpotrf(matrix.T)
        if failed or not np.isfinite(np.diag(upper)).all():
            raise NoFit("the penalised information matrix is singular")
        return cls(upper)

    def solve(self, right: FloatArray) -> FloatArray:
        if right.ndim == 1 and right.size:  # a third of the time that LAPACK's routine takes
            return blas.dtrsv(self.upper, blas.dtrsv(self.upper, right, trans=1))
        return lapack.dpotrs(self.upper, right)[0] if right.size else right

    def inverse_root(self) -> FloatArray:
        """Return R⁻¹, whose product with its transpose is A⁻¹."""
        return lapack.dtrtri(self.upper)[0] if self.upper.size else self.upper

    def inverse(self) -> FloatArray:
        root = self.inverse_root()
        return root @ root.T

    def log_det(self) -> float:
        return 2 * float(np.log(np.diag(self.upper)).sum())


@dataclass(frozen=True, eq=False)
class Mode:
    """The coefficients that minimise the penalised deviance, with the state of the fit there."""

    coefficients: FloatArray
    eta: FloatArray
    deviance: float
    penalised_deviance: float
    gram: Any  # X'WX, with Newton's weights: an array, or `Bordered`
    hessian: Any  # the factor of X'WX + S
    converged: bool
    runaway: (
        FloatArray | None
    )  # a direction in which the fit improves without end, as in separation


def cold_starts(X: Columns, likelihood: Likelihood, factor: Factor) -> list[FloatArray]:
    """Return candidate starting coefficients for PIRLS, when there is no earlier fit to use.

    The first is one least squares step from μ ≈ y. In case that gives impossible means, the others
    aim at a constant mean, with and without allowing for the offset. `factor` is the factor of
    X'WX + S with the starting weights.
    """
    family, data = likelihood.family, likelihood.data
    eta = family.link(family.starting_mean(data))
    weights = likelihood.starting_weights()
    pseudodata = weights * (eta - likelihood.offset) - likelihood.gradient_jet(eta, 0)[0]
    level = family.link(np.average(family.starting_mean(data), weights=data.weights, keepdims=True))
    if not family.is_exponential:  # from a mean that an outlier has dragged off, steps are tiny
        level = np.median(eta, keepdims=True)
    targets = (pseudodata, weights * (level - likelihood.offset), weights * level)
    return [factor.solve(X.transposed_times(target)) for target in targets]


def least_squares(
    X: TallMatrix, likelihood: Likelihood, S: FloatArray, gram: FloatArray, hessian: Cholesky
) -> Mode:
    """Solve penalised least squares with unit weights, where X'X (`gram`) never changes."""
    y = likelihood.data.y
    b = hessian.solve(X.transposed_times(y))
    # A second step wins back the digits that forming X'X lost.
    b = b + hessian.solve(X.transposed_times(y - X.times(b)) - S @ b)
    fitted = X.times(b)
    deviance = float((y - fitted) @ (y - fitted))
    return Mode(b, fitted, deviance, deviance + float(b @ S @ b), gram, hessian, True, None)


def pirls(
    X: Columns,
    likelihood: Likelihood,
    S: Any,
    starts: list[FloatArray],
    hessian: Factor | None = None,
    maxit: int = 200,
    old_runaway: FloatArray | None = None,
    enough: float = 0,
) -> Mode:
    """Minimise the penalised deviance by Newton's method with step halving, and return the `Mode`.

    The iteration begins at the best of `starts`. `hessian` is an earlier factor of X'WX + S, which
    is reused while it gives fast progress. `old_runaway` is the `runaway` of the fit that gave the
    starts. A rough fit stops at a gain of `enough`, as a share of the penalised deviance.
    """

    def objective(b: FloatArray, eta: FloatArray) -> float:
        return likelihood.deviance(eta) + float(b @ S @ b)

    trials = ((b, X.times(b) + likelihood.offset) for b in starts)
    value, b, eta = min(((objective(b, eta), b, eta) for b, eta in trials), key=lambda t: t[0])
    if not np.isfinite(value):
        raise NoFit("no starting coefficients give means inside the family's range")
    # Gains are judged against the deviance plus this floor, since the deviance may fall to zero
    # or, where it is really −2 log f, pass through zero.
    floor = 1e-6 * value if likelihood.family.has_true_deviance else len(eta)

    has_many_rows = isinstance(X, TallMatrix) and len(eta) >= _MANY_ROWS
    fast_enough = _FAST_ENOUGH_IF_MANY if has_many_rows and not enough else _FAST_ENOUGH
    small_enough = _CONVERGED_IF_MANY if has_many_rows else _CONVERGED
    last_gain, was_newton, converged, runaway = np.inf, False, False, None
    for _ in range(_MOST_STEPS * max(maxit, 200) // 200):
        descent = -X.transposed_times(likelihood.gradient_jet(eta, 0)[0]) - S @ b
        is_newton, step = False, None if hessian is None else hessian.solve(descent)
        if step is None or descent @ step > fast_enough * last_gain:
            hessian, is_newton = _curvature(X, likelihood, S, eta)[1], True
            step = hessian.solve(descent)
        gain = float(descent @ step)
        if enough and gain < enough * (abs(value) + floor):
            converged = True
            break
        eta_step = X.times(step)
        negligible = gain < _NEGLIGIBLE * (abs(value) + floor)
        # A slow step with an old X'WX says nothing about how near the minimum is.
        stalled = negligible and was_newton and gain > _FAST_ENOUGH * last_gain
        if stalled or gain <= small_enough * (abs(value) + floor):
            # Newton's steps shrink quadratically, unless the minimum is at infinity.
            runaway = step if _moves_far(eta_step, eta) else None
            converged = True
            break
        for halvings in range(_MOST_HALVINGS):
            length = 0.5**halvings
            moved = b + length * step, eta + length * eta_step
            trial = objective(*moved)
            if trial < value or (negligible and np.isfinite(trial)):
                break
        else:
            break
        (b, eta), value = moved, trial
        last_gain, was_newton = gain, is_newton
        if halvings:
            hessian = None

    if not converged and np.abs(likelihood.family.link.slope(eta)).min() <= EDGE:
        runaway = step  # the means reached their limit before the steps died away
    if runaway is None and old_runaway is not None:
        # Each warm start runs further in that direction, until rounding hides the separation. So
        # the old direction is kept for as long as no penalty holds it back.
        is_free = old_runaway @ S @ old_runaway < _NEGLIGIBLE * (abs(value) + floor)
        runaway = old_runaway if is_free else None
    gram, hessian = _curvature(X, likelihood, S, eta)
    return Mode(b, eta, likelihood.deviance(eta), value, gram, hessian, converged, runaway)


def _moves_far(eta_step: FloatArray, eta: FloatArray) -> bool:
    """Return True if a step changes some η by more than 0.5% of the largest |η|."""
    return bool(np.abs(eta_step).max() > 5e-3 * np.abs(eta).max() > 0)


def _factor(matrix: Any) -> Factor:
    return Cholesky.of(matrix) if isinstance(matrix, np.ndarray) else matrix.factorised()


def factor_if_definite(matrix: Any) -> Factor | None:
    """Return the factor of a matrix, or None if the matrix is not positive definite."""
    try:
        return _factor(matrix)
    except NoFit:
        return None


def _curvature(X: Columns, likelihood: Likelihood, S: Any, eta: FloatArray) -> tuple[Any, Factor]:
    """Return X'WX and the factor of X'WX + S.

    W holds Newton's weights, or Fisher's if Newton's do not make X'WX + S positive definite.
    """
    gram = X.gram(likelihood.gradient_jet(eta, 1)[1])
    if (factor := factor_if_definite(gram + S)) is not None:
        return gram, factor
    gram = X.gram(likelihood.fisher_weights(eta))
    return gram, _factor(gram + S)


def constant_deviance(likelihood: Likelihood) -> float:
    """Return the deviance of the model that has only an intercept and the offset."""
    family, data = likelihood.family, likelihood.data
    if family.is_exponential and not np.any(likelihood.offset):
        mean = np.full_like(data.y, np.average(data.y, weights=data.weights))
        return float(data.weights @ family.unit_deviance(data.y, mean))
    X, S = TallMatrix((np.ones((data.y.size, 1)),)), np.zeros((1, 1))
    factor = Cholesky.of(X.gram(likelihood.starting_weights()))
    return pirls(X, likelihood, S, cold_starts(X, likelihood, factor)).deviance
