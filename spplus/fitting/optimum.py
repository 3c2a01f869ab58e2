"""The search of a large `bam` call, which has no path of mgcv's to follow, only an optimum.

It first chooses the parameters for the working model, in which the weights are held fixed, so that
a trial costs no product with X (Gu 1992; Wood, Goude and Shaw 2015). That ends near the optimum of
the exact criterion, and Newton's method goes the rest of the way.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from spplus.families.jets import Jet, Seconds, summed
from spplus.fitting.implicit import ImplicitFit
from spplus.fitting.objective import Objective, Trial
from spplus.fitting.pirls import Cholesky, Mode, NoFit
from spplus.fitting.search import SearchResult, search_to_optimum
from spplus.fitting.taylor import Number, Taylor
from spplus.matrices.arrays import FloatArray

# Changes in log sp, or in a family's parameter. One that is _SETTLED hardly moves the weights.
_AT_OPTIMUM, _ROUGHLY, _SETTLED = 1e-5, 0.02, 0.3
_MOST_ROUNDS = 4
_ROUGH_GAIN = 3e-4  # where PIRLS may stop on the way, as a share of the penalised deviance


def to_optimum(
    objective: Objective,
    start: FloatArray,
    searched: Callable[[Trial], Trial],
    advance: Callable[[], None],
) -> SearchResult | None:
    """Minimise REML or ML from the parameters `start`, or return None if this route fails.

    `searched` gives a trial as the search is to see it, with any shared sp once.
    """

    def minimised(trial: Trial, within: float) -> Trial:
        return search_to_optimum(searched(trial), within, advance).best.whole

    parameters, near = start, None
    for _ in range(0 if objective.likelihood.family.is_least_squares else _MOST_ROUNDS):
        try:
            working = _WorkingObjective(objective, parameters, near)
        except NoFit:
            return None
        if not np.isfinite((trial := working.at(parameters)).score):
            return None
        near = minimised(trial, _ROUGHLY)
        is_curved = near.taylor.hessian.diagonal() > 1
        moved, parameters = abs(near.parameters - parameters)[is_curved], near.parameters
        if moved.max(initial=0) < _SETTLED:
            break
    if near is not None:
        near = minimised(near, _AT_OPTIMUM)  # so that an sp runs to infinity where that is cheap
        parameters = near.parameters
    if not np.isfinite((first := objective.at(parameters, near)).score):
        return None
    result = search_to_optimum(searched(first), _AT_OPTIMUM, advance)
    return result if result.converged else None


@dataclass(frozen=True, eq=False)
class _WorkingFit(ImplicitFit):
    """A fit to the working model, whose weights and pseudodata depend on no parameter."""

    drift: Taylor | None = None  # what log|X'WX + S| would gain if the family's parameters moved W

    def log_det_ratio(self, restricted: bool, derivatives: bool) -> Number:
        ratio = super().log_det_ratio(restricted, derivatives)
        if self.drift is None:
            return ratio
        return ratio + (self.drift if derivatives else self.drift.value)

    @property
    def _weights_vary(self) -> bool:
        return False

    @cached_property
    def _q_extra(self) -> tuple[list[Jet], Seconds]:
        return [], summed([])


class _WorkingObjective(Objective):
    """The criterion with the deviance taken as quadratic in the coefficients.

    That is about a rough fit at the parameters `centre`, which starts from the trial `near`.
    """

    def __init__(self, exact: Objective, centre: FloatArray, near: Trial | None) -> None:
        # Sharing the exact objective's matrices spares multiplying X out again.
        vars(self).update(vars(exact), enough=_ROUGH_GAIN)
        self._centre, self._about = centre, super().solve(centre, near)
        likelihood, mode = self._about.likelihood, self._about.mode
        self._gradient = self.X.transposed_times(likelihood.gradient_jet(mode.eta, 0)[0])
        self._deviance = cache(lambda family: replace(likelihood, family=family).deviance(mode.eta))
        self._drift = None
        if self._about.n_extra and near is not None:  # at the start it is not worth its cost
            forms = self.X.quadratic_forms(mode.hessian.inverse())
            slopes = [forms @ jet[1] for jet in likelihood.parameter_jets(mode.eta)[0]]
            self._drift = np.pad(slopes, (len(self._about.free), 0))

    def solve(self, parameters: FloatArray, near: Trial | None = None) -> ImplicitFit:
        (penalties, S), likelihood = self.penalties_at(parameters), self.likelihood_at(parameters)
        about, gram = self._about, self._about.mode.gram
        hessian = Cholesky.of(gram + S)
        step = -hessian.solve(self._gradient + S @ about.mode.coefficients)
        b = about.mode.coefficients + step
        deviance = self._deviance(likelihood.family) + step @ (2 * self._gradient + gram @ step)
        mode = Mode(b, about.mode.eta, deviance, deviance + b @ S @ b, gram, hessian, True, None)
        drift = None
        if (slopes := self._drift) is not None:
            moved = (parameters - self._centre)[: len(slopes)]
            drift = Taylor(float(slopes @ moved), slopes, np.zeros((len(slopes), len(slopes))))
        shared = self.X, likelihood, about.basis, penalties, S, about.free, about.n_extra
        return _WorkingFit(*shared, mode, drift=drift)
