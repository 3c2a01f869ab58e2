"""Critical values, and the standard tables of estimates with errors, tests and intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spplus.errors import checks
from spplus.matrices.arrays import FloatArray

_BAND_DRAWS = 20_000


def critical_value(level: float, df: float) -> float:
    """Return the two-sided critical value of t, or of the normal if `df` is infinite."""
    return float(special.stdtrit(df, (1 + checks.probability(level, "level")) / 2))


def simultaneous_critical_value(V: FloatArray, level: float, df: float) -> float:
    """Return the critical value of a simultaneous band for estimates with the covariance V.

    It is the simulated quantile of the largest |t| (Ruppert, Wand and Carroll 2003, section 6.5).
    """
    errors = np.sqrt(np.maximum(V.diagonal(), 0))
    varies = errors > 1e-9 * errors.max()
    values, axes = np.linalg.eigh(V[varies][:, varies] / np.outer(errors[varies], errors[varies]))
    root, random = (axes * np.sqrt(abs(values)))[:, values > 1e-9], np.random.default_rng(0)
    largest = abs(root @ random.normal(size=(root.shape[1], _BAND_DRAWS))).max(axis=0, initial=0)
    if np.isfinite(df):
        largest /= np.sqrt(random.chisquare(df, _BAND_DRAWS) / df)
    return max(float(np.quantile(largest, level)), critical_value(level, df))


def inference_table(
    estimate: FloatArray, error: FloatArray, df: Any, critical: Any, index: Any
) -> pd.DataFrame:
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "p_value": 2 * special.stdtr(df, -abs(statistic)),
        "conf_low": estimate - critical * error,
        "conf_high": estimate + critical * error,
    }
    return pd.DataFrame(np.column_stack([*columns.values()]), index, list(columns))


def components_table(deviations: Mapping[str, tuple[float, float]], level: float) -> pd.DataFrame:
    """Return a table of standard deviations, with intervals that are symmetric on the log scale.

    `deviations` pairs each standard deviation with the standard error of its logarithm.
    """
    sizes, errors = np.reshape([*deviations.values()], (-1, 2)).T
    with np.errstate(over="ignore"):
        factors = np.exp(critical_value(level, np.inf) * errors)
    table = {"std_dev": sizes, "conf_low": sizes / factors, "conf_high": sizes * factors}
    return pd.DataFrame(table, pd.Index(list(deviations), name="component"))
