"""A panel for each smooth of a fit, laid out as by mgcv's `plot.gam`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.formula.design import Predictors
from spplus.matrices.arrays import FloatArray
from spplus.plots.canvas import LITERAL, Panel, Where, draw_panels, label, mark_zero
from spplus.plots.domain import Domain, MapOptions
from spplus.plots.effects import plot_effects
from spplus.plots.layouts import Arrangement, Curve, Layer, on_one_scale
from spplus.plots.residuals import draw_normal_quantiles
from spplus.results.covariances import Covariance
from spplus.results.fit import Fit, internals
from spplus.results.inference import critical_value
from spplus.results.internals import CLUSTERED, CovType
from spplus.results.solution import SmoothBlock
from spplus.smooths.term import by_multiplier

_MOST_CURVES, _MOST_NAMED = 200, 8


def plot_fit(
    fit: Fit,
    ax: Where = None,
    *,
    select: str | Sequence[str] | None = None,
    level: float = 0.95,
    cov_type: CovType = "bayes",
    groups: Any = None,
    same_scale: bool = True,
    too_far: float = 0.1,
    resolution: int = 100,
    polygons: Any = None,
) -> Figure:
    """Each smooth on the scale of the linear predictor, titled with its edf.

    A smooth of one variable is a curve with pointwise intervals and a rug, one of two a map, and
    one of more a row of slices. Areas are polygons or a ranking, and random effects are shown
    against normal quantiles. A fit with no smooth gets `plot_effects`. The smooth of spatial+ is
    f⁺, which can have the other sign from the effect of location in `plot_spatial_effect`.

    Args:
        fit: One fitted model.
        ax: Axes to draw on, one for each panel. By default, those of a new figure.
        select: The labels of the smooths to draw.
        level, cov_type, groups: For the intervals, as in `Fit.tidy`.
        same_scale: Give all curves one vertical axis.
        too_far, resolution, polygons: As in `plot_spatial_effect`.

    Returns:
        The matplotlib figure.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.spatial_plus("log(CMEDV) ~ NOX + s(x, y)", boston)
        >>> spplus.plots.plot_fit(fit).savefig("smooths.png")
    """
    blocks = _selected(internals(fit).solution.smooths, select)
    options = MapOptions(too_far, resolution)
    if polygons is not None and not any(block.spec.takes_areas for block in blocks):
        raise InputError('`polygons` is for a smooth with bs="mrf", and there is none to draw.')
    if not blocks:
        return plot_effects(fit, ax, level=level, cov_type=cov_type, groups=groups)
    covariance = internals(fit).covariance(cov_type, groups)
    # Few clusters need a wider band.
    df = internals(fit).test_df(cov_type, groups) if cov_type in CLUSTERED else np.inf
    reach = critical_value(level, df)

    drawings: list[Panel | tuple[Arrangement, Layer]] = []
    for block in blocks:
        if block.spec.is_random_effect:
            drawings.append(_random_effects(fit, block))
        elif block.spec.takes_groups and len(block.spec.variables) == 2:
            drawings.append(_curves_by_level(fit, block, options))
        else:
            own = replace(options, polygons=polygons if block.spec.takes_areas else None)
            drawings.extend(_layers(fit, block, covariance, own, reach))
    return draw_panels(_as_panels(drawings, same_scale), ax)


def _selected(blocks: Sequence[SmoothBlock], select: Any) -> Sequence[SmoothBlock]:
    if select is None:
        return blocks
    chosen = []
    for given in select if isinstance(select, list | tuple) and select else [select]:
        wanted = str(given).replace(" ", "")
        found = [
            block
            for block in blocks
            if wanted in (block.label.replace(" ", ""), block.spec.label.replace(" ", ""))
        ]
        if not found:
            known = listing([block.label for block in blocks]) if blocks else "none"
            raise InputError(f"There is no smooth {given!r} to select. This fit has: {known}.")
        chosen.extend(found)
    return chosen


def _layers(
    fit: Fit,
    block: SmoothBlock,
    covariance: Covariance,
    options: MapOptions,
    reach: float = 1,
    most_levels: int = 6,
) -> list[tuple[Arrangement, Layer]]:
    """The smooth and its interval in each of its views, with a `by` variable at 1."""
    solution, design, spec = internals(fit).solution, internals(fit).request.design, block.spec
    coefficients = solution.coefficients[block.columns]

    def multiplier(rows: Predictors) -> FloatArray:
        if spec.by is None:
            return np.ones(len(rows.offset))
        level = block.label.removeprefix(spec.label)
        by = rows.variables[spec.by[0]]
        return by_multiplier(by, None if isinstance(by, np.ndarray) else level)

    def value_and_margin(rows: Predictors) -> FloatArray:
        by = multiplier(rows)
        by, basis = np.where(by == 0, np.nan, by), solution.smooth_matrix(block, rows)
        margin = reach * np.sqrt(covariance.of_rows(basis, block.columns))
        return np.column_stack([basis @ coefficients / by, margin / np.abs(by)])

    is_spatial = spec in internals(fit).request.spatial_specs
    rows = np.flatnonzero(multiplier(design.predictors))
    domain = Domain(design, spec, rows, options, is_spatial)
    # RSR's basis is projected off the covariates, so it has no value where they are unknown.
    views = (
        [domain.at_data()]
        if is_spatial and internals(fit).model.is_projected
        else domain.everywhere(most_levels)
    )
    layers = []
    for view in views:
        values, margin = view.evaluate(value_and_margin)
        title = _title(fit, block)
        if is_spatial and internals(fit).model.name == "spatial_plus":
            title += "\nf⁺: location and covariates' trends"
        layers.append(Layer(view.title(title), values, margin))
    layout = views[0].places.layout
    return [(layout, layer) for layer in on_one_scale(layers, isinstance(layout, Curve))]


def _as_panels(
    drawings: Sequence[Panel | tuple[Arrangement, Layer]], same_scale: bool
) -> list[Panel]:
    curves = [d[1] for d in drawings if isinstance(d, tuple) and isinstance(d[0], Curve)]
    scaled = on_one_scale(curves, with_margins=True) if same_scale and curves else curves
    rescaled = dict(zip(curves, scaled, strict=True))
    return [d if isinstance(d, Panel) else d[0].panel(rescaled.get(d[1], d[1])) for d in drawings]


def _random_effects(fit: Fit, block: SmoothBlock) -> Panel:
    effects = internals(fit).solution.coefficients[block.columns]
    title = _title(fit, block)
    return Panel(partial(draw_normal_quantiles, values=effects, title=title, name="effect"))


def _curves_by_level(fit: Fit, block: SmoothBlock, options: MapOptions) -> Panel:
    """All in one panel, with no bands, which would hide each other."""
    layers = _layers(
        fit, block, internals(fit).covariance("bayes"), options, most_levels=_MOST_CURVES
    )

    def draw(ax: Axes) -> None:
        for curve, layer in layers:
            assert isinstance(curve, Curve)
            style = "-" if curve.joined else "."
            ax.plot(curve.x, layer.values, style, linewidth=1, label=layer.title.partition("\n")[2])
            label(ax, x=curve.name, y=_title(fit, block))
        mark_zero(ax)
        if 1 < len(layers) <= _MOST_NAMED:
            for text in ax.legend(frameon=False, fontsize="small").get_texts():
                text.set(**LITERAL)

    return Panel(draw)


def _title(fit: Fit, block: SmoothBlock) -> str:
    """As plot.gam writes it: s(x,y,27.3), or s(x,2.1):soil2."""
    term = block.spec.label.removesuffix(".1")
    term = term.removesuffix(f":{block.spec.by[0]}" if block.spec.by else "")
    edf = round(float(internals(fit).solution.edf[block.columns].sum()), 2)
    return f"{term[:-1]},{edf:g}){block.label.removeprefix(term)}"
