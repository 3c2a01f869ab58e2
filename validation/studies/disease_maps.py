"""A study of first stages, for Poisson counts with a full-rank field on two real maps."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import xarray
from scipy.spatial.distance import cdist

import spplus
from spplus.errors.withholding import gathered
from spplus.models.analysis import analyse
from spplus.request.stages import smaller_stage
from validation.pages import markdown_table

PATH = Path(__file__).parent / "results" / "disease-maps.nc"
BETA, REPLICATES = 3.0, 300
MAPS = ("North Carolina", "New York")
# Each function gives the confounder's correlation at distance h. The map's longer side is 1.
CONFOUNDERS = {
    "smooth": lambda h: np.exp(-((h / 0.3) ** 2)),
    "rough": lambda h: np.exp(-h / 0.1),
}
FIELD = 'y ~ z + offset(log(E)) + s(area, bs="mrf", xt=list(nb=nb))'
RECIPE = "thin plate, k=30"
_MODELS = ("spatial_plus", "augmented")
_COV_TYPES = ("bayes", "robust")


@cache
def real_map(name: str) -> tuple[pd.DataFrame, dict]:
    """Return a table of the named map's areas, and each area's neighbours.

    The table has the centroids, and the populations scaled to expected counts that average 20.
    """
    if name == "North Carolina":
        table, nb = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
        columns = table[["county", "x", "y", "BIR74"]]
    else:
        from spplus.bridge.session import r_dataset

        table, nb = r_dataset("spData", "nydata"), r_dataset("spData", "listw_NY")
        columns = table.assign(area=list(nb))[["area", "X", "Y", "POP8"]]
    areas = columns.set_axis(["area", "u", "v", "E"], axis=1)
    return areas.assign(E=20 * areas["E"] / areas["E"].mean()), nb


def simulate(name: str, confounder: str, replicate: int) -> pd.DataFrame:
    """Simulate the paper's design on a real map: z = c / 2 + noise, and log μ = log E + βz − c.

    Here c is the spatial confounder, and E is the expected count.
    """
    areas, rng = real_map(name)[0], np.random.default_rng([replicate, MAPS.index(name)])
    sites = areas[["u", "v"]].to_numpy()
    correlation = CONFOUNDERS[confounder](cdist(sites, sites) / np.ptp(sites, axis=0).max())
    root = np.linalg.cholesky(correlation + 1e-8 * np.eye(len(sites)))
    c = root @ rng.standard_normal(len(sites))
    z = c / 2 + rng.normal(0, 0.1, len(sites))
    return areas.assign(z=z, y=rng.poisson(areas["E"] * np.exp(BETA * z - c)))


def one_replicate(name: str, confounder: str, replicate: int) -> list[tuple]:
    """Fit one replicate with each first stage, and return rows of estimates and coverage.

    A row has the map, confounder, replicate, first stage, model, covariance type, estimate, and
    whether the interval covers.
    """
    data = simulate(name, confounder, replicate)
    options = {"family": "poisson", "method": "REML", "env": {"nb": real_map(name)[1]}}

    def rows(analysis, stage: str, model: str) -> Iterator[tuple]:
        for cov_type in _COV_TYPES:
            try:
                effect = analysis.fit(model).tidy(cov_type=cov_type).loc["z"]
            except spplus.InputError:  # the first stage passes through every row
                continue
            covers = effect["conf_low"] <= BETA <= effect["conf_high"]
            yield name, confounder, replicate, stage, model, cov_type, effect["estimate"], covers

    with gathered():
        default = analyse(FIELD, data, allow="full_rank_stage", **options)
        results = [*rows(default, "none", "spatial")]
        for stage, text in {
            "the field itself": None,
            "eigenvectors, 5%": smaller_stage(default.request, len(data) // 20 + 1),
            "eigenvectors, 15%": smaller_stage(default.request),
            "eigenvectors, 30%": smaller_stage(default.request, 3 * len(data) // 10 + 1),
            RECIPE: "s(u, v, k=30, fx=TRUE)",
        }.items():
            analysis = analyse(FIELD, data, first_stage=text, **options) if text else default
            results += (row for model in _MODELS for row in rows(analysis, stage, model))
    return results


def run(jobs: int | None, replicates: int = REPLICATES) -> xarray.Dataset:
    tasks = (
        joblib.delayed(one_replicate)(name, confounder, replicate)
        for name in MAPS
        for confounder in CONFOUNDERS
        for replicate in range(replicates)
    )
    keys = ["map", "confounder", "replicate", "first_stage", "model", "cov_type"]
    rows = [row for results in joblib.Parallel(jobs or -1)(tasks) for row in results]
    table = pd.DataFrame(rows, columns=[*keys, "estimate", "covers"]).set_index(keys)
    stages = list(table.index.unique("first_stage"))
    return table.astype("float32").to_xarray().sel(first_stage=stages)


def table(study: xarray.Dataset | None = None) -> str:
    """Return a Markdown table of bias and coverage, by first stage, model and design.

    A cell has the bias, and the coverage of the default and of the robust interval.
    """
    study = xarray.load_dataset(PATH) if study is None else study
    means = study.mean("replicate").to_dataframe(
        ["first_stage", "model", "confounder", "map", "cov_type"]
    )
    designs = [(confounder, name) for confounder in CONFOUNDERS for name in MAPS]

    def cell(by_cov_type: pd.DataFrame) -> str:
        bias, coverage = by_cov_type["estimate"].iloc[0] - BETA, by_cov_type["covers"]
        return f"{bias:+.2f}, {coverage['bayes']:.0%}, {coverage['robust']:.0%}"

    rows = [
        (
            stage,
            model.replace("_plus", "+"),
            *(cell(group.droplevel([0, 1]).loc[d]) for d in designs),
        )
        for (stage, model), group in means.dropna()
        .sort_index(level=[2, 3])
        .groupby(level=[0, 1], sort=False)
    ]
    order = study["first_stage"].values.tolist()
    rows.sort(key=lambda row: order.index(row[0]))
    return markdown_table(("first stage", "model", *map(", ".join, designs)), rows)
