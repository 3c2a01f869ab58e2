"""Spatial confounding in a horseshoe, whose two arms lie side by side and differ."""

import re
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import xarray

import spplus
from spplus.errors.withholding import without_warnings
from validation.pages import markdown_table
from validation.studies import advice
from validation.studies.published import Replicate

PATH = Path(__file__).parent / "results" / "shores.nc"
REPLICATES, ASSESSED, ROWS, EFFECT = 200, 100, 500, 1.0
_ARM, _RADIUS, _HALF_WIDTH = 3.0, 0.5, 0.4
_LENGTH = _ARM + np.pi * _RADIUS / 2  # from the middle of the bend to either end
SMOOTHS = {
    "thin plate, k=30": "s(u, v)",
    "thin plate, k=60": "s(u, v, k=60)",
    "soap film, 60 coefficients": 's(u, v, bs="so", k=21, xt=list(bnd=shore))',
}
MODELS = {"spatial": "the spatial model", "spatial_plus": "spatial+", "augmented": "augmented"}
WAVELENGTHS = (3.0, 1.0, 0.6)  # the channel is 7.6 long
OUTCOMES = {
    "covers": "interval covers",
    "silent": "outside the bounds, no doubt",
    "advised": "advises a size",
    "advice_covers": "whose interval covers",
    "ranged": "gives only a range",
    "range_covers": "which covers",
}


def placed(along: np.ndarray, across: np.ndarray) -> dict[str, np.ndarray]:
    """From the distance along the channel's middle, and outwards from it, to the map."""
    angle, radius = np.clip(along / _RADIUS, -np.pi / 2, np.pi / 2), _RADIUS + across
    beyond = np.maximum(abs(along) - np.pi * _RADIUS / 2, 0)
    return {"u": beyond - radius * np.cos(angle), "v": radius * np.sin(angle)}


def shore() -> list[dict[str, np.ndarray]]:
    bend = np.linspace(-1, 1, 25) * np.pi * _RADIUS / 2
    along = np.concatenate([[-_LENGTH], bend, [_LENGTH]])
    return [
        placed(np.append(along, along[::-1]), np.repeat([_HALF_WIDTH, -_HALF_WIDTH], len(along)))
    ]


def simulated(seed: int, rows: int = ROWS) -> pd.DataFrame:
    """The covariate and the confounder both change steadily along the channel, as salinity does."""
    rng = np.random.default_rng(seed)
    along, across = rng.uniform(-0.97, 0.97, (2, rows)) * [[_LENGTH], [_HALF_WIDTH]]
    trend = along / 2 + 0.3 * np.sin(1.5 * along + rng.uniform(0, 2 * np.pi))
    x = trend + rng.normal(0, 0.3, rows)
    y = EFFECT * x - trend + across**2 + rng.normal(0, 0.5, rows)
    return pd.DataFrame({"y": y, "x": x, **placed(along, across)})


def one_replicate(seed: int) -> np.ndarray:
    """By smooth and model: the estimate, and whether its default interval covers."""
    data, found = simulated(seed), []
    for smooth in SMOOTHS.values():
        with without_warnings():
            fits = spplus.compare(
                f"y ~ x + {smooth}", data, method="REML", env={"shore": shore()}
            ).fits
        rows = [fits[model].tidy().loc["x"] for model in MODELS]
        found.append([[row.estimate, row.conf_low < EFFECT < row.conf_high] for row in rows])
    return np.array(found)


def waves(seed: int, wavelength: float, rows: int = 800) -> Replicate:
    """They share a wave along the channel, which reaches from shore to shore."""
    rng = np.random.default_rng(seed)
    along, across = rng.uniform(-0.97, 0.97, (2, rows)) * [[_LENGTH], [_HALF_WIDTH]]
    wave = 0.5 * np.sin(2 * np.pi * (along / wavelength + rng.uniform()))
    x = wave + rng.normal(0, 0.5, rows)
    y = EFFECT * x - wave + rng.normal(0, 0.5, rows)
    data = pd.DataFrame({"y": y, "x": x, **placed(along, across)})
    formula = 'y ~ x + s(u, v, bs="so", k=10, xt=list(bnd=shore))'
    return Replicate(data, EFFECT, formula, {"method": "REML", "env": {"shore": shore()}})


def assessed(made: Replicate) -> dict[str, float]:
    with without_warnings():
        answer = spplus.assess(made.formula, made.data, **made.options)
        scale = answer.checks.set_index("check").loc["scale", "wording"]
        ends = advice.followed(scale, made)
    effect, bounds = answer.effects.loc["x"], answer.bounds.loc["x"]
    span = re.search(r"with sampling error, (\S+) to (\S+),", scale)
    return {
        "covers": effect["conf_low"] < EFFECT < effect["conf_high"],
        "silent": not (bounds["low"] < EFFECT < bounds["high"] or answer.doubts),
        "advised": ends is not None,
        "advice_covers": ends[0] < EFFECT < ends[1] if ends else np.nan,
        "ranged": span is not None,
        "range_covers": float(span[1]) < EFFECT < float(span[2]) if span else np.nan,
    }


def _outcomes(seed: int) -> list[list[float]]:
    return [[*assessed(waves(seed, wavelength)).values()] for wavelength in WAVELENGTHS]


def run(jobs: int | None) -> xarray.Dataset:
    found = np.array(
        joblib.Parallel(jobs or -1)(map(joblib.delayed(one_replicate), range(REPLICATES)))
    )
    coords = {"replicate": range(REPLICATES), "smooth": list(SMOOTHS), "model": list(MODELS)}
    values = {"estimate": found[..., 0], "covers": found[..., 1].astype(np.int8)}
    study = xarray.Dataset({name: (list(coords), own) for name, own in values.items()}, coords)
    outcomes = joblib.Parallel(jobs or -1)(map(joblib.delayed(_outcomes), range(ASSESSED)))
    study["assess"] = xarray.DataArray(
        np.array(outcomes, float),
        {"seed": range(ASSESSED), "wavelength": list(WAVELENGTHS), "outcome": list(OUTCOMES)},
    )
    return study


def load() -> xarray.Dataset:
    return xarray.load_dataset(PATH, engine="scipy")


def table() -> str:
    mean = load().mean("replicate")
    rows = [
        [
            name,
            *(
                f"{own.estimate - EFFECT:+.2f}, {own.covers:.0%}"
                for own in (mean.sel(smooth=smooth, model=model) for smooth in SMOOTHS)
            ),
        ]
        for model, name in MODELS.items()
    ]
    return markdown_table(["model", *SMOOTHS], rows)


def assess_table() -> str:
    shares = load()["assess"].mean("seed").to_pandas()
    rows = [
        [f"{wavelength:g}", *("" if np.isnan(share) else f"{share:.0%}" for share in own)]
        for wavelength, own in shares.iterrows()
    ]
    return markdown_table(["wavelength", *OUTCOMES.values()], rows)
