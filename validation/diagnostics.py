"""Simulations of how often the diagnostics reject, and resampled and clustered intervals cover.

    python -m validation.diagnostics [settling | dependence | intervals | repeats | moran]

Each study prints one of the tables of docs/coverage.md. All the studies are seeded.
"""

import sys
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import spplus
from spplus.assessment.working import WorkingModel
from spplus.results.places import Places
from validation.studies import realistic

PAPER = spplus.Scenario(fixed_sites=True)
SMALL = spplus.Scenario(fixed_sites=True, n=400, k=60)
TOWNS = 40


def settling(replicates: int = 50) -> pd.DataFrame:
    """Return the mean estimate at k=300 and at k=600 in each of four simulated designs.

    These are the two basis sizes that `basis_sensitivity` compares by default.
    """
    designs = {
        "rough fields": replace(PAPER, smooth_fields=False),
        "the paper's": PAPER,
        "no confounding": replace(PAPER, confounding=0),
        "fields that k=100 holds": replace(PAPER, k=100),
    }
    rows = {}
    for title, scenario in designs.items():
        for replicate in range(replicates):
            data = spplus.simulate(scenario, 1, replicate)
            result = spplus.basis_sensitivity(PAPER.formula, data, [300, 600])
            smaller, larger = result.table["estimate"]
            rows[title, replicate] = {"k=300": smaller, "k=600": larger}
    return _means(rows)


def dependence(replicates: int = 200) -> pd.DataFrame:
    """Return the coverage of four kinds of interval, in designs with dependent errors.

    The standard errors are robust, Conley's, clustered by spatial blocks ("spatial"), or clustered
    by blocks only where Moran's I rejects ("switched").
    """
    designs = (realistic.boston_noise, realistic.districts, realistic.fine_errors, realistic.visits)
    rows = {}
    for design, seed in product(designs, range(1, replicates + 1)):
        data, beta, formula, _ = design(seed)
        fit = spplus.augmented(formula, data, covariates="x")
        robust, spatial = (
            row.conf_low <= beta <= row.conf_high
            for row in (fit.tidy(cov_type=kind).loc["x"] for kind in ("robust", "spatial"))
        )
        # Conley's variance uses plain residuals and Bartlett's kernel, out to a block's width.
        model, sites = WorkingModel(fit), data[["u", "v"]].to_numpy()
        cutoff, shifts = np.sqrt(np.ptp(sites, axis=0).prod() / 40), model.influence("x") * model.e
        variance = shifts @ np.maximum(1 - cdist(sites, sites) / cutoff, 0) @ shifts
        rows[design.__name__, seed] = {
            "robust": robust,
            "Conley": (fit.params["x"] - beta) ** 2 <= 1.96**2 * variance,
            "switched": spatial if spplus.morans_i(fit).p_value < 0.05 else robust,
            "spatial": spatial,
        }
    return _means(rows)


def intervals(replicates: int = 200) -> pd.DataFrame:
    """Return the coverage of analytic and bootstrap intervals under uneven or clustered noise.

    The column `ratio` is the mean standard error over the standard deviation of the estimates.
    """
    rows = {}
    for title in ("uneven noise", "noise shared in towns"):
        for replicate in range(replicates):
            data = _with_noise(title, replicate)
            fit = spplus.spatial_plus(SMALL.formula, data)
            tables = {
                "bayes": fit.tidy(),
                "robust": fit.tidy(cov_type="robust"),
                "cluster": fit.tidy(cov_type="cluster", groups="town"),
            }
            for name, blocks in {"rows": None, "blocks": "town"}.items():
                tables[f"bootstrap of {name}"] = spplus.bootstrap(
                    SMALL.formula, data, blocks=blocks, replicates=50, seed=replicate
                ).tidy()
            for name, table in tables.items():
                rows[title, name, replicate] = table.loc["x"]
    effects = pd.DataFrame(rows).T
    effects["covers"] = (effects["conf_low"] < SMALL.beta) & (effects["conf_high"] > SMALL.beta)
    by_method = effects.groupby(level=[0, 1], sort=False)
    ratio = by_method["std_error"].mean() / by_method["estimate"].std()
    return pd.DataFrame({"coverage": by_method["covers"].mean(), "ratio": ratio})


def repeats(replicates: int = 100) -> pd.DataFrame:
    """Compare two fits to resampled rows: with the smoothing parameters held, and chosen afresh.

    The fresh choice is GCV's. The table has the mean and standard deviation of the original
    estimate, of its move under each fit, and of the edf.
    """
    scenario = replace(SMALL, k=150)
    rows = {}
    for replicate in range(replicates):
        data = spplus.simulate(scenario, 1, replicate)
        held = spplus.bootstrap(scenario.formula, data, replicates=2, seed=replicate)
        resample = data.sample(frac=1, replace=True, random_state=replicate)
        afresh, estimate = spplus.spatial_plus(scenario.formula, resample), held.fit.params["x"]
        rows[replicate] = {
            "estimate": estimate,
            "move, sp held": held.draws["x"].iloc[0] - estimate,
            "move, sp afresh": afresh.params["x"] - estimate,
            "edf": held.fit.edf,
            "edf afresh": afresh.edf,
        }
    return pd.DataFrame(rows).T.agg(["mean", "std"])


def moran(replicates: int = 400) -> pd.DataFrame:
    """Return the share of replicates in which Moran's I rejects at 5%, by design.

    The column `ours` uses spplus's expectation of I, and `usual` uses −1 / (n − 1).
    """
    designs = {"fields that k holds": SMALL, "rough fields": replace(SMALL, smooth_fields=False)}
    rows = {}
    for title, scenario in designs.items():
        for replicate in range(replicates):
            fit = spplus.spatial_plus(scenario.formula, spplus.simulate(scenario, 1, replicate))
            test = spplus.morans_i(fit)
            usual = replace(test, expected=-1 / (scenario.n - 1))
            rows[title, replicate] = {"ours": test.p_value < 0.05, "usual": usual.p_value < 0.05}
    return _means(rows)


def _with_noise(title: str, replicate: int) -> pd.DataFrame:
    """Simulate data in towns, with noise that is uneven or shared in towns, as `title` says."""
    scenario = replace(SMALL, uneven_noise=0.7 if title == "uneven noise" else 0)
    data = spplus.simulate(scenario, 1, replicate)
    data["town"] = Places.at(data[["t1", "t2"]].to_numpy()).blocks(np.arange(len(data)), TOWNS)
    if title == "noise shared in towns":
        shared = np.random.default_rng(replicate).standard_normal((2, TOWNS))[:, data["town"]]
        data["x"] += 2 * scenario.sigma_x * shared[0]
        data["y"] += scenario.beta * 2 * scenario.sigma_x * shared[0] + 2 * shared[1]
    return data


def _means(rows: dict) -> pd.DataFrame:
    """Average rows that are keyed by design and replicate, and return a row for each design."""
    return pd.DataFrame(rows).T.astype(float).groupby(level=0, sort=False).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    studies = {study.__name__: study for study in (settling, dependence, intervals, repeats, moran)}
    if unknown := set(sys.argv[1:]) - studies.keys():
        raise SystemExit(f"There is no study {unknown.pop()!r}. Choose from {', '.join(studies)}.")
    for name in sys.argv[1:] or studies:
        print(f"{name}\n{studies[name]().round(3).to_string()}\n", flush=True)
