"""Newton searches for the smoothing parameters.

A criterion can have several minima, or flatten out as an sp runs to infinity, so the answer
depends on the path. mgcv has two searches (Wood 2004, 2011). Ours keep to their step limits and
stopping rules, so that they end where mgcv's do. A third search only seeks the optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spplus.fitting.objective import Trial
from spplus.matrices.arrays import BoolArray, FloatArray

_MOST_ITERATIONS = 200
_MOST_DIRECT_ITERATIONS = 400  # where mgcv gives up with an error; select=TRUE can take over 300
_HIDDEN_BY_ROUNDING = 1e-11  # a change in the score, as a share of it
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class SearchResult:
    best: Trial
    converged: bool


def _limited(step: FloatArray, longest: float) -> FloatArray:
    """Return the step, shortened if need be so that no component is larger than `longest`."""
    return step / max(1.0, np.abs(step).max() / longest)


def _steepest_descent(gradient: FloatArray) -> FloatArray:
    """Return the downhill direction, scaled so that its largest component has size 1."""
    return -gradient / max(np.abs(gradient).max(), np.finfo(float).tiny)


# Gaussian GCV and UBRE


def least_squares_search(
    current: Trial, tolerance: float | None, advance: Callable[[], None]
) -> SearchResult:
    """Minimise Gaussian GCV or UBRE from the trial `current`, as in Wood (2004)."""
    tolerance = tolerance or current.objective.control.mgcv_tol
    converged = False
    for iteration in range(1, _MOST_DIRECT_ITERATIONS):
        advance()
        previous, current = current, _first_improvement(current) or current
        size = 1 + abs(current.score)
        settled = previous.score - current.score <= tolerance * (1 + current.score)
        level = np.linalg.norm(previous.taylor.gradient) <= tolerance ** (1 / 3) * size
        if current is previous or (iteration >= 3 and settled and level):
            converged = True
            break
    return SearchResult(_probe_infinity(current), converged)


def _first_improvement(current: Trial) -> Trial | None:
    """Return the first trial step that lowers the score, or None if no step does.

    If the criterion is convex here, three lengths of Newton's step are tried first. Then come ever
    shorter steps of steepest descent.
    """
    gradient, hessian = current.taylor.gradient, current.taylor.hessian
    steps = []
    if np.linalg.eigvalsh(hessian)[0] > 0:
        newton = _limited(-np.linalg.solve(hessian, gradient), 5.0)
        steps = [newton, newton / 2, newton / 4]
    most = current.objective.control.mgcv_half - 1
    steps += list(_steepest_descent(gradient) / 2.0 ** np.arange(most)[:, np.newaxis])
    trials = (current.moved(step) for step in steps[:most])
    return next((trial for trial in trials if trial.score < current.score), None)


def _probe_infinity(current: Trial) -> Trial:
    """Follow each parameter downhill for a few long strides, in case its best value is infinite."""
    directions = np.where(current.taylor.gradient < 0, 2.0, -2.0)
    for stride in np.diag(directions):
        for _ in range(5):
            trial = current.moved(stride)
            if not trial.score < current.score:
                break
            current = trial
    return current


# All other families and criteria


def outer_search(
    current: Trial, tolerance: float | None, advance: Callable[[], None]
) -> SearchResult:
    """Minimise the criterion from the trial `current` by Newton's method, as in Wood (2011)."""
    tolerance = tolerance or current.objective.control.conv_tol
    moving = np.abs(current.taylor.gradient) > tolerance * current.score_size
    for iteration in range(1, _MOST_ITERATIONS + 1):
        advance()
        newton, convex, saddle = _newton_step(current, moving)
        line = _LineSearch(current, tolerance * current.score_size)
        trial, tried_descent = line.backtrack(newton, convex, may_descend=iteration < 10)
        if trial is None:
            # Rounding hides any further gain, which is a failure only if the slope is still clear.
            slope = np.abs(current.taylor.gradient).max()
            return SearchResult(current, bool(slope < 1e-4 * current.score_size))
        if not convex and not tried_descent:
            trial = min(trial, line.best_descent(), key=lambda candidate: candidate.score)
        previous, current = current, trial

        small = tolerance * current.score_size
        slopes, curvatures = np.abs(current.taylor.gradient), np.diag(current.taylor.hessian)
        moving = (slopes > small / 10) | (np.abs(curvatures) > small / 10)
        if not saddle and slopes.max() <= 5 * small:
            if abs(previous.score - current.score) <= small:
                return SearchResult(current, True)
            moving[:] = True
    return SearchResult(current, False)


