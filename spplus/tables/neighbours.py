"""Neighbour lists of areas, from mappings, matrices, libpysal, files and polygons."""

import os
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.arrays import BoolArray, FloatArray
from spplus.errors import BasisWarning, InputError, warn
from spplus.messages import listing
from spplus.tables.frames import Frame
from spplus.tables.levels import as_factor, level_label, levels_of, used_levels
from spplus.tables.neighbour_files import Neighbours, WithIslands, read_neighbours

_SNAP = float(np.finfo(float).eps) ** 0.5  # borders this near touch, as in spdep's poly2nb


@dataclass(frozen=True, eq=False)
class Areas:
    """The variable of a Markov random field."""

    column: str
    by_row: pd.Categorical  # on every row of the data
    kept: BoolArray  # the complete rows


def normalise_xt(xt: Any, areas: Areas, frame: Frame) -> Any:
    """`xt` of a Markov random field, with any neighbours under "nb" as names by name."""
    if xt is None:
        shapes = frame.geometry()
        if shapes is None or not _are_polygons(shapes):
            return None
        return {"nb": _queen_contiguity(shapes, areas.by_row)}
    if not isinstance(xt, Mapping):
        return xt
    options = dict(xt)
    if _has_shapes(options.get("polys")):
        polygons = options.pop("polys")
        if options.get("nb") is None and options.get("penalty") is None:
            options["nb"] = polygons
    elif options.get("polys") is not None:
        options["polys"] = _as_vertices(options["polys"], areas)
    if options.get("nb") is not None:
        options["nb"] = _match_to_data(as_neighbours(options["nb"], areas.column), areas)
    return options


def neighbours_in(xt: Mapping[str, Any]) -> Neighbours | None:
    """Of a normalised `xt`. As in mgcv, areas in `polys` are neighbours if they share a vertex."""
    if xt.get("nb") is not None or xt.get("polys") is None:
        return xt.get("nb")
    sizes = [len(vertices) for vertices in xt["polys"].values()]
    corners = pd.DataFrame(np.vstack(list(xt["polys"].values())), columns=["x", "y"])
    corners = corners.assign(area=np.repeat(range(len(sizes)), sizes)).dropna().drop_duplicates()
    pairs = corners.merge(corners, on=["x", "y"])[["area_x", "area_y"]].drop_duplicates()
    return _from_pairs(list(xt["polys"]), range(len(sizes)), pairs.to_numpy().tolist())


def _as_vertices(polys: Any, areas: Areas) -> dict[str, FloatArray]:
    wanted = "two columns of coordinates, with a row of NaN between its loops"
    if not isinstance(polys, Mapping):
        raise InputError(f"`polys` must be a dict from each area's name to {wanted}.")
    vertices = {}
    for name, given in polys.items():
        try:
            vertices[level_label(name)] = matrix = np.array(given, dtype=float)
        except (TypeError, ValueError):
            matrix = np.empty(0)
        if matrix.ndim != 2 or matrix.shape[1] != 2 or not len(matrix):
            raise InputError(f"`polys` must give the area {name!r} as {wanted}.")
    names = _match_to_data(dict.fromkeys(vertices, ()), areas, "polys")
    return dict(zip(names, vertices.values(), strict=True))


def as_neighbours(source: Any, column: str) -> Neighbours:
    """A checked, symmetric neighbour list. `column` names the areas in a GeoDataFrame."""
    if isinstance(source, str | os.PathLike):
        source = read_neighbours(source)
    elif _has_shapes(source):
        source = _queen_contiguity(source.geometry, _area_names(source, column))
    elif isinstance(source, np.ndarray | pd.DataFrame) or sparse.issparse(source):
        source = _from_adjacency(source)
    elif not isinstance(source, Mapping):
        source = getattr(source, "neighbors", None)  # libpysal's W and Graph
    if not isinstance(source, Mapping):
        raise InputError(
            "`nb` must be a dict from each area's name to its neighbours' names, libpysal weights, "
            "an adjacency matrix, the path of a neighbour file, or a GeoDataFrame of polygons."
        )
    neighbours: Neighbours = copy(source) if isinstance(source, WithIslands | ByPlace) else {}
    neighbours.clear()
    for key, others in source.items():
        area = level_label(key)
        if area in neighbours:
            raise InputError(f"`nb` lists the area {area!r} twice.")
        listed = others if pd.api.types.is_list_like(others) else [] if others is None else [others]
        names = dict.fromkeys(level_label(other) for other in listed)
        neighbours[area] = tuple(name for name in names if name != area)
    _check_symmetric(neighbours)
    return neighbours


