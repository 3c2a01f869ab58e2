"""The plot of a dose-response curve, relative to its reference value."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from spplus.assessment import Assessment
from spplus.errors import InputError
from spplus.plots.canvas import BLUE, GREY, LITERAL, Panel, Where, draw_panels, label, shortened
from spplus.results.changes import Exposure
from spplus.results.fit import Fit, internals
from spplus.tables.levels import level_label

_MOST_COLOURS = 10
_RUG = np.linspace(0, 1, 201)


def plot_curve(result: Fit | Assessment, variable: str, ax: Where = None, **options: Any) -> Figure:
    """Draw `result.curve(variable)` with its band, and a line for each level of `by`.

    Args:
        result: One fitted model, or the result of `assess`.
        variable: The column, as it is in the data.
        ax: Axes to draw on. By default, a new figure is made.
        options: The options of `Fit.curve`.

    Returns:
        The matplotlib figure.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.augmented("log(CMEDV) ~ s(RM) + s(x, y, k=50)", boston)
        >>> spplus.plots.plot_curve(fit, "RM", simultaneous=True).savefig("curve.png")
    """
    if not isinstance(result, Fit | Assessment):
        raise InputError(f"This plot needs a Fit or an Assessment, not {type(result).__name__}.")
    table, fit = (
        result.curve(variable, **options),
        result if isinstance(result, Fit) else result.fit,
    )
    inner, is_ratio = internals(fit), bool(options.get("exponentiate"))
    observed, reference = (
        Exposure(inner, variable).observed.dropna(),
        table.attrs["reference"],
    )
    if table.index.names[-1] != variable:  # each linear predictor has its line
        table = table.swaplevel()
    *by, _ = table.index.names
    levels, lines = list(range(len(by))), {} if by else {"": table}
    for _, rows in table.groupby(level=levels if by[1:] else 0, sort=False) if by else ():
        pairs = zip(by, rows.index[0], strict=False)
        lines[", ".join(f"{n} = {level_label(key)}" for n, key in pairs)] = rows.droplevel(levels)
    if is_ratio:
        name = (inner.family.ratio_name or "ratio").lower()
    elif inner.family.predicts_mean:
        name = f"change in {inner.request.design.response_label}"
    else:
        name = f"change in {inner.family.predictor_name}"
    level = options.get("level") or getattr(result, "level", 0.95)
    band = f"{100 * level:g}% {'simultaneous' if options.get('simultaneous') else 'pointwise'} band"

    def draw(ax: Axes) -> None:
        draw_lines(ax, lines, observed, is_number=not table.attrs["is_factor"])
        ax.axhline(int(is_ratio), color=GREY, linewidth=0.8, zorder=0)
        if is_ratio:
            ax.set_yscale("log")
            is_wide = np.ptp(np.log10(ax.get_ylim())) > 1
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if is_wide else MaxNLocator(6))
            ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            ax.yaxis.set_minor_formatter(NullFormatter())
        shown = f"{reference:.4g}" if isinstance(reference, float) else level_label(reference)
        label(ax, f"Against {variable} = {shown}\nwith a {band}", variable, name)

    return draw_panels([Panel(draw)], ax)


def draw_lines(
    ax: Axes, lines: dict[str, pd.DataFrame], observed: pd.Series, *, is_number: bool
) -> None:
    """Draw lines of estimates with their intervals, and a rug of the observed values.

    Each table in `lines` has `estimate`, `conf_low` and `conf_high`, indexed by the variable's
    value. Unless `is_number`, the values are levels, and are drawn as points side by side.
    """
    colours: Any = [f"C{j}" for j in range(len(lines))] if len(lines) > 1 else [BLUE]
    if len(lines) > _MOST_COLOURS:  # the cycle would repeat, so the lines go by shade
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(lines)))
    in_legend = np.linspace(0, len(lines) - 1, _MOST_COLOURS).round()
    for j, (name, rows) in enumerate(lines.items()):
        colour, ends = colours[j], (rows["conf_low"], rows["conf_high"])
        name = name if j in in_legend else ""
        if is_number:
            ax.plot(rows.index, rows["estimate"], color=colour, label=name)
            ax.fill_between(rows.index, *ends, color=colour, alpha=0.2, linewidth=0)
            continue
        places = np.arange(len(rows)) + 0.5 * (j - (len(lines) - 1) / 2) / len(lines)
        ax.plot(places, rows["estimate"], "o", color=colour, label=name)
        ax.vlines(places, *ends, color=colour)
        ax.set_xticks(range(len(rows)), [shortened(level_label(v)) for v in rows.index], **LITERAL)
        ax.set_xlim(-0.5, len(rows) - 0.5)
    if is_number and rows.index.dtype.kind in "if":
        rug = np.unique(observed.quantile(_RUG, interpolation="nearest"))
        rug = rug[(rug >= rows.index.min()) & (rug <= rows.index.max())]
        ax.vlines(rug, 0, 0.03, transform=ax.get_xaxis_transform(), color=GREY, linewidth=0.5)
    if len(lines) > 1:
        for text in ax.legend(frameon=False, fontsize="small").get_texts():
            text.set(**LITERAL)
