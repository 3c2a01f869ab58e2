"""Residual checks, after mgcv's `gam.check`."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from spplus.families import Observations
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.plots.canvas import BLUE, GREY, Panel, Where, draw_panels, label, mark_zero
from spplus.plots.domain import Domain, MapOptions
from spplus.plots.layouts import Layer
from spplus.results.fit import Fit, internals

_MOST_DOTS = 5000
_SMALLEST_TAIL = 1e-300


def plot_residuals(fit: Fit, ax: Where = None, *, polygons: Any = None, seed: int = 0) -> Figure:
    """Four checks: normal quantiles, spread, the response against the fit, and a map.

    A model with no spatial smooth gets a histogram in place of the map. Counts, and Tweedie, beta
    and scaled t responses, are far from normal even under the right model, so the first panel
    shows their randomised quantile residuals (Dunn and Smyth 1996), drawn with `seed`.

    Args:
        fit: One fitted model.
        ax: Axes to draw on, one for each panel. By default, those of a new figure.
        polygons: As in `plot_spatial_effect`.
        seed: Of the randomised residuals.

    Returns:
        The matplotlib figure.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.spatial_plus("log(CMEDV) ~ NOX + s(x, y)", boston)
        >>> spplus.plots.plot_residuals(fit).savefig("residuals.png")
    """
    solution = internals(fit).solution
    rows = np.flatnonzero(solution.prior_weights > 0)
    deviance = solution.residuals("deviance")[rows]
    quantile = _quantile_residuals(fit, rows, np.random.default_rng(seed))
    kind, normal = ("deviance", deviance) if quantile is None else ("quantile", quantile)
    predictor, fitted = solution.linear_predictor[rows], solution.fitted[rows]

    def spread(ax: Axes) -> None:
        _dots(ax, predictor, deviance)
        mark_zero(ax)
        label(ax, "Residuals against the fit", "linear predictor", "deviance residual")

    def agreement(ax: Axes) -> None:
        _dots(ax, fitted, solution.response[rows])
        ax.axline((fitted.mean(), fitted.mean()), slope=1, color=GREY, linewidth=0.8)
        label(ax, "Response against the fit", "fitted value", "response")

    def histogram(ax: Axes) -> None:
        ax.hist(deviance, bins="sturges", color=BLUE, edgecolor="white")
        label(ax, "Residuals", "deviance residual", "rows")

    last = Panel(histogram)
    if (spec := internals(fit).request.spatial) is not None:
        domain = Domain(internals(fit).request.design, spec, rows, MapOptions(polygons=polygons))
        places = domain.at_data().places
        # Plain means would be largest wherever the rows are fewest.
        pooled = places.means(deviance) * np.sqrt(places.sizes)
        note = "\nsum / √rows at each place" if places.sizes.max() > 1 else ""
        last = places.layout.panel(Layer(f"Deviance residuals{note}", pooled, unit="residual"))
    quantiles = partial(
        draw_normal_quantiles,
        values=normal,
        title="Residuals against a normal",
        name=f"{kind} residual",
        line=None if quantile is None else (0.0, 1.0),
    )
    return draw_panels([Panel(quantiles), Panel(spread), Panel(agreement), last], ax)


def draw_normal_quantiles(
    ax: Axes, values: FloatArray, title: str, name: str, line: tuple[float, float] | None = None
) -> None:
    """`line` is the mean and standard deviation to expect. By default it meets the quartiles."""
    n = len(values)
    expected = special.ndtri((np.arange(n) + 0.5) / n)
    shown = np.arange(n)
    if n > _MOST_DOTS:  # evenly along the axis, which keeps every point of the tails
        steps = np.linspace(expected[0], expected[-1], _MOST_DOTS)
        shown = np.unique(np.searchsorted(expected, steps))
    ax.plot(expected[shown], np.sort(values)[shown], ".", color=BLUE, markersize=4)
    lower, upper = np.quantile(values, [0.25, 0.75])
    centre, slope = line or ((lower + upper) / 2, (upper - lower) / (2 * special.ndtri(0.75)))
    ax.axline((0, centre), slope=slope, color=GREY, linewidth=0.8)
    label(ax, title, "normal quantile", name)


def _dots(ax: Axes, x: FloatArray, y: FloatArray) -> None:
    if len(x) <= _MOST_DOTS:
        ax.plot(
            x, y, ".", color=BLUE, markersize=8 if len(x) < 300 else 5, alpha=0.6, markeredgewidth=0
        )
    else:
        ax.hexbin(x, y, gridsize=70, bins="log", mincnt=1, cmap="viridis_r", linewidths=0.1)


def _quantile_residuals(fit: Fit, rows: IntArray, random: np.random.Generator) -> FloatArray | None:
    """Standard normal if the model is right. None where the family gives no such law."""
    solution, family = internals(fit).solution, internals(fit).family
    data = Observations(solution.response[rows], solution.prior_weights[rows])
    if (tails := family.tails(data, solution.fitted[rows], solution.scale)) is None:
        return None
    (less, mass, more), share = tails, random.uniform(size=len(rows))
    below, above = less + share * mass, more + (1 - share) * mass
    # The smaller tail keeps its digits, where the other would round to 1.
    tail = np.maximum(np.minimum(below, above), _SMALLEST_TAIL)
    return np.where(below < above, 1, -1) * special.ndtri(tail)
