"""The coverage of what is reported from surveys, case-control samples and imputed tables."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
import xarray
from scipy import special

import spplus
from spplus.errors.withholding import without_warnings
from validation.pages import markdown_table
from validation.studies.realistic import smooth

PATH = Path(__file__).parent / "results" / "samples.nc"
REPLICATES, IMPUTATIONS = 200, 5
QUANTITIES = ("slope", "difference", "ratio", "fraction", "total")
FORMULA = "y ~ x + s(u, v, k=40)"


class Drawn(NamedTuple):
    """One sample, the arguments of its model, and the population's value of each quantity."""

    data: pd.DataFrame
    options: dict[str, Any]
    truth: dict[str, float]
    formula: str = FORMULA
    reference: float = -1  # of x, for the attributable fraction


def _table(sites: np.ndarray, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"u": sites[:, 0], "v": sites[:, 1], **columns})


def informative_survey(seed: int) -> Drawn:
    """Draw some 800 of 12,000 people in 80 villages, and oversample the ill and the exposed."""
    rng = np.random.default_rng([204, seed])
    centres, village = rng.uniform(size=(80, 2)), np.repeat(np.arange(80), 150)
    z = smooth(rng, centres)[village]
    x = 0.7 * z + 0.3 * rng.normal(size=80)[village] + 0.7 * rng.normal(size=len(z))

    def risk(x: Any) -> np.ndarray:
        return special.expit(-1.8 + 0.5 * x + 0.6 * z)

    y = rng.binomial(1, risk(x))
    chance = np.exp(1.0 * y + 0.4 * y * np.tanh(x) + 0.4 * z + 0.4 * rng.normal(size=len(z)))
    chance = np.minimum(800 * chance / chance.sum(), 1)
    data = _table(centres[village], x=x, y=y, w=1 / chance, g=village)
    truth = {
        "slope": 0.5,
        "difference": (risk(x + 1) - risk(x)).mean(),
        "ratio": risk(x + 1).mean() / risk(x).mean(),
        "fraction": 1 - risk(-1).sum() / risk(x).sum(),
        "total": y.sum(),
    }
    options = {"family": "binomial", "sample": spplus.Survey("w", clusters="g")}
    return Drawn(data[rng.uniform(size=len(z)) < chance], options, truth, "y ~ x + s(u, v, k=60)")


def case_control(seed: int) -> Drawn:
    """Draw 300 cases and 300 controls from 20,000 people, of whom 3% are ill."""
    rng = np.random.default_rng([203, seed])
    z = smooth(rng, sites := rng.uniform(size=(20_000, 2)), waves=60)
    x = 1.0 * rng.binomial(1, special.expit(-0.8 + z))

    def risk(x: Any) -> np.ndarray:
        return special.expit(-4.1 + 0.7 * x + 0.6 * z)

    y = rng.binomial(1, risk(x))
    rows = np.concatenate([rng.choice(np.flatnonzero(y == c), 300, replace=False) for c in (1, 0)])
    truth = {
        "slope": 0.7,
        "difference": (risk(1) - risk(0)).mean(),
        "ratio": risk(1).mean() / risk(0).mean(),
        "fraction": 1 - risk(0).sum() / risk(x).sum(),
    }
    options = {"family": "binomial", "sample": spplus.CaseControl(y.mean())}
    return Drawn(_table(sites, x=x, y=y).iloc[rows], options, truth, "y ~ x + s(u, v, k=60)", 0)


def lakes(seed: int, strength: float) -> Drawn:
    """Draw 900 single rows, whose weights have a design effect of about 6."""
    rng = np.random.default_rng([301, seed])
    sites, x = rng.uniform(size=(900, 2)), rng.normal(size=900)
    y = rng.binomial(1, special.expit(-0.5 + 0.8 * x + strength * smooth(rng, sites)))
    data = _table(sites, x=x, y=y, w=np.exp(1.4 * rng.normal(size=900)))
    return Drawn(data, {"family": "binomial", "sample": spplus.Survey("w")}, {"slope": 0.8})


