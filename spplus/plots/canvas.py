"""The figure on which panels are drawn, and the labels that hold users' names."""

import enum
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from spplus.errors import InputError

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#767676"  # told apart with any colour vision

# Without these, matplotlib reads a column named `$ per $` as mathematics, and may fail on it.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_LINE_WIDTH, _MOST_LINES, _TICK_WIDTH = 38, 3, 28


class Destination(enum.Enum):
    """A value for `ax` that asks for a new figure which is not registered with pyplot."""

    OFF_SCREEN = enum.auto()


Where = Axes | Sequence[Axes] | np.ndarray | Figure | Destination | None


@dataclass(frozen=True)
class Panel:
    """A function that draws on one Axes, and the preferred size of that Axes in inches."""

    draw: Callable[[Axes], object]
    width: float = 4.0
    height: float = 3.2


def draw_panels(panels: Sequence[Panel], ax: Where, in_pairs: bool = False) -> Figure:
    """Draw each panel on a separate Axes, and return the figure.

    All numbers are computed before this is called. `in_pairs` lays the panels in two columns.
    """
    axes = _axes_for(panels, ax, in_pairs)
    for panel, panel_ax in zip(panels, axes, strict=True):
        panel.draw(panel_ax)
    figure: Any = axes[0].figure
    while not isinstance(figure, Figure):  # the Axes may be in a subfigure
        figure = figure.figure
    return figure


def _axes_for(panels: Sequence[Panel], ax: Where, in_pairs: bool) -> list[Axes]:
    """Return an Axes for each panel, taken from `ax` or made in a grid."""
    count = len(panels)
    width, height = max(panel.width for panel in panels), max(panel.height for panel in panels)
    columns = 2 if count == 4 or width > 5 else 3
    columns = 2 if in_pairs else min(count, max(columns, math.isqrt(count)))
    rows = math.ceil(count / columns)
    if ax is None or ax is Destination.OFF_SCREEN:
        ax = _new_figure(ax, (width * columns, height * rows))
    if isinstance(ax, Figure):
        if ax.axes:
            raise InputError("`ax` is a figure that already has Axes. Pass the Axes to draw on.")
        return [ax.add_subplot(rows, columns, place + 1) for place in range(count)]
    if isinstance(ax, Axes) and count > 1 and (slot := ax.get_subplotspec()) is not None:
        grid = slot.subgridspec(rows, columns)
        ax.set_subplotspec(grid[0])
        return [ax, *(ax.figure.add_subplot(grid[place]) for place in range(1, count))]
    axes = list(np.array(ax, dtype=object).flat)
    if not all(isinstance(item, Axes) for item in axes):
        raise InputError(
            f"`ax` must be a matplotlib Axes, several, or an empty Figure, not {type(ax).__name__}."
        )
    if len(axes) < count:
        raise InputError(f"This plot has {count} panels, but `ax` holds only {len(axes)} Axes.")
    return axes[:count]


def _new_figure(target: Destination | None, size: tuple[float, float]) -> Figure:
    layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.08)
    if target is Destination.OFF_SCREEN:
        return Figure(figsize=size, layout=layout)
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout=layout, FigureClass=_ShownOnce)


class _ShownOnce(Figure):
    """A figure that a notebook shows only once.

    A notebook shows a cell's value, and then each figure that pyplot still holds. So this figure
    leaves pyplot when it is shown as a cell's value.
    """

    def _repr_mimebundle_(self, **_: Any) -> None:
        import matplotlib.pyplot as plt

        if "inline" in plt.get_backend():
            plt.close(self)


def label(ax: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Write the title and the axis labels as plain text, wrapped to fit a panel."""
    ax.set_title(_wrapped(title), fontsize="medium", **LITERAL)
    ax.set_xlabel(_wrapped(x), **LITERAL)
    ax.set_ylabel(_wrapped(y), **LITERAL)


def name_rows(ax: Axes, names: Sequence[str], **style: Any) -> None:
    """Label the positions 0, 1, ... of the vertical axis with `names`, from the top down."""
    ax.set_yticks(range(len(names)), [shortened(name) for name in names], **LITERAL, **style)
    ax.set_ylim(len(names) - 0.5, -0.5)


class RoomyLocator(MaxNLocator):
    """A tick locator that keeps only as many ticks as fit the axis at its drawn width."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        points = axis.axes.bbox.width * 72 / axis.axes.figure.dpi
        size = FontProperties(size=rcParams["xtick.labelsize"]).get_size_in_points()
        ticks = [tick for tick in self.tick_values(low, high) if low <= tick <= high]
        if len(ticks) < 2:
            return ticks
        width = 0.65 * size * (1.5 + max(len(f"{tick:.10g}") for tick in ticks))
        return ticks[:: math.ceil(width * (high - low) / (max(points, 1) * (ticks[1] - ticks[0])))]


def mark_zero(ax: Axes, vertical: bool = False) -> None:
    """Draw a grey line at zero."""
    (ax.axvline if vertical else ax.axhline)(0, color=GREY, linewidth=0.8, zorder=1)


def _wrapped(text: str) -> str:
    """Return text without backticks, and wrapped to the width of a panel."""
    text = text.replace("`", "")
    lines = (textwrap.fill(line, _LINE_WIDTH, max_lines=_MOST_LINES) for line in text.split("\n"))
    return "\n".join(lines)


def shortened(name: str) -> str:
    """Return a name without backticks, and short enough for a tick label.

    A long name loses its middle, because the names of a factor's columns differ only at the end.
    """
    name, half = name.replace("`", ""), _TICK_WIDTH // 2
    return name if len(name) <= _TICK_WIDTH else f"{name[: half - 1]}…{name[-half:]}"
