"""The bias of a dose-response curve under spatial confounding, and the coverage of its bands."""

from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
import xarray
from scipy import special

import spplus
from spplus.errors.withholding import without_warnings
from validation.pages import markdown_table

PATH = Path(__file__).parent / "results" / "curves.nc"
REPLICATES, ROWS = 200, 500
VALUES = np.linspace(-1.5, 1.5, 12)  # about the middle 80% of x, and none at the reference of 0
MODELS = ("the spatial model", "with the trend as a linear term", "with a smooth of the trend")


class Design(NamedTuple):
    """The family, confounding and smooth of x in one design of the study of curves."""

    family: str
    confounder: tuple[float, float]  # the coefficients of x's trend z, and of z² − 1
    size: float = 1  # multiplies all the effects
    smooth: str = "s(x)"


DESIGNS = {
    "no confounding": Design("gaussian", (0, 0)),
    "linear confounder": Design("gaussian", (-1, 0)),
    "curved confounder": Design("gaussian", (-0.5, 0.5)),
    "Poisson, curved": Design("poisson", (-0.5, 0.5), 0.4),
    "binary, curved": Design("binomial", (-0.5, 0.5)),
    "binary, with no penalty": Design("binomial", (-0.5, 0.5), smooth="s(x, fx=TRUE)"),
}


def true_curve(x: np.ndarray) -> np.ndarray:
    return np.tanh(x) + 0.2 * x**2


def simulated(design: Design, seed: int) -> pd.DataFrame:
    """Simulate data with a curved effect of x, confounded as the design says.

    The spatial fields are sums of random waves, about a third of the map across.
    """
    rng = np.random.default_rng(seed)
    sites = rng.uniform(size=(ROWS, 2))
    waves = np.cos(sites @ rng.normal(0, 5, (2, 2, 50)) + rng.uniform(0, 2 * np.pi, (2, 1, 50)))
    z, other = ((surface - surface.mean()) / surface.std() for surface in waves.sum(axis=2))
    x = z + rng.normal(0, 0.5, ROWS)
    field = design.confounder[0] * z + design.confounder[1] * (z**2 - 1) + 0.5 * other
    eta = design.size * (true_curve(x) + field)
    y = {
        "gaussian": lambda: eta + rng.normal(size=ROWS),
        "poisson": lambda: rng.poisson(3 * np.exp(eta)),
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
    }[design.family]()
    return pd.DataFrame({"y": y, "x": x, "u": sites[:, 0], "v": sites[:, 1]})


def one_replicate(name: str, seed: int) -> np.ndarray:
    """Fit the three models to one replicate, and return each curve's error and coverage.

    The array's axes are the model, the value of x, and three quantities: the error, whether the
    pointwise band covers, and whether the simultaneous band covers.
    """
    design, options = DESIGNS[name], {"family": DESIGNS[name].family, "method": "REML"}
    data, formula = simulated(design, seed), f"y ~ {design.smooth} + s(u, v, k=60)"
    truth, results = design.size * true_curve(VALUES), []
    with without_warnings():
        treated = spplus.augmented(formula, data, **options)
        data["trend"] = treated.covariate_fits["x"].fittedvalues
        others = [spplus.gam(formula + more, data, **options) for more in ("", " + trend")]
        for fit in (*others, treated):
            bands = [fit.curve("x", VALUES, reference=0, simultaneous=on) for on in (False, True)]
            covers = [(band["conf_low"] < truth) & (truth < band["conf_high"]) for band in bands]
            results.append(np.column_stack([bands[0]["estimate"] - truth, *covers]))
    return np.array(results)


def run(jobs: int | None) -> xarray.Dataset:
    tasks = (joblib.delayed(one_replicate)(name, s) for name in DESIGNS for s in range(REPLICATES))
    results = np.reshape(joblib.Parallel(jobs or -1)(tasks), (len(DESIGNS), REPLICATES, 3, -1, 3))
    coords = {"design": list(DESIGNS), "replicate": range(REPLICATES), "model": list(MODELS)}
    coords["x"] = VALUES
    names = {"error": np.float32, "pointwise": np.int8, "simultaneous": np.int8}
    return xarray.Dataset(
        {name: (list(coords), results[..., j].astype(names[name])) for j, name in enumerate(names)},
        coords,
    )


def load() -> xarray.Dataset:
    return xarray.load_dataset(PATH)


def table() -> str:
    """Return a Markdown table of mean absolute bias and bands' coverage, by model and design."""
    study = load()
    bias = abs(study["error"].mean("replicate")).mean("x")
    pointwise = study["pointwise"].mean(["replicate", "x"])
    simultaneous = study["simultaneous"].all("x").mean("replicate").sel(model=MODELS[-1])
    rows = [
        [
            model,
            *(
                f"{b:.2f}, {c:.0%}"
                for b, c in zip(
                    bias.sel(model=model).values, pointwise.sel(model=model).values, strict=True
                )
            ),
        ]
        for model in MODELS
    ]
    rows.append(["its simultaneous band", *(f"{share:.0%}" for share in simultaneous.values)])
    return markdown_table(["model", *DESIGNS], rows)
