"""Which sizes of a spatial basis to try, and which two to judge by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from spplus.errors import InputError
from spplus.formula.specification import SmoothSpec
from spplus.request.request import Request
from spplus.smooths import Smooth
from spplus.smooths.plan import TermPlan

_MULTIPLES = (0.25, 0.5, 1, 1.5, 2)  # of the formula's number of basis functions
_MOST_COEFFICIENTS = 0.75  # as a share of the rows, so that residuals are left to judge by
_TELLING_GROWTH = 1.25  # a basis that grows by less shows too little


@dataclass(frozen=True)
class SizeRange:
    """The values of k open to a smooth whose basis has about k ** margins functions."""

    own: int
    smallest: int
    largest: int
    advisable: int
    margins: int

    @classmethod
    def of(cls, request: Request, spec: SmoothSpec, adjusters: Sequence[Smooth]) -> "SizeRange":
        predictors = request.design.predictors
        plan = TermPlan(spec, predictors.variables, request.knots)
        pairs = zip(plan.bases, plan.check(plan.own_k), strict=True)
        adjustable = [(basis.sizes, own) for basis, own in pairs if basis.sizes.follows_k]
        if not adjustable:
            raise InputError(f"The data set the size of {spec.label}, so it has no k to vary.")
        limits, owns = zip(*adjustable, strict=True)
        copies = len(plan.by.categories) if isinstance(plan.by, pd.Categorical) else 1
        taken = predictors.parametric.shape[1] + sum(s.columns.shape[1] for s in adjusters)
        room = max(_MOST_COEFFICIENTS * (request.design.weights > 0).sum() - taken, 0) / copies
        largest = min(limit.largest for limit in limits)
        return cls(
            own=min(round(math.prod(owns) ** (1 / len(owns))), largest),
            smallest=max(limit.smallest for limit in limits),
            largest=largest,
            advisable=min(largest, int(room ** (1 / len(owns)))),
            margins=len(owns),
        )

    def ladder(self) -> list[int]:
        """The default sizes, in order."""
        steps = (round(self.own * multiple ** (1 / self.margins)) for multiple in _MULTIPLES)
        most = max(self.advisable, self.own)
        return sorted({max(self.smallest, min(step, most)) for step in steps})

    def to_compare(self, ks: Sequence[int], *, from_own: bool) -> tuple[int, int]:
        """The largest size, and before it the formula's own or the last of at most half its."""
        if len(ks) < 2:
            raise InputError(f"These data allow only k={self.own}, so there is no k to vary.")
        if from_own and (ks[-1] / self.own) ** self.margins >= _TELLING_GROWTH:
            return self.own, ks[-1]
        half = math.ceil(ks[-1] * 0.5 ** (1 / self.margins))
        return max((k for k in ks[:-1] if k <= half), default=ks[0]), ks[-1]
