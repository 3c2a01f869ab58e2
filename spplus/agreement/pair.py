"""One request in both engines."""

import dataclasses
from functools import cached_property
from typing import Any

from spplus.agreement.answers import WEIGHTS, Answer, answer_of, some_rows, stages_of
from spplus.agreement.judge import judge
from spplus.agreement.result import Agreement
from spplus.bridge import session
from spplus.formula.design import Predictors
from spplus.models.analysis import Analysis
from spplus.models.nested import warn_if_rule_matters
from spplus.results.solution import Solution

_WEIGHTED_MODELS = ("rsr", "spatial_plus", "augmented")


class EnginePair:
    """The models of a native analysis, beside the same ones in mgcv. R starts on first need."""

    def __init__(self, native: Analysis, new_rows: Predictors | None = None) -> None:
        self.native = native
        self.request = native.request
        self.new_rows = some_rows(self.request.design.predictors) if new_rows is None else new_rows

    @classmethod
    def with_mgcv_at_hand(cls, native: Analysis, new_rows: Predictors | None) -> "EnginePair":
        """Unless the request names a version, both engines follow the one that R has."""
        request = native.request
        if request.mgcv_version is None:
            found = session.mgcv_version()
            warn_if_rule_matters(request, found)
            native = Analysis(dataclasses.replace(request, mgcv_version=found), "native")
        return cls(native, new_rows)

    @cached_property
    def mgcv(self) -> Analysis:
        return Analysis(self.request, "mgcv")

    def changed(self, **fields: Any) -> "EnginePair":
        """A new pair, with these fields of the request replaced."""
        request = dataclasses.replace(self.request, **fields)
        return EnginePair(Analysis(request, "native"), self.new_rows)

    def mgcv_answers(self, model: str) -> dict[str, Answer]:
        stages = all_stages(self.mgcv, model)
        return {name: answer_of(stage, self.new_rows) for name, stage in stages.items()}

    def compare(self, model: str, mgcv: dict[str, Answer] | None = None) -> Agreement:
        """Against these answers, or else against mgcv's to the same request."""
        native = all_stages(self.native, model)
        mgcv = self.mgcv_answers(model) if mgcv is None else mgcv
        return judge(self.request, native, mgcv, self.new_rows)


def all_stages(analysis: Analysis, model: str) -> dict[str, Solution]:
    """A model's regressions, led by the spatial model where that supplies their weights."""
    request = analysis.request
    stages = stages_of(analysis.fit(model)._solution)
    if model in _WEIGHTED_MODELS and request.weighted and not request.family.is_least_squares:
        return {WEIGHTS: analysis.fit("spatial")._solution, **stages}
    return stages