def villages(
    seed: int, strength: float, family: str, count: int = 60, in_stratum: int = 6
) -> Drawn:
    """Draw 1,200 people in villages that each share some noise, from strata that are strips.

    The covariate follows the map's field, which acts on the response with this `strength`.
    """
    rng = np.random.default_rng([302, seed])
    centres, g = rng.uniform(size=(count, 2)), np.repeat(np.arange(count), 1200 // count)
    z = smooth(rng, sites := centres[g] + 0.01 * rng.normal(size=(len(g), 2)))
    x = 0.6 * z + 0.4 * rng.normal(size=count)[g] + 0.7 * rng.normal(size=len(g))
    eta = 0.5 * x + strength * z + 0.5 * rng.normal(size=count)[g]
    y = eta + rng.normal(size=len(g)) if family == "gaussian" else rng.poisson(np.exp(eta))
    w = np.exp(0.8 * rng.normal(size=count)[g] + 0.4 * rng.normal(size=len(g)))
    strip = centres[:, 0].argsort().argsort() // in_stratum
    data = _table(sites, x=x, y=y, w=w, g=g, h=strip[g])
    return Drawn(data, {"family": family, "sample": spplus.Survey("w", "h", "g")}, {"slope": 0.5})


def with_gaps(seed: int) -> Drawn:
    """Draw 500 confounded rows, and lose a third of x, more often where the response is high."""
    rng = np.random.default_rng([303, seed])
    z = smooth(rng, sites := rng.uniform(size=(500, 2)))
    x = z + 0.6 * rng.normal(size=500)
    y = 0.5 * x + 1.5 * z + rng.normal(size=500)
    is_lost = rng.uniform(size=500) < special.expit(-0.8 + 0.4 * y)
    data = _table(sites, x=np.where(is_lost, np.nan, x), y=y)
    return Drawn(data, {}, {"slope": 0.5})


def imputed(data: pd.DataFrame, seed: int, with_location: bool) -> list[pd.DataFrame]:
    """Return completed tables, with x drawn from its regression on y, and on the map if asked."""
    rng, is_lost = np.random.default_rng(seed), data["x"].isna()
    model = spplus.gam(
        "x ~ y + s(u, v, k=40, fx=TRUE)" if with_location else "x ~ y", data, method="REML"
    )
    X = model.predict(data[is_lost], "lpmatrix").to_numpy()
    tables = []
    for coefficients in model.draws(IMPUTATIONS, seed=seed).to_numpy():
        tables.append(table := data.copy())
        table.loc[is_lost, "x"] = rng.normal(X @ coefficients, np.sqrt(model.scale))
    return tables


def _fitted(model: Callable[..., Any], drawn: Drawn, seed: int) -> Any:
    return model(drawn.formula, drawn.data, **{"method": "REML"} | drawn.options)


def _pooled(with_location: bool, drawn: Drawn, seed: int) -> Any:
    tables = imputed(drawn.data, seed, with_location)
    return spplus.pool(spplus.augmented(drawn.formula, table, method="REML") for table in tables)


ASSESS, AUGMENTED, GAM = (
    partial(_fitted, f) for f in (spplus.assess, spplus.augmented, spplus.gam)
)
_FEW = {"count": 30, "in_stratum": 2}
DESIGNS: dict[str, tuple[Callable[[int], Drawn], Callable[[Drawn, int], Any]]] = {
    "oversampled villagers": (informative_survey, ASSESS),
    "cases and controls": (case_control, ASSESS),
    "lakes, no map": (partial(lakes, strength=0), GAM),
    "lakes, a map": (partial(lakes, strength=1), GAM),
    "60 villages, no map": (partial(villages, strength=0, family="gaussian"), GAM),
    "60 villages, counts, no map": (partial(villages, strength=0, family="poisson"), GAM),
    "60 villages, a map": (partial(villages, strength=1, family="gaussian"), AUGMENTED),
    "30 villages in pairs, no map": (partial(villages, strength=0, family="gaussian", **_FEW), GAM),
    "imputed with location": (with_gaps, partial(_pooled, True)),
    "imputed without location": (with_gaps, partial(_pooled, False)),
}


def one_replicate(name: str, seed: int) -> dict[str, float]:
    """Return each quantity's estimate over its truth and whether it is covered, and two checks.

    The checks are the p-value of the map, and whether `assess` raised a doubt.
    """
    draw, analyse = DESIGNS[name]
    drawn, numbers = draw(seed), {}
    with without_warnings():
        result = analyse(drawn, seed)
        asks = {
            "slope": lambda: result.effects if analyse is ASSESS else result.tidy().loc[["x"]],
            "difference": lambda: result.effect("x"),
            "ratio": lambda: result.effect("x", scale="ratio"),
            "fraction": lambda: result.attributable("x", drawn.reference),
            "total": lambda: result.total(),
        }
        for quantity, truth in drawn.truth.items():
            row = asks[quantity]().iloc[-1]
            numbers[quantity] = row["estimate"] / truth
            numbers[f"{quantity}_covered"] = float(row["conf_low"] < truth < row["conf_high"])
    if analyse is ASSESS:
        numbers["doubted"] = float(bool(result.doubts))
    elif analyse is GAM:
        numbers["map_p_value"] = result.smooth_table()["p_value"].item()
    return numbers


def run(jobs: int | None) -> xarray.Dataset:
    index = pd.MultiIndex.from_product([DESIGNS, range(REPLICATES)], names=["design", "replicate"])
    rows = joblib.Parallel(jobs or -1)(joblib.delayed(one_replicate)(*key) for key in index)
    return pd.DataFrame(rows, index).to_xarray()


def load() -> xarray.Dataset:
    return xarray.load_dataset(PATH)


def table() -> str:
    """Return a Markdown table of each quantity's mean over its truth, and its coverage."""
    study = load()
    means = study.mean("replicate").to_dataframe()
    found = (study["map_p_value"] < 0.05).where(study["map_p_value"].notnull()).mean("replicate")

    def share(value: float) -> str:
        return "" if np.isnan(value) else f"{value:.1%}"

    rows = [
        [
            name,
            *(
                share(row[f"{q}_covered"]) and f"{row[q]:.2f}, {share(row[f'{q}_covered'])}"
                for q in QUANTITIES
            ),
            share(found.sel(design=name).item()),
            share(row["doubted"]),
        ]
        for name, row in means.loc[list(DESIGNS)].iterrows()
    ]
    return markdown_table(["design", *QUANTITIES, "map found", "doubted"], rows)
