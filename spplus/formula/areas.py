"""The `xt` of each Markov random field, put in a standard form with the data's names for areas."""

import dataclasses
from collections.abc import Container, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.errors import InputError
from spplus.errors.refusals import allowing
from spplus.errors.withholding import gathered
from spplus.formula.smooth_specs import margins_of
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray
from spplus.tables.levels import level_label
from spplus.tables.matching import Areas, Match, match_areas
from spplus.tables.neighbour_files import NeighbourList
from spplus.tables.neighbours import as_neighbours, neighbours_in, queen_contiguity
from spplus.tables.polygons import are_polygons, has_shapes


class Fields:
    """The matching of each Markov random field's neighbours to the areas in the data.

    Each source of neighbours is matched once, since a first stage often shares the model's.
    """

    def __init__(self, areas: Mapping[str, Areas], with_knots: Container[str]) -> None:
        self._areas, self._with_knots = areas, with_knots
        self._settled: dict[tuple[int, str], Any] = {}
        self.notes: list[str] = []
        # The shapes of the first map: one for each complete row, and the areas with no such row.
        self.polygons: tuple[Any, Any] | None = None

    def settle(self, spec: SmoothSpec) -> SmoothSpec:
        """Return the smooth with the areas in its `xt` matched to the data, if it is a field."""
        xt = spec.arguments.get("xt")
        for label, margin in margins_of(spec).items():
            if not spec.traits[label].takes_areas:
                continue
            if isinstance(xt, list) and margin < len(xt):
                xt = [*xt[:margin], self._once(xt[margin], label), *xt[margin + 1 :]]
            else:
                xt = self._once(xt, label)
        if xt is None or not spec.takes_areas:
            return spec
        return dataclasses.replace(spec, arguments={**spec.arguments, "xt": xt})

    def _once(self, xt: Any, label: str) -> Any:
        """Return a field's matched `xt`, which is computed once for each source and variable."""
        if (key := (id(xt), label)) not in self._settled:
            self._settled[key] = self._own_map(label) if xt is None else self._given(xt, label)
        return self._settled[key]

    def _own_map(self, label: str) -> Any:
        """Return an `xt` in which the data's polygons are neighbours if they touch, or else None.

        The result is None if the data have no polygons.
        """
        areas = self._areas[label]
        if (shapes := areas.frame.geometry()) is None or not are_polygons(shapes):
            return None
        source = queen_contiguity(shapes, areas.by_row)
        source.has_names = True
        # The polygons come from the rows, so they cannot be mismatched.
        with allowing(["distant_neighbours"]):
            match = match_areas(source, areas)
        self.notes.append(f"The areas of `{areas.column}` are neighbours if their polygons touch.")
        self._keep_polygons(source, match, areas)
        return {"nb": match.neighbours}

    def _given(self, xt: Any, label: str) -> Any:
        """Return the user's `xt`, with the areas of `nb`, `penalty` and `polys` renamed.

        Each area takes the name that the data have for it.
        """
        if not isinstance(xt, Mapping):
            return xt
        areas, options = self._areas[label], dict(xt)
        order = options.pop("order", None)
        shapes = options.pop("polys") if has_shapes(options.get("polys")) else None
        matches = []
        if options.get("polys") is not None:
            vertices = _as_vertices(options["polys"])
            source = as_neighbours(neighbours_in({"polys": vertices}), areas.column)
            matches.append(match := match_areas(source, areas, "polys", order))
            options["polys"] = {match.names[name]: outline for name, outline in vertices.items()}
        if options.get("nb") is None and options.get("penalty") is None and shapes is not None:
            options["nb"], shapes = shapes, None
        if options.get("nb") is not None:
            source = as_neighbours(options["nb"], areas.column)
            matches.append(match := match_areas(source, areas, "nb", order))
            options["nb"] = match.neighbours
            self._keep_polygons(source, match, areas)
        if (penalty := options.get("penalty")) is not None:
            # Knots name a bare matrix's areas, in order.
            is_named = order is None and label in self._with_knots
            is_named = is_named and not isinstance(penalty, pd.DataFrame)
            if not is_named and (links := _links_of(penalty, areas, order)) is not None:
                matches.append(match := match_areas(links, areas, "penalty", order))
                options["penalty"] = _renamed(penalty, match, areas.levels)
        if shapes is not None:  # only for plots, which can do without them
            with suppress(InputError), gathered():
                source = as_neighbours(shapes, areas.column)
                self._keep_polygons(source, match_areas(source, areas, "polys", order), areas)
        self.notes += [match.note for match in matches[-1:]]  # the last match gives the penalty
        return options

    def _keep_polygons(self, source: NeighbourList, match: Match, areas: Areas) -> None:
        """Store the source's shapes in `polygons`, for plots, unless a map is stored already."""
        if source.shapes is None or self.polygons is not None:
            return
        shapes = source.shapes.rename(match.names)
        if shapes.index.has_duplicates:
            shapes = (
                shapes.groupby(level=0).agg(lambda parts: parts.union_all()).set_crs(shapes.crs)
            )
        wanted = np.asarray(areas.by_row[areas.kept])
        self.polygons = shapes.reindex(wanted), shapes[~shapes.index.isin(wanted)]


def _as_vertices(polys: Any) -> dict[str, FloatArray]:
    """Check `polys`, and return each area's vertices as a matrix of two columns."""
    wanted = "two columns of coordinates, with a row of NaN between its loops"
    if not isinstance(polys, Mapping) or not polys:
        raise InputError(f"`polys` must be a dict from each area's name to {wanted}.")
    vertices = {}
    for name, outline in polys.items():
        try:
            vertices[level_label(name)] = matrix = np.array(outline, dtype=float)
        except (TypeError, ValueError):
            matrix = np.empty(0)
        if matrix.ndim != 2 or matrix.shape[1] != 2 or not len(matrix):
            raise InputError(f"`polys` must give the area {name!r} as {wanted}.")
    return vertices


def _links_of(penalty: Any, areas: Areas, order: Any) -> NeighbourList | None:
    """Return the neighbours that a penalty's nonzero entries imply.

    The result is None for an ill-formed penalty, which the basis reports later.
    """
    try:
        if isinstance(penalty, pd.DataFrame):
            labelled = penalty.rename(index=level_label, columns=level_label)
            pattern = labelled.loc[labelled.columns] != 0
            return as_neighbours(pattern if order is None else pattern.to_numpy(), areas.column)
        matrix = penalty if sparse.issparse(penalty) else np.asarray(penalty, float)
        is_sized = order not in (None, "levels") or matrix.shape[0] == len(areas.levels)
        is_whole = is_sized and np.isfinite(matrix.sum())
        return as_neighbours(matrix != 0, areas.column) if is_whole else None
    except (InputError, KeyError, TypeError, ValueError, IndexError):
        return None


def _renamed(penalty: Any, match: Match, levels: list[str]) -> Any:
    """Return the penalty with its rows and columns labelled by the data's names for the areas.

    A bare matrix that is already in the order of the levels is returned unchanged.
    """
    names = list(match.names.values())
    if not isinstance(penalty, pd.DataFrame):
        if names == levels:
            return penalty
        return pd.DataFrame(
            penalty.toarray() if sparse.issparse(penalty) else penalty, names, names
        )
    new = dict(zip(map(level_label, penalty.columns), names, strict=True))
    labelled = penalty.rename(index=level_label, columns=level_label)
    return labelled.rename(index=new, columns=new)
