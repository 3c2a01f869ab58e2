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
    """The regression with these smoothing parameters changed, and the others held."""
    return solution.refit(
        {label: sp.get(label, solution.sp[label]) for label in solution.estimated_sp}
    )


def runaway_sp(solution: Searched) -> list[str]:
    """The estimated smoothing parameters that are as good as 0 or infinite already."""
    return [
        label
        for label in solution.estimated_sp
        if any(move < FLAT.edf for move in _edf_moves(solution, label))
    ]


def idle_sp(solution: Searched) -> list[str]:
    """The estimated smoothing parameters that do nothing to the fit, in either direction."""
    return [
        label
        for label in solution.estimated_sp
        if all(move < ESTIMATED.edf for move in _edf_moves(solution, label))
    ]


def _edf_moves(solution: Searched, label: str) -> Iterator[float]:
    """How far the edf move when this sp is much larger, and when it is much smaller."""
    for factor in (_FAR, 1 / _FAR):
        try:
            further = moved(solution, {label: solution.sp[label] * factor})
        except SpplusError:
            yield np.inf
        else:
            yield float(abs(further.edf.sum() - solution.edf.sum()))


def is_local_minimum(solution: Searched) -> bool:
    """Whether no small change of one smoothing parameter lowers the criterion noticeably."""
    floor = solution.score - ESTIMATED.score * abs(solution.score)
    return all(
        moved(solution, {label: solution.sp[label] * factor}).score >= floor
        for label in solution.estimated_sp
        for factor in (_NEAR, 1 / _NEAR)
    )


def has_ridge_towards(solution: Searched, sp: Mapping[str, float]) -> bool:
    """Whether the criterion rises above both ends on the straight way to other log(sp)."""
    start = {label: solution.sp[label] for label in solution.estimated_sp}
    scores = [
        moved(
            solution, {name: own * (sp[name] / own) ** share for name, own in start.items()}
        ).score
        for share in np.linspace(0, 1, 21)
    ]
    return max(scores[1:-1]) > max(scores[0], scores[-1]) + 1e-10 * abs(solution.score)
