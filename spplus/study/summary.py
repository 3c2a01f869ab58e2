"""The summary of each model over the replicates, with the Monte Carlo error of each figure."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.study.plan import StudyCovType
from spplus.study.replicate import variable_name
from spplus.study.results import DIMENSIONS

if TYPE_CHECKING:
    import xarray

TEST_LEVEL = 0.05


def summarise_study(study: "xarray.Dataset", cov_type: StudyCovType = "bayes") -> pd.DataFrame:
    """Summarise a study by the bias, spread, RMSE and coverage of each model's estimates.

    Failed fits are counted and left out; fits that did not converge are counted and kept.

    Args:
        study: The result of `run_study` or `open_study`.
        cov_type: The kind of interval, which the study must have recorded.

    Returns:
        A frame by model and engine. A column that ends in `_mcse` is the Monte Carlo standard error
        of the column before it. `rejection` is the share of the augmented model's fits whose
        confounding test rejects at the 5% level.

    Example:
        >>> scenario = spplus.Scenario(n=100, k=15)
        >>> study = spplus.run_study(scenario, replicates=3, n_jobs=1)
        >>> spplus.summarise_study(study).index.tolist()[:2]
        [('null', 'native'), ('spatial', 'native')]
    """
    if "cov_types" not in getattr(study, "attrs", {}):
        raise InputError("`study` must be the result of run_study() or open_study().")
    checks.choice(cov_type, "cov_type", study.attrs["cov_types"].split())
    study = study.expand_dims([name for name in DIMENSIONS if name not in study.dims])
    fits = study.to_dataframe(DIMENSIONS).groupby(["model", "engine"], sort=False)
    beta = float(study.attrs["beta"])
    rows = {key: _summary(group, beta, cov_type, key[0] == "augmented") for key, group in fits}
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=DIMENSIONS[1:]))


def _summary(
    attempts: pd.DataFrame, beta: float, cov_type: StudyCovType, has_test: bool
) -> dict[str, Any]:
    """Return the summary's row for one model and engine, from the fits that did not fail.

    The rejection rate is NaN unless `has_test` says that the model has a test of confounding.
    """
    fits = attempts[~attempts["failed"]]
    std_error, low, high, p_value = (
        fits[variable_name(name, cov_type)]
        for name in ("std_error", "conf_low", "conf_high", "confounding_p_value")
    )
    error = fits["estimate"] - beta
    sd, rmse = error.std(), np.sqrt((error**2).mean())
    with np.errstate(invalid="ignore", divide="ignore"):
        # These errors are by the delta method, which does not assume that the estimates are normal.
        sd_mcse = np.divide(((error - error.mean()) ** 2).sem(), 2 * sd)
        rmse_mcse = np.divide((error**2).sem(), 2 * rmse)
    return {
        "fits": len(fits),
        "failed": len(attempts) - len(fits),
        "not_converged": int((~fits["converged"]).sum()),
        "mean": fits["estimate"].mean(),
        "bias": error.mean(),
        "bias_mcse": error.sem(),
        "sd": sd,
        "sd_mcse": sd_mcse,
        "rmse": rmse,
        "rmse_mcse": rmse_mcse,
        "std_error": std_error.mean(),
        **_share("coverage", (low <= beta) & (beta <= high)),
        **_share("rejection", p_value < TEST_LEVEL if has_test else pd.Series(dtype=bool)),
        "mse": fits["mse"].mean(),
        "mse_mcse": fits["mse"].sem(),
    }


def _share(name: str, happened: pd.Series) -> dict[str, float]:
    """Return the share of True values under `name`, and its Monte Carlo error under `name_mcse`."""
    share = happened.mean()
    return {name: share, f"{name}_mcse": np.sqrt(share * (1 - share) / max(len(happened), 1))}
