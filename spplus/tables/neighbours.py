"""Neighbour lists of areas, from mappings, libpysal, GAL files and polygons."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.arrays import BoolArray, FloatArray
from spplus.errors import InputError
from spplus.messages import listing
from spplus.tables.frames import Frame
from spplus.tables.levels import as_factor, level_label, levels_of, used_levels

Neighbours = dict[str, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Areas:
    """The variable of a Markov random field."""

    column: str
    by_row: pd.Categorical  # on every row of the data
    kept: BoolArray  # the complete rows


def read_gal(path: str | os.PathLike[str]) -> Neighbours:
    """Read a GAL file: a header, then each area's name and count, and its neighbours' names.

    Args:
        path: The file, as GeoDa or spdep writes it.

    Returns:
        Each area's neighbours, by name, for `xt=list(nb=)`.

    Example:
        >>> with open("two.gal", "w") as file:
        ...     print("2", "a 1", "b", "b 1", "a", sep="\\n", file=file)
        >>> spplus.read_gal("two.gal")
        {'a': ('b',), 'b': ('a',)}
    """
    try:
        content = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the neighbour file {str(path)!r}: {error}.") from error
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    first_line, *lines = text.strip().splitlines() or [""]
    header, words = first_line.split(), " ".join(lines).split()
    problem = f"{str(path)!r} is not a GAL file:"
    declared = _count(header[1 if len(header) > 1 else 0] if header else "")
    if declared is None:
        raise InputError(f"{problem} its first line must give the number of areas.")
    neighbours: Neighbours = {}
    place = 0
    while place < len(words):
        area, count = words[place], _count("".join(words[place + 1 : place + 2]))
        if count is None or place + 2 + count > len(words) or area in neighbours:
            raise InputError(f"{problem} the entry for area {area!r:.40} is broken or repeated.")
        neighbours[area] = tuple(words[place + 2 : place + 2 + count])
        place += 2 + count
    if len(neighbours) != declared:
        raise InputError(f"{problem} it declares {declared} areas, and lists {len(neighbours)}.")
    return neighbours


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
        neighbours = as_neighbours(options["nb"], areas.column)
        options["nb"] = _match_to_data(neighbours, areas)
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
        source = read_gal(source)
    elif _has_shapes(source):
        source = _queen_contiguity(source.geometry, _area_names(source, column))
    elif not isinstance(source, Mapping):
        source = getattr(source, "neighbors", None)  # libpysal's W and Graph
    if not isinstance(source, Mapping):
        raise InputError(
            "`nb` must be a dict from each area's name to its neighbours' names, libpysal weights, "
            "the path of a .gal file, or a GeoDataFrame of polygons."
        )
    neighbours: Neighbours = {}
    for key, others in source.items():
        area = level_label(key)
        if area in neighbours:
            raise InputError(f"`nb` lists the area {area!r} twice.")
        listed = others if pd.api.types.is_list_like(others) else [] if others is None else [others]
        names = dict.fromkeys(level_label(other) for other in listed)
        neighbours[area] = tuple(name for name in names if name != area)
    _check_symmetric(neighbours)
    return neighbours


def _count(word: str) -> int | None:
    return int(word) if word.isascii() and word.isdigit() and len(word) < 10 else None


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
    observed = used_levels(areas.by_row[areas.kept])
    if not neighbours.keys() >= set(observed):
        # A file writes an area as 01001 or 100000 where the numeric column gives 1001 or 1e+05.
        renamed = {name: _as_number_label(name) for name in neighbours}
        if len(set(renamed.values())) == len(renamed) and set(renamed.values()) >= set(observed):
            return {renamed[a]: tuple(renamed[b] for b in bs) for a, bs in neighbours.items()}
        raise InputError(
            f"`{areas.column}` has areas that `{entry}` lacks: "
            f"{listing(area for area in observed if area not in neighbours)}. "
            f"`{entry}` names {listing(neighbours)}. Use the same names in both."
        )
    return neighbours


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
    touching = codes[shapely.STRtree(polygons).query(polygons, predicate="intersects")]
    return _from_pairs(levels_of(names), np.unique(codes).tolist(), touching.T.tolist())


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
