"""How often `assess` is wrong in silence, and how often it doubts a sound answer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import xarray

import spplus
from spplus.assessment.result import analysis_behind
from spplus.errors.withholding import without_warnings
from spplus.study import Scenario
from validation.pages import markdown_table
from validation.studies.designs import INTERVALS
from validation.studies.published import Replicate, gilbert, wiecha, zaccardi

FOLDER = Path(__file__).parent / "results" / "assess"
REPLICATES = 200
COVERS = 0.92  # a coverage below this is two Monte Carlo errors short of 95%
_MODELS = {
    "null": "null",
    "spatial": "spatial",
    "gsem": "gSEM",
    "spatial_plus": "spatial+",
    "augmented": "augmented",
}


def _ours(scenario: Scenario, seed: int) -> Replicate:
    data = spplus.simulate(scenario, 0, replicate=seed - 1)
    options = {"family": scenario.family, "method": scenario.method, "env": data.attrs}
    return Replicate(data, scenario.beta, scenario.formula, options)


_UNCONFOUNDED = partial(Scenario, confounding=0, fixed_sites=True, smooth_fields=False)
PUBLISHED: dict[str, tuple[str, Callable[[int], Replicate]]] = {
    "gilbert": ("Gilbert: x mostly noise", gilbert),
    "gilbert-smooth": ("Gilbert: x all spatial", partial(gilbert, scenario="smooth")),
    "gilbert-varying": ("Gilbert: varying effect", partial(gilbert, scenario="heterogeneous")),
    "zaccardi": ("Zaccardi: broader confounder", zaccardi),
    "zaccardi-equal": ("Zaccardi: equal ranges", partial(zaccardi, range_x=0.2, range_w=0.2)),
    "zaccardi-finer": ("Zaccardi: finer confounder", partial(zaccardi, range_x=0.5, range_w=0.05)),
    "wiecha": ("Wiecha: both smooth", wiecha),
    "wiecha-rough-x": ("Wiecha: rough x", partial(wiecha, x_field="rough")),
    "wiecha-rough-f": ("Wiecha: rough confounder", partial(wiecha, confounder="rough")),
    "wiecha-rough": ("Wiecha: both rough", partial(wiecha, x_field="rough", confounder="rough")),
}
_OURS = {
    **{name.removeprefix("intervals-"): (d.title, d.scenario) for name, d in INTERVALS.items()},
    "lattice": ("12 × 12 lattice, no confounding", _UNCONFOUNDED(grid=12, n=144, k=41)),
    "lattice-mrf": ("the same as an MRF", _UNCONFOUNDED(grid=12, n=144, k=30, basis="mrf")),
    "rough-unconfounded": ("rough fields, no confounding, n = 400", _UNCONFOUNDED(n=400, k=100)),
}
DESIGNS = PUBLISHED | {name: (title, partial(_ours, own)) for name, (title, own) in _OURS.items()}


def one_replicate(name: str, seed: int) -> dict[str, float]:
    data, beta, formula, options = DESIGNS[name][1](seed)
    with without_warnings():
        answer = spplus.assess(formula, data, **options)
        failed = answer.checks[~answer.checks["passed"]]
        found = {"doubt": len(failed) > 0, "bias_doubt": (failed["about"] == "bias").any()}
        for model in _MODELS if name in PUBLISHED else ["augmented"]:
            effect = analysis_behind(answer).fit(model).tidy(cov_type="robust").loc["x"]
            found[f"error_{model}"] = effect["estimate"] - beta
            found[f"covers_{model}"] = effect["conf_low"] <= beta <= effect["conf_high"]
    return {key: float(value) for key, value in found.items()}


def run(name: str, jobs: int | None) -> xarray.Dataset:
    seeds = pd.RangeIndex(1, REPLICATES + 1, name="seed")
    rows = joblib.Parallel(jobs or -1)(joblib.delayed(one_replicate)(name, s) for s in seeds)
    return pd.DataFrame(rows, seeds).to_xarray()


def load(name: str) -> pd.DataFrame:
    return xarray.load_dataset(FOLDER / f"{name}.nc").to_dataframe()


def rates(name: str) -> dict[str, float]:
    rows = load(name)
    return {
        "covers": rows["covers_augmented"].mean(),
        "misses with no doubt": ((1 - rows["covers_augmented"]) * (1 - rows["doubt"])).mean(),
        "doubt about bias": rows["bias_doubt"].mean(),
        "any doubt": rows["doubt"].mean(),
    }


def doubts_table() -> str:
    found = {title: rates(name) for name, (title, _) in DESIGNS.items()}
    rows = [(title, *(f"{rate:.1%}" for rate in own.values())) for title, own in found.items()]
    return markdown_table(("design", *next(iter(found.values()))), rows)


def models_table() -> str:
    """Bias, root mean squared error, and the coverage of the robust interval."""

    def cell(rows: pd.DataFrame, model: str) -> str:
        error, covers = rows[f"error_{model}"], rows[f"covers_{model}"]
        return f"{error.mean():+.2f}, {np.sqrt((error**2).mean()):.2f}, {covers.mean():.0%}"

    rows = [
        (title, *(cell(load(name), m) for m in _MODELS)) for name, (title, _) in PUBLISHED.items()
    ]
    return markdown_table(("design", *_MODELS.values()), rows)
