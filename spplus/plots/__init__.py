"""Plots in matplotlib. Each function takes `ax` and returns the figure.

`ax` may be None for a new pyplot figure, an Axes for each panel, one Axes whose place the panels
then share, or an empty Figure.
"""

from spplus.plots.curves import plot_curve
from spplus.plots.effects import plot_effects, plot_scales, plot_sensitivity
from spplus.plots.maps import plot_spatial_effect, plot_trend
from spplus.plots.residuals import plot_residuals
from spplus.plots.response import plot_response
from spplus.plots.smooths import plot_fit
from spplus.plots.surface import plot_surface

__all__ = [
    "plot_curve",
    "plot_effects",
    "plot_fit",
    "plot_residuals",
    "plot_response",
    "plot_scales",
    "plot_sensitivity",
    "plot_spatial_effect",
    "plot_surface",
    "plot_trend",
]
