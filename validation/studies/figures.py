"""The figures of docs/paper.md and docs/coverage.md, from the stored results."""

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spplus.plots.canvas import BLUE, GREY, ORANGE
from validation.studies import theorems
from validation.studies.designs import BASES, INTERVALS, PAPER, ROOT, Design, load
from validation.studies.tables import label

FOLDER = ROOT / "docs" / "studies"


def draw_all() -> None:
    FOLDER.mkdir(exist_ok=True)
    gaussian, *others = PAPER
    drawn = {
        "figure-2": papers_figure([gaussian], log_mse=False),
        "figure-3": papers_figure(others, log_mse=True),
        "theorems": theorems_figure(),
        "intervals": estimates_figure(INTERVALS),
        "bases": estimates_figure(BASES),
    }
    for name, figure in drawn.items():
        figure.savefig(FOLDER / f"{name}.png", dpi=90, metadata={"Software": None})


def papers_figure(names: list[str], log_mse: bool) -> Figure:
    """Draw box plots of the estimates and of the fitted values' MSE, by model and engine."""
    figure = Figure((10, 0.3 + 3.3 * len(names)), layout="constrained")
    rows = figure.subplots(len(names), 2, sharey="row", sharex=False, squeeze=False)
    for name, (left, right) in zip(names, rows, strict=True):
        study = load(name)
        _boxes(left, study["estimate"])
        _boxes(right, np.log(study["mse"]) if log_mse else study["mse"])
        left.axvline(study.attrs["beta"], color=GREY, linestyle="--", linewidth=1)
        left.set(title=f"{PAPER[name].title} response", xlabel="estimate of β")
        right.set(xlabel=f"{'log ' if log_mse else ''}MSE of the fitted values")
        left.invert_yaxis()
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def estimates_figure(designs: dict[str, Design]) -> Figure:
    """Draw box plots of each model's estimates, with a panel for each design."""
    count = -(-len(designs) // 2)
    figure = Figure((10, 2.3 * count), layout="constrained")
    for place, (name, design) in enumerate(designs.items(), start=1):
        ax, study = figure.add_subplot(count, 2, place), load(name)
        _boxes(ax, study["estimate"])
        ax.axvline(study.attrs["beta"], color=GREY, linestyle="--", linewidth=1)
        ax.set(title=design.title)
        if abs(study["estimate"]).max() > 20:
            ax.set_xscale("symlog", linthresh=5, linscale=4)
            ax.set_xticks([-100, 0, 3, 10, 100], ["−100", "0", "3", "10", "100"])
        ax.invert_yaxis()
    figure.supxlabel("estimate of β", fontsize="medium")
    return figure


def theorems_figure() -> Figure:
    """Plot each model's bias over its standard deviation against n, for each dimension."""
    study = theorems.load()
    figure = Figure((10, 3.6), layout="constrained")
    axes = figure.subplots(1, 2)
    for d, ax in zip(study["d"].values, axes, strict=True):
        styles = [(ORANGE, "-"), (BLUE, "-"), (BLUE, ":")]
        for model, (colour, line) in zip(study["model"].values, styles, strict=True):
            ratio = study["bias_over_sd"].sel(d=d, model=model)
            ax.plot(ratio["n"], ratio, line, color=colour, marker="o", label=label(model))
        ax.axhline(0, color=GREY, linewidth=1)
        ax.set(xscale="log", title=f"d = {d}", xlabel="n", ylabel="bias / standard deviation")
        ax.set_xticks(study["n"].values, [f"{n:,}" for n in study["n"].values])
        ax.minorticks_off()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


def _boxes(ax: Axes, values: xarray.DataArray) -> None:
    """Draw a horizontal box plot of the values for each model and engine."""
    engines, rows = values["engine"].values, np.arange(values.sizes["model"])
    height = 0.7 / len(engines)
    for place, (engine, colour) in enumerate(zip(engines, (BLUE, ORANGE), strict=False)):
        by_model = [column[np.isfinite(column)] for column in values.sel(engine=engine).values.T]
        ax.boxplot(
            by_model,
            positions=rows + height * (place - (len(engines) - 1) / 2),
            widths=0.8 * height,
            orientation="horizontal",
            patch_artist=True,
            boxprops={"facecolor": colour, "linewidth": 0.6},
            medianprops={"color": "white"},
            whiskerprops={"linewidth": 0.6},
            showcaps=False,
            flierprops={"markersize": 2, "markeredgewidth": 0.5},
            label=engine,
            manage_ticks=False,
        )
    ax.set_yticks(rows, [label(model) for model in values["model"].values])
