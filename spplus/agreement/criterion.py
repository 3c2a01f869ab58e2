"""The shape of a native regression's criterion: its limits, minima and ridges."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from spplus.agreement.tolerances import ESTIMATED, FLAT
from spplus.errors import SpplusError
from spplus.results.solution import Solution

# Towards a limit, the edf that remain to be gained or lost shrink in proportion to sp.
_FAR = 1000.0
_NEAR = 1.1


class Searched(Solution, Protocol):
    """A native solution, which can be fitted again at other smoothing parameters."""

    @property
    def estimated_sp(self) -> tuple[str, ...]: ...
    def refit(self, sp: Mapping[str, float]) -> "Searched": ...


def moved(solution: Searched, sp: Mapping[str, float]) -> Searched:
    """Return the regression refitted at the smoothing parameters `sp`, with the others held."""
    return solution.refit(
        {label: sp.get(label, solution.sp[label]) for label in solution.estimated_sp}
    )


def runaway_sp(solution: Searched) -> list[str]:
    """Return the labels of the estimated smoothing parameters that are in effect 0 or infinite."""
    return [
        label
        for label in solution.estimated_sp
        if any(move < FLAT.edf for move in _edf_moves(solution, label))
    ]


def idle_sp(solution: Searched) -> list[str]:
    """Return the labels of the estimated smoothing parameters that have no effect on the fit.

    Making such a parameter much larger or much smaller leaves the total edf as it was.
    """
    return [
        label
        for label in solution.estimated_sp
        if all(move < ESTIMATED.edf for move in _edf_moves(solution, label))
    ]


def _edf_moves(solution: Searched, label: str) -> Iterator[float]:
    """Yield the change in total edf when one sp is made much larger, and then much smaller.

    The change is an absolute value, and is infinite if the refit fails.
    """
    for factor in (_FAR, 1 / _FAR):
        try:
            further = moved(solution, {label: solution.sp[label] * factor})
        except SpplusError:
            yield np.inf
        else:
            yield float(abs(further.edf.sum() - solution.edf.sum()))


def is_local_minimum(solution: Searched) -> bool:
    """Return True if no small change of one smoothing parameter noticeably lowers the criterion."""
    floor = solution.score - ESTIMATED.score * abs(solution.score)
    return all(
        moved(solution, {label: solution.sp[label] * factor}).score >= floor
        for label in solution.estimated_sp
        for factor in (_NEAR, 1 / _NEAR)
    )


def has_ridge_towards(solution: Searched, sp: Mapping[str, float]) -> bool:
    """Return True if the criterion has a ridge between the solution's sp and the given `sp`.

    A ridge is a point above both ends of the straight line between them in log(sp).
    """
    start = {label: solution.sp[label] for label in solution.estimated_sp}
    scores = [
        moved(
            solution, {name: value * (sp[name] / value) ** share for name, value in start.items()}
        ).score
        for share in np.linspace(0, 1, 21)
    ]
    return max(scores[1:-1]) > max(scores[0], scores[-1]) + 1e-10 * abs(solution.score)