class ByPlace(Neighbours):
    """From a matrix with no names. Its areas are numbered from 1."""


def _from_adjacency(matrix: Any) -> Neighbours:
    names, found = None, ByPlace()
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        names, rows = ([*map(level_label, labels)] for labels in (matrix.columns, matrix.index))
        if sorted(rows) == sorted(names):
            matrix = matrix.iloc[pd.Index(rows).get_indexer_for(names)]
        elif not isinstance(matrix.index, pd.RangeIndex):
            raise InputError("The rows and columns of the matrix `nb` must name the same areas.")
    try:
        links = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
    except (TypeError, ValueError):
        links = sparse.csr_array((0, 1))
    if links.ndim != 2 or links.shape[0] != links.shape[1] or not (links.data >= 0).all():
        raise InputError(
            "As a matrix, `nb` must be square, with 1 between neighbours and 0 elsewhere. For a "
            "precision matrix, write xt=list(penalty=)."
        )
    links = sparse.csr_array(links, copy=True)
    links.eliminate_zeros()
    counts = np.diff(links.indptr)
    # Rows that are scaled to sum to 1 still say no more than who is a neighbour.
    if not any(
        np.allclose(own, own[:1]) for own in (links.data, links.data * np.repeat(counts, counts))
    ):
        raise InputError(
            "The matrix `nb` has links of different weights, which a neighbour list cannot hold. "
            "Give nb > 0 for the links alone, or their Laplacian as xt=list(penalty=)."
        )
    labels = names or [str(place + 1) for place in range(len(counts))]
    entries = zip(labels, np.split(links.indices, links.indptr[1:-1]), strict=True)
    found |= {area: tuple(labels[j] for j in others) for area, others in entries}
    return dict(found) if names else found


def _check_symmetric(neighbours: Neighbours) -> None:
    pairs = {(area, other) for area, others in neighbours.items() for other in others}
    if unknown := sorted({other for _, other in pairs} - neighbours.keys()):
        raise InputError(
            f"`nb` gives {listing(unknown)} as neighbours, but has no entry for them. "
            "Neighbours are given by name, not by position."
        )
    if one_way := sorted(pair for pair in pairs if pair[::-1] not in pairs):
        area, other = one_way[0]
        more = f" (one of {len(one_way):,} such pairs)" if len(one_way) > 1 else ""
        raise InputError(
            f"`nb` is not symmetric: {area!r} has the neighbour {other!r}, but {other!r} does not "
            f"have {area!r}{more}. List each pair both ways."
        )


def _match_to_data(neighbours: Neighbours, areas: Areas, entry: str = "nb") -> Neighbours:
    observed = set(used_levels(areas.by_row[areas.kept]))

    def under(names: Iterable[str]) -> Neighbours:
        new = dict(zip(neighbours, names, strict=True))
        return {new[a]: tuple(new[b] for b in bs) for a, bs in neighbours.items()}

    if neighbours.keys() >= observed and not isinstance(neighbours, ByPlace):
        return dict(neighbours)
    # A file writes an area as 01001 or 100000 where the numeric column gives 1001 or 1e+05.
    as_numbers = [_as_number_label(name) for name in neighbours]
    if len(set(as_numbers)) == len(as_numbers) and set(as_numbers) >= observed:
        return under(as_numbers)
    levels = levels_of(areas.by_row)
    for names in (list(neighbours), as_numbers) if isinstance(neighbours, WithIslands) else ():
        if len(islands := sorted(observed - set(names))) <= neighbours.n_unnamed:  # type: ignore[attr-defined]
            return under(names) | dict.fromkeys(islands, ())
    if _are_places(list(neighbours)) and len(levels) == len(neighbours):
        codes = pd.unique(areas.by_row.codes[areas.by_row.codes >= 0])
        if _are_places(levels) or np.all(np.diff(codes) > 0):
            return under(levels)
        raise InputError(
            f"`{entry}` gives its areas by place alone, and `{areas.column}` is not sorted, so the "
            "places could be in the order of its rows or of its names. Name them, as in "
            "pd.DataFrame(matrix, names, names), or smooth a column that numbers the areas from 1."
        )
    raise InputError(
        f"`{areas.column}` has areas that `{entry}` lacks: "
        f"{listing(area for area in levels if area in observed and area not in neighbours)}. "
        f"`{entry}` names {listing(neighbours)}. Use the same names in both."
    )


