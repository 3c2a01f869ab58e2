"""A study of spatial confounding in a horseshoe, whose two arms lie side by side but differ."""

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
    """Convert positions in the horseshoe's channel to the map's coordinates u and v.

    `along` is the distance along the channel's middle line, and `across` the distance outwards from
    that line.
    """
    angle, radius = np.clip(along / _RADIUS, -np.pi / 2, np.pi / 2), _RADIUS + across
    beyond = np.maximum(abs(along) - np.pi * _RADIUS / 2, 0)
    return {"u": beyond - radius * np.cos(angle), "v": radius * np.sin(angle)}


def shore() -> list[dict[str, np.ndarray]]:
    """Return the horseshoe's boundary, as a list of one loop for a soap film."""
    bend = np.linspace(-1, 1, 25) * np.pi * _RADIUS / 2
    along = np.concatenate([[-_LENGTH], bend, [_LENGTH]])
    return [
        placed(np.append(along, along[::-1]), np.repeat([_HALF_WIDTH, -_HALF_WIDTH], len(along)))
    ]


def simulated(seed: int, rows: int = ROWS) -> pd.DataFrame:
    """Simulate horseshoe data in which x and the confounder share a trend along the channel.

    Both change steadily from one end to the other, as salinity does.
    """
    rng = np.random.default_rng(seed)
    along, across = rng.uniform(-0.97, 0.97, (2, rows)) * [[_LENGTH], [_HALF_WIDTH]]
    trend = along / 2 + 0.3 * np.sin(1.5 * along + rng.uniform(0, 2 * np.pi))
    x = trend + rng.normal(0, 0.3, rows)
    y = EFFECT * x - trend + across**2 + rng.normal(0, 0.5, rows)
    return pd.DataFrame({"y": y, "x": x, **placed(along, across)})


def one_replicate(seed: int) -> np.ndarray:
    """Fit one replicate, and return each estimate and whether its default interval covers.

    The array's axes are the smooth, the model, and those two quantities.
    """
    data, results = simulated(seed), []
    for smooth in SMOOTHS.values():
        with without_warnings():
            fits = spplus.compare(
                f"y ~ x + {smooth}", data, method="REML", env={"shore": shore()}
            ).fits
        rows = [fits[model].tidy().loc["x"] for model in MODELS]
        results.append([[row.estimate, row.conf_low < EFFECT < row.conf_high] for row in rows])
    return np.array(results)


def waves(seed: int, wavelength: float, rows: int = 800) -> Replicate:
    """Simulate a replicate in which x and y share a wave that runs along the channel.

    The wave reaches from shore to shore.
    """
    rng = np.random.default_rng(seed)
    along, across = rng.uniform(-0.97, 0.97, (2, rows)) * [[_LENGTH], [_HALF_WIDTH]]
    wave = 0.5 * np.sin(2 * np.pi * (along / wavelength + rng.uniform()))
    x = wave + rng.normal(0, 0.5, rows)
    y = EFFECT * x - wave + rng.normal(0, 0.5, rows)
    data = pd.DataFrame({"y": y, "x": x, **placed(along, across)})
    formula = 'y ~ x + s(u, v, bs="so", k=10, xt=list(bnd=shore))'
    return Replicate(data, EFFECT, formula, {"method": "REML", "env": {"shore": shore()}})


def assessed(replicate: Replicate) -> dict[str, float]:
    """Run `assess` on a replicate, follow its advice on basis size, and return the outcomes.

    The keys are those of `OUTCOMES`. The coverage of advice or of a range is NaN if `assess` gave
    no such advice or range.
    """
    with without_warnings():
        answer = spplus.assess(replicate.formula, replicate.data, **replicate.options)
        wording = answer.checks.set_index("check").loc["scale", "wording"]
        interval = advice.followed(wording, replicate)
    effect, bounds = answer.effects.loc["x"], answer.bounds.loc["x"]
    span = re.search(r"with sampling error, (\S+) to (\S+),", wording)
    return {
        "covers": effect["conf_low"] < EFFECT < effect["conf_high"],
        "silent": not (bounds["low"] < EFFECT < bounds["high"] or answer.doubts),
        "advised": interval is not None,
        "advice_covers": interval[0] < EFFECT < interval[1] if interval else np.nan,
        "ranged": span is not None,
        "range_covers": float(span[1]) < EFFECT < float(span[2]) if span else np.nan,
    }


def _outcomes(seed: int) -> list[list[float]]:
    """Return the outcomes of `assess` for one seed, with a row for each wavelength."""
    return [[*assessed(waves(seed, wavelength)).values()] for wavelength in WAVELENGTHS]


def run(jobs: int | None) -> xarray.Dataset:
    results = np.array(
        joblib.Parallel(jobs or -1)(map(joblib.delayed(one_replicate), range(REPLICATES)))
    )
    coords = {"replicate": range(REPLICATES), "smooth": list(SMOOTHS), "model": list(MODELS)}
    values = {"estimate": results[..., 0], "covers": results[..., 1].astype(np.int8)}
    study = xarray.Dataset({name: (list(coords), array) for name, array in values.items()}, coords)
    outcomes = joblib.Parallel(jobs or -1)(map(joblib.delayed(_outcomes), range(ASSESSED)))
    study["assess"] = xarray.DataArray(
        np.array(outcomes, float),
        {"seed": range(ASSESSED), "wavelength": list(WAVELENGTHS), "outcome": list(OUTCOMES)},
    )
    return study


def load() -> xarray.Dataset:
    return xarray.load_dataset(PATH, engine="scipy")


def table() -> str:
    """Return a Markdown table of bias and coverage in the horseshoe, by model and smooth."""
    mean = load().mean("replicate")
    rows = [
        [
            name,
            *(
                f"{cell.estimate - EFFECT:+.2f}, {cell.covers:.0%}"
                for cell in (mean.sel(smooth=smooth, model=model) for smooth in SMOOTHS)
            ),
        ]
        for model, name in MODELS.items()
    ]
    return markdown_table(["model", *SMOOTHS], rows)


def assess_table() -> str:
    """Return a Markdown table of how often `assess` has each outcome, by wavelength."""
    shares = load()["assess"].mean("seed").to_pandas()
    rows = [
        [f"{wavelength:g}", *("" if np.isnan(share) else f"{share:.0%}" for share in row)]
        for wavelength, row in shares.iterrows()
    ]
    return markdown_table(["wavelength", *OUTCOMES.values()], rows)
