"""How the time and memory of each step that follows a fit grow, with the rows and with the levels.

Each step runs on the usual data, on ten times the rows, and on ten times the levels, in a forked
process, so that it finds nothing cached. It needs Linux. The exit code is 1 if a step grows faster
than its job.
"""

import argparse
import io
import multiprocessing
import pickle
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import spplus
from spplus import plots, report
from validation.benchmark.measures import Cost, cost_of
from validation.benchmark.space_time import monitoring

_ROWS, _TIMES = 5000, 10
_SLACK = 1.5  # for caches, sorting and noise
_LEAST = Cost(0.05, 0.02)  # a smaller cost counts as this, since it is mostly noise
_PATIENCE = 180  # seconds
# In any model, these steps need the dense covariance matrix of the coefficients, and AIC factorises
# it. So their jobs grow as these powers of the levels. Past 4,000 coefficients, AIC and Moran's I
# do without that matrix.
_POWERS = {"cov_params": 2, "morans_i": 2, "aic_table": 3}


@dataclass(frozen=True)
class Model:
    """A model with a factor g of `levels` levels. Its job grows as the levels to a `power`."""

    formula: str
    levels: int
    power: int = 1
    options: dict[str, Any] = field(default_factory=lambda: {"family": "poisson"})
    response: Callable[[pd.DataFrame], Any] = lambda data: data["y"]

    def data(self, rows: int, levels: int) -> pd.DataFrame:
        data = monitoring(rows, None, "poisson")[["y", "x", "depth", "t1", "t2"]]
        codes = np.arange(rows) % levels
        data["g"] = pd.Categorical.from_codes(codes, [f"g{j:04}" for j in range(levels)])
        data["y"] += np.random.default_rng(0).poisson(1 + codes % 3 / 2)
        return data.assign(y=self.response(data))

    def fit(self, data: pd.DataFrame) -> spplus.Fit:
        fitter: Any = spplus.gamm4 if "random" in self.options else spplus.gam
        return fitter(self.formula, data, **self.arguments(data))

    def arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        return {"method": "REML", "env": {"R": data["g"].nunique()}, **self.options}


def _classes(data: pd.DataFrame) -> Any:
    latent = data["x"] + np.random.default_rng(0).logistic(size=len(data))
    return 1 + pd.qcut(latent, data["g"].nunique(), labels=False)


_MAP = "s(t1, t2, k=30)"
MODELS = {
    "intercepts": Model(f'y ~ x + s(depth) + s(g, bs="re") + {_MAP}', 100),
    "slopes": Model(f"y ~ x + s(depth) + {_MAP}", 100, options={"random": "~(x || g)"}),
    # The levels of these have a dense covariance matrix.
    "factor": Model(f"y ~ x + g + s(depth) + {_MAP}", 100, 2),
    "classes": Model(f"y ~ x + s(depth) + {_MAP}", 10, 2, {"family": "ocat(R=R)"}, _classes),
    "maps": Model("y ~ x + g + s(depth) + s(t1, t2, by=g, k=30)", 2, 2),
}