def _are_places(names: list[str]) -> bool:
    """Whether they count up from 0 or 1."""
    counts = (range(first, first + len(names)) for first in (0, 1))
    return any(
        all(name in (str(i), level_label(i)) for name, i in zip(names, own, strict=True))
        for own in counts
    )


def polygons_by_row(xt: Any, areas: Areas) -> Any:
    """Each complete row's area, and the areas with none, if `xt` has them as polygons."""
    entries = xt.values() if isinstance(xt, Mapping) else ()
    if (source := next(filter(_has_shapes, entries), None)) is None:
        return None
    names = np.asarray(_area_names(source, areas.column), dtype=str)
    shapes = source.geometry.set_axis([*map(_as_number_label, names)])
    if shapes.index.has_duplicates:
        shapes = shapes.groupby(level=0).agg(lambda parts: parts.union_all()).set_crs(shapes.crs)
    wanted = [*map(_as_number_label, np.asarray(areas.by_row[areas.kept]))]
    return shapes.reindex(wanted), shapes[~shapes.index.isin(wanted)]


def _as_number_label(name: str) -> str:
    try:
        return level_label(float(name))
    except ValueError:
        return name


def _has_shapes(source: Any) -> bool:
    return isinstance(source, pd.DataFrame | pd.Series) and hasattr(source, "geom_type")


def _are_polygons(shapes: Any) -> bool:
    return set(shapes.geom_type.dropna()) <= {"Polygon", "MultiPolygon"}


def _area_names(source: Any, column: str) -> pd.Categorical:
    has_column = isinstance(source, pd.DataFrame) and column in source.columns
    frame = Frame(source if has_column else {column: source.index.to_flat_index()}, "`nb`")
    return as_factor(frame.column(column).values)


def _queen_contiguity(shapes: Any, names: pd.Categorical) -> Neighbours:
    """Areas are neighbours if they share a point. An area may have several rows."""
    import shapely

    if not _are_polygons(shapes):
        raise InputError("Neighbours can be found only from polygons, and `nb` has other shapes.")
    present = (names.codes >= 0) & ~(shapes.isna() | shapes.is_empty).to_numpy()
    polygons, codes = np.asarray(shapes.array)[present], names.codes[present]
    # Panel data repeat each polygon, and the number of touching pairs grows with the square.
    is_first = ~pd.DataFrame({"area": codes, "shape": shapely.to_wkb(polygons)}).duplicated()
    polygons, codes = polygons[is_first], codes[is_first]
    touching = codes[shapely.STRtree(polygons).query(polygons, "dwithin", distance=_SNAP)]
    neighbours = _from_pairs(levels_of(names), np.unique(codes).tolist(), touching.T.tolist())
    if pieces := pieces_of(neighbours):
        warn(
            f"{pieces} If a gap between polygons is the cause, or a ferry should count, give a "
            "neighbour list with those links.",
            BasisWarning,
        )
    return neighbours


def _from_pairs(labels: list[str], areas: Iterable[int], pairs: Iterable[list[int]]) -> Neighbours:
    found: dict[int, set[int]] = {area: set() for area in areas}
    for area, other in pairs:
        found[area].add(other)
        found[other].add(area)
    return {labels[a]: tuple(labels[b] for b in sorted(bs - {a})) for a, bs in found.items()}


def adjacency(neighbours: Neighbours) -> sparse.csr_array:
    """1 between neighbours, with the areas in their order."""
    position = {name: i for i, name in enumerate(neighbours)}
    columns = np.array([position[b] for others in neighbours.values() for b in others], dtype=int)
    ends = np.cumsum([0, *map(len, neighbours.values())])
    return sparse.csr_array((np.ones(len(columns)), columns, ends), shape=(len(position),) * 2)


def pieces_of(neighbours: Neighbours) -> str:
    """In words, the areas that have no link to the largest group. Nothing if there are none."""
    from scipy.sparse.csgraph import connected_components

    codes = connected_components(adjacency(neighbours), directed=False)[1]
    groups = sorted(pd.Series(list(neighbours)).groupby(codes).agg(list), key=len)[:-1]
    islands, apart = [g[0] for g in groups if len(g) == 1], [g for g in groups if len(g) > 1]
    parts = [f"these areas have no neighbours: {listing(islands, most=20)}"] * bool(islands)
    parts += [f"a separate group is {listing(group)}" for group in apart[:5]]
    parts += [f"{len(apart) - 5} more groups are separate"] * (len(apart) > 5)
    return f"The map is in {len(groups) + 1} pieces: {'; '.join(parts)}." if groups else ""
