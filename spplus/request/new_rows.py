"""Checks that new rows are in the same units and coding as the fitted rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spplus.errors.messages import named
from spplus.errors.refusals import allowing, refuse
from spplus.formula.design import Predictors
from spplus.formula.specification import SmoothSpec
from spplus.request.location import smooth_of_location, spans_space
from spplus.request.request import Request
from spplus.request.suspect_values import check_new_values
from spplus.smooths.extrapolation import are_all_far, warn_if_far
from spplus.tables.frames import Frame
from spplus.tables.polygons import known_crs


def check_new_rows(
    request: Request,
    specs: Sequence[SmoothSpec],
    rows: Predictors,
    columns: Sequence[str],
    newdata: Any,
) -> None:
    """Check new rows for missing-value codes and wrong map units, and warn of extrapolation.

    Only the smooths in `specs` and the raw `columns` are checked.
    """
    design = request.design
    with allowing(request.allow):
        check_new_values(design, rows, rows.table[[name for name in columns if name in rows.table]])
        for spec in specs if len(rows.offset) else ():
            _check_points(request, spec, rows, newdata)
    for spec in {tuple(spec.variables): spec for spec in specs}.values():
        warn_if_far(spec, design.predictors.variables, rows.variables)


def _check_points(request: Request, spec: SmoothSpec, rows: Predictors, newdata: Any) -> None:
    """Refuse new points whose coordinates seem to be swapped, or in other units than the fit's.

    Points that are all far from the data pass if both CRSs are known, since they may truly lie
    there.
    """
    design = request.design
    if len(names := _plane(request, spec, rows)) != 2:
        return
    fitted, new = (
        {n: np.asarray(predictors.variables[n]) for n in names}
        for predictors in (design.predictors, rows)
    )
    if spec.traits[names[0]].is_on_sphere and (farthest := np.abs(new[names[0]]).max()) > 90:
        problem = (
            f"`{names[0]}` reaches ±{farthest:g} in newdata, and must be a latitude in degrees."
        )
        refuse("longitude_first", problem)
    if not spec.traits[names[0]].has_edges or not are_all_far(fitted, new):
        return
    systems = [*design.recipe.schema.reference_systems.values()] or [None]
    systems.append(getattr(Frame(newdata, "newdata").geometry(), "crs", None))
    if not all(known_crs(crs) is not None for crs in systems):
        first = names[0]
        refuse(
            "far_points",
            f"No new row is near the data in {named(names)}: `{first}` runs from "
            f"{new[first].min():.4g} to {new[first].max():.4g}, and was fitted from "
            f"{fitted[first].min():.4g} to {fitted[first].max():.4g}. Put them in the fit's units, "
            "or for s(geometry) give both tables their CRS with set_crs().",
        )


def _plane(request: Request, spec: SmoothSpec, rows: Predictors) -> Sequence[str]:
    """Return the names of a smooth's map coordinates, or nothing if the map is another smooth's.

    If the fit has no settled map, return up to two variables whose new values are all far from the
    fitted values, since those may be the map.
    """
    design, names = request.design, request.meaning.location.names
    if names:
        return names if spec == smooth_of_location(design, request.spatial) else ()
    fitted: Any = design.predictors.variables
    numbers = [n for n in spec.variables if spans_space(spec) and isinstance(fitted[n], np.ndarray)]
    new: Any = rows.variables
    return [n for n in numbers if are_all_far({n: fitted[n]}, {n: new[n]})][:2]