def steps(model: Model, data: pd.DataFrame, fit: Any, folder: Path) -> dict[str, Callable[[], Any]]:
    """Return a call of each public function that follows a fit, by name."""
    side = round(len(data) ** 0.5)
    axis, at = np.linspace(0, 1, side), {"x": 0, "depth": 0.5, "g": "g0001"}
    grid = xr.Dataset({"depth": (("t1", "t2"), np.outer(axis, axis))}, {"t1": axis, "t2": axis})
    refit = fit.formula, data
    arguments = {k: v for k, v in model.arguments(data).items() if k != "random"}
    # Each half has every level. With a few less than 1,000, a fold would go to the dense solver.
    halves = data.groupby("g", observed=True).cumcount().to_numpy() % 2
    treating = arguments | {"covariates": "x"}

    def drawn(plot: Callable[..., Any], *more: Any) -> Callable[[], None]:
        return lambda: plot(fit, *more).savefig(io.BytesIO())

    def assessed() -> None:
        answer = spplus.assess(*refit, **treating)
        report.render_report(answer)
        plots.plot_scales(answer).savefig(io.BytesIO())
        plots.plot_trend(answer.fit, "x").savefig(io.BytesIO())

    def on_other_bases() -> None:
        plots.plot_sensitivity(spplus.basis_sensitivity(*refit, [15, 30], **treating)).savefig(
            io.BytesIO()
        )

    def to_raster() -> None:
        grid["t1"].attrs["axis"], grid["t2"].attrs["axis"] = "X", "Y"
        grid.to_netcdf(source := folder / "grid.nc")
        held = {"x": at["x"], "g": at["g"]}
        spplus.predict_raster(fit, source, folder / "predicted.nc", at=held, overwrite=True)

    return {
        "summary": lambda: str(fit.summary()),
        "aic_table": lambda: spplus.aic_table({"one": fit, "same": fit}),
        "anova": lambda: spplus.anova(fit),
        "tidy, robust": lambda: fit.tidy(cov_type="robust"),
        "tidy, spatial": lambda: fit.tidy(cov_type="spatial"),
        "tidy, cluster": lambda: fit.tidy(cov_type="cluster", groups=np.arange(len(data)) // 10),
        "cov_params": fit.cov_params,
        "t_test": lambda: fit.t_test("x = 0"),
        "variance_components": fit.variance_components,
        "residuals": lambda: fit.residuals("quantile", seed=0),
        "predict": lambda: fit.predict(data, "response", True, interval="confidence"),
        "predict, prediction": lambda: fit.predict(data, "response", interval="prediction"),
        "predict, terms": lambda: fit.predict(data, "terms", True),
        "predict, grid": lambda: fit.predict(grid.assign(x=at["x"], g=at["g"])),
        "predict_raster": to_raster,
        "spatial_effect": lambda: fit.spatial_effect(data, True),
        "smooth_values": lambda: fit.smooth_values("s(depth)"),
        "draws": lambda: fit.draws(100, seed=0),
        "simulate": lambda: fit.simulate(100, seed=0),
        "effect": lambda: fit.effect("x"),
        "effect, by": lambda: fit.effect("x", by="g"),
        "effect of a factor": lambda: fit.effect("g"),
        "attributable, by": lambda: fit.attributable("x", 0, by="g"),
        "curve": lambda: fit.curve("depth", simultaneous=True),
        "curve, by": lambda: fit.curve("x", by="g"),
        "curve of a factor": lambda: fit.curve("g"),
        "total, by": lambda: fit.total(by="g"),
        "pool": lambda: str(spplus.pool([fit, fit])),
        "k_check": lambda: spplus.k_check(fit),
        "gam_check": lambda: spplus.gam_check(fit, seed=0),
        "variogram": lambda: spplus.variogram(fit),
        "morans_i": lambda: spplus.morans_i(fit),
        "concurvity": lambda: spplus.concurvity(fit),
        "extract": lambda: spplus.extract(grid, data, ("t1", "t2")),
        "save and load": lambda: (
            fit.save(folder / "fit", overwrite=True),
            spplus.load(folder / "fit"),
        ),
        "pickle": lambda: pickle.dumps(fit),
        "plot_fit": drawn(plots.plot_fit),
        "plot_effects": drawn(plots.plot_effects),
        "plot_curve": drawn(plots.plot_curve, "depth"),
        "plot_response": drawn(plots.plot_response, "depth"),
        "plot_surface": drawn(plots.plot_surface),
        "plot_spatial_effect": drawn(plots.plot_spatial_effect),
        "plot_residuals": drawn(plots.plot_residuals),
        "the fit": lambda: model.fit(data),
        "assess, its report and plots": assessed,
        "basis_sensitivity and its plot": on_other_bases,
        "confounding_test": lambda: spplus.confounding_test(*refit, **treating),
        "cross_validate": lambda: spplus.cross_validate(*refit, folds=halves, **arguments),
        "bootstrap": lambda: spplus.bootstrap(*refit, replicates=2, **treating),
    }


def in_child(step: Callable[[], Any]) -> Cost | None:
    """Return a step's cost in a forked process, or None if the step is refused."""

    def measure() -> None:
        cost = None
        with suppress(spplus.InputError, spplus.FitError):
            cost = cost_of(step)
        sender.send(cost)

    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=measure)
    child.start()
    child.join(_PATIENCE)
    child.kill()
    return receiver.recv() if receiver.poll() else Cost(np.inf, np.inf)


def report_on(name: str, wanted: list[str], folder: Path) -> bool:
    """Print a row for each step on a model, and return True if none grows faster than its job."""
    model, is_sound = MODELS[name], True
    sizes = [(_ROWS, model.levels), (_TIMES * _ROWS, model.levels), (_ROWS, _TIMES * model.levels)]
    tables = [model.data(*size) for size in sizes]
    calls = [steps(model, data, model.fit(data), folder) for data in tables]
    for title in (title for title in calls[0] if not wanted or title in wanted):
        usual, *larger = (in_child(by_title[title]) for by_title in calls)
        if usual is None:
            continue
        power = _POWERS.get(title, model.power)
        jobs, floor = (_TIMES, _TIMES**power), np.maximum(usual, _LEAST)
        is_quick = all(
            cost is None or (cost <= _SLACK * job * floor).all()
            for cost, job in zip(larger, jobs, strict=True)
        )
        cells = (str(cost or "refused") for cost in (usual, *larger))
        print(
            f"| {name} | {title} | {' | '.join(cells)} | {'' if is_quick else 'TOO FAST'} |",
            flush=True,
        )
        is_sound &= is_quick
    return is_sound


def main() -> None:
    parser = argparse.ArgumentParser("python -m validation.benchmark.growth", description=__doc__)
    parser.add_argument("models", nargs="*", help=f"by default all of: {', '.join(MODELS)}")
    parser.add_argument("--step", action="append", default=[], help="only this step; repeat it")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    print("| model | step | usual | 10 × the rows | 10 × the levels | growth |")
    print("|---|---|--:|--:|--:|---|")
    with tempfile.TemporaryDirectory() as folder:
        small = (model := MODELS["intercepts"]).data(500, 5)
        for step in steps(model, small, model.fit(small), Path(folder)).values():
            with suppress(spplus.InputError):
                step()  # so that no import is timed
        verdicts = [report_on(name, asked.step, Path(folder)) for name in asked.models or MODELS]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
