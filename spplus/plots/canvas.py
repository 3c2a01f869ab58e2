"""Where panels are drawn, and how users' names are written on them."""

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
    """In place of `ax`, asks for a new figure that pyplot never hears of."""

    OFF_SCREEN = enum.auto()


Where = Axes | Sequence[Axes] | np.ndarray | Figure | Destination | None


@dataclass(frozen=True)
class Panel:
    """What goes on one Axes, and the inches that it would like."""

    draw: Callable[[Axes], object]
    width: float = 4.0
    height: float = 3.2


def draw_panels(panels: Sequence[Panel], ax: Where, in_pairs: bool = False) -> Figure:
    """Draw each panel on an Axes of its own. All numbers are computed before this is called."""
    axes = _axes_for(panels, ax, in_pairs)
    for panel, each in zip(panels, axes, strict=True):
        panel.draw(each)
    figure: Any = axes[0].figure
    while not isinstance(figure, Figure):  # the Axes may be in a subfigure
        figure = figure.figure
    return figure


def _axes_for(panels: Sequence[Panel], ax: Where, in_pairs: bool) -> list[Axes]:
    count = len(panels)
    width, height = max(each.width for each in panels), max(each.height for each in panels)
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
    if not all(isinstance(each, Axes) for each in axes):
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
    """A notebook shows a cell's value, and then again each figure that pyplot still holds."""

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
    """Name the heights 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [shortened(name) for name in names], **LITERAL, **style)
    ax.set_ylim(len(names) - 0.5, -0.5)


class RoomyLocator(MaxNLocator):
    """No more ticks than there is room for at the size at which the axis is drawn."""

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
    (ax.axvline if vertical else ax.axhline)(0, color=GREY, linewidth=0.8, zorder=1)


def _wrapped(text: str) -> str:
    text = text.replace("`", "")
    lines = (textwrap.fill(line, _LINE_WIDTH, max_lines=_MOST_LINES) for line in text.split("\n"))
    return "\n".join(lines)


def shortened(name: str) -> str:
    """Cut from the middle, because a factor's columns differ only at the end."""
    name, half = name.replace("`", ""), _TICK_WIDTH // 2
    return name if len(name) <= _TICK_WIDTH else f"{name[: half - 1]}…{name[-half:]}"
