"""How strong a confounder that no check can see would have to be, to overturn an effect."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spplus.assessment.working import WorkingModel

COLUMNS = ["low", "high", "correlation", "robustness_value"]
WIDE = 1.5  # bounds are wide if they are more than this many times as wide as the interval


def bounds_table(
    model: WorkingModel, effects: pd.DataFrame, most_bias: Mapping[str, float]
) -> pd.DataFrame:
    """Return the table of `Assessment.bounds`: each interval widened by its largest bias.

    For an effect that is not in `most_bias`, every column is NaN except the robustness value.
    """
    robustness = [_robustness_value(model, name) for name in effects.index]
    return widened(effects, pd.Series(most_bias, effects.index, float), robustness)


def widened(effects: pd.DataFrame, bias: Any, robustness: Any) -> pd.DataFrame:
    """Return the table of bounds for intervals that a `bias` of this size could move."""
    low, high = effects["conf_low"], effects["conf_high"]
    to_zero = np.maximum(low, -high).clip(lower=0)
    correlation = (to_zero / bias).mask((to_zero == 0) & bias.notna(), 0.0)
    columns = low - bias, high + bias, correlation, robustness
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def _robustness_value(model: WorkingModel, name: str) -> float:
    """Return Cinelli and Hazlett's (2020) robustness value for an effect in the working model.

    The value RV solves RV² / (1 − RV) = t² / df. Here t is the classical statistic and not a robust
    one, since it stands for a partial correlation.
    """
    explained = model.estimate(name) ** 2 * model.scale / model.model_variance(name)
    f_squared = explained / (model.e @ model.e + _among_trials(model))
    return float(2 / (1 + np.sqrt(1 + 4 / f_squared))) if f_squared else 0.0


def _among_trials(model: WorkingModel) -> float:
    """Return the part of Pearson's χ² that is lost when binomial trials are summed into rows."""
    solution = model.solution
    if not model.request.meaning.event or solution.scale_estimated:
        return 0.0
    y, mu = solution.response, solution.fitted
    return float(solution.prior_weights @ (y * (1 - y) / model.request.family.variance(mu)))