def search_to_optimum(current: Trial, within: float, advance: Callable[[], None]) -> SearchResult:
    """Minimise REML or ML by Newton's method, until each parameter is `within` of its best.

    Unlike mgcv's rule, this one does not loosen as the rows, and so the score, grow. Where the
    criterion is flat, the slope itself must be below `within`.
    """
    for _ in range(_MOST_ITERATIONS):
        gradient, curvatures = current.taylor.gradient, np.abs(current.taylor.hessian.diagonal())
        is_far = np.abs(gradient) > within * np.maximum(curvatures, 1)
        if not is_far.any():
            return SearchResult(current, True)
        advance()
        newton, convex, _ = _newton_step(current, is_far | (curvatures > 1))
        hidden = _HIDDEN_BY_ROUNDING * (1 + abs(current.score))
        if -gradient @ newton < hidden:
            trial: Trial | None = current.moved(newton)
        else:
            trial = _LineSearch(current, hidden).backtrack(newton, convex, may_descend=False)[0]
        if trial is None or not trial.score < current.score + hidden:
            break
        current = trial
    return SearchResult(current, False)


def _newton_step(current: Trial, moving: BoolArray) -> tuple[FloatArray, bool, bool]:
    """Return Newton's step in the parameters that are still moving, and two flags.

    The first flag is true if the criterion is convex in those parameters. The second is true if it
    is concave in some direction by more than rounding.
    """
    gradient = current.taylor.gradient
    active = moving if moving.any() else ~moving
    values, vectors = np.linalg.eigh(current.taylor.hessian[np.ix_(active, active)])
    reference = abs(values[-1]) if values.size > 1 else current.score_size
    saddle = bool(values[0] < -reference * np.sqrt(_EPSILON))
    floor = max(np.abs(values).max() * _EPSILON**0.7, np.finfo(float).tiny)
    step = np.zeros_like(gradient)
    step[active] = -vectors @ (gradient[active] @ vectors / np.maximum(np.abs(values), floor))
    return _limited(step, current.objective.control.maxNstep), bool(values[0] >= floor), saddle


@dataclass(frozen=True, eq=False)
class _LineSearch:
    """The line searches from the trial `origin`. `small` is a negligible change in the score."""

    origin: Trial
    small: float

    def is_predictable(self, trial: Trial) -> bool:
        """Return True if the quadratic model foresaw the score, so no minimum was skipped."""
        step, taylor = trial.parameters - self.origin.parameters, self.origin.taylor
        predicted = float(taylor.gradient @ step + step @ taylor.hessian @ step / 2)
        actual = trial.score - self.origin.score
        return bool(abs(predicted - actual) < 0.8 * (max(abs(predicted), abs(actual)) + self.small))

    def backtrack(
        self, step: FloatArray, convex: bool, may_descend: bool
    ) -> tuple[Trial | None, bool]:
        """Halve the step until it lowers the score acceptably.

        Return that trial, or None if there is none, and whether the search turned to steepest
        descent, which it does after four halvings if `may_descend`.
        """
        turned, control = False, self.origin.objective.control
        for halvings in range(control.maxHalf + 1):
            if halvings == 4 and may_descend:
                descent = _steepest_descent(self.origin.taylor.gradient)
                length = min(2 * float(np.linalg.norm(step)), control.maxSstep)
                step, turned = descent * length / max(float(np.linalg.norm(descent)), 1.0), True
            trial = self.origin.moved(step)
            if trial.score < self.origin.score and (halvings > 5 or self.is_predictable(trial)):
                return trial, turned
            step = step / 2
        return None, turned

    def best_descent(self) -> Trial:
        """Return the best trial along steepest descent, halving the step while that helps."""
        descent = _steepest_descent(self.origin.taylor.gradient)
        best = self.origin.moved(descent)
        for halvings in range(1, 40):
            trial = self.origin.moved(descent / 2**halvings)
            if trial.score <= best.score and self.is_predictable(trial):
                best = trial
            elif best.score < min(self.origin.score, trial.score):
                break
        return best
