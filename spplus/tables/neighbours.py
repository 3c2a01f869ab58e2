"""Neighbour lists of areas, from mappings, matrices, libpysal, files and polygons."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.errors import BasisWarning, InputError, warn
from spplus.errors.messages import listing
from spplus.tables.frames import Frame
from spplus.tables.levels import as_factor, level_label, levels_of
from spplus.tables.neighbour_files import NeighbourList, Neighbours, open_neighbours
from spplus.tables.polygons import are_polygons, has_shapes, polygon_parts, touching_pairs


def read_neighbours(path: str | os.PathLike[str], column: str | None = None) -> Neighbours:
    """Read neighbours: GAL, GWT, an INLA graph, a map, or a list, matrix or map in an R file.

    Only the links are read, and not their weights.

    Args:
        path: The file. Where it holds several objects or layers, name one: "maps.RData$counties".
        column: Of a map, the column that names its areas. Without it, they are its rows.

    Returns:
        Each area's neighbours, by name, for `xt=list(nb=)`.

    Example:
        >>> with open("two.graph", "w") as file:
        ...     print("2", "1 1 2", "2 1 1", sep="\\n", file=file)
        >>> spplus.read_neighbours("two.graph")
        {'1': ('2',), '2': ('1',)}
    """
    source = open_neighbours(path)
    if column is not None:
        if not has_shapes(source):
            raise InputError(f"`column` is for a map, and {str(path)!r} is a neighbour list.")
        Frame(source, "The map").column(column)
    return source if isinstance(source, NeighbourList) else as_neighbours(source, column or "")


def as_neighbours(source: Any, column: str) -> NeighbourList:
    """Return a checked, symmetric neighbour list from a mapping, weights, a matrix, file or map.

    `column` is the column that names the areas, if the source is a map.
    """
    if isinstance(source, str | os.PathLike):
        source = open_neighbours(source)
    if has_shapes(source):
        return _from_map(source, column)
    if isinstance(source, np.ndarray | pd.DataFrame) or sparse.issparse(source):
        source = _from_adjacency(source)
    by_area = source if isinstance(source, Mapping) else getattr(source, "neighbors", None)
    if not isinstance(by_area, Mapping):
        raise InputError(
            "`nb` must be a dict from each area's name to its neighbours' names, libpysal weights, "
            "an adjacency matrix, the path of a neighbour file, or a GeoDataFrame of polygons."
        )
    links: Neighbours = {}
    for key, others in by_area.items():
        area = level_label(key)
        if area in links:
            raise InputError(f"`nb` lists the area {area!r} twice.")
        listed = others if pd.api.types.is_list_like(others) else [] if others is None else [others]
        names = dict.fromkeys(level_label(other) for other in listed)
        links[area] = tuple(name for name in names if name != area)
    _check_symmetric(links)
    if isinstance(source, NeighbourList):
        return NeighbourList.of(links, **vars(source))
    return _from_python(links, is_users_dict=by_area is source)


def _from_python(links: Neighbours, is_users_dict: bool = False) -> NeighbourList:
    """Return the links as a `NeighbourList` that records whether its labels are real names.

    pandas and libpysal number rows from 0, so labels 0, 1, 2, ... count as names only if they are
    the keys of the user's dict. Any other labels were chosen, and always count as names.
    """
    are_rows = list(links) == [str(row) for row in range(len(links))]
    return NeighbourList.of(links, has_names=is_users_dict or not are_rows)


def _from_map(source: Any, column: str) -> NeighbourList:
    """Return the neighbours of a map's polygons, named by `column` or else by the map's index."""
    has_column = isinstance(source, pd.DataFrame) and column in source.columns
    frame = Frame(source if has_column else {column: source.index.to_flat_index()}, "`nb`")
    names = as_factor(frame.column(column).as_labels(column).values)
    if not are_polygons(source.geometry):
        raise InputError("Neighbours can be found only from polygons, and `nb` has other shapes.")
    contiguous = queen_contiguity(source.geometry, names)
    # The map's order is kept, because nothing else identifies areas whose labels only count rows.
    links = {label: contiguous[label] for label in names.dropna().unique()}
    is_named = has_column or source.index.name is not None or not contiguous.keys() & {"0", "1"}
    return NeighbourList.of(links, **vars(contiguous), has_names=is_named)


def queen_contiguity(shapes: Any, names: pd.Categorical) -> NeighbourList:
    """Return the neighbour list in which areas are linked if their polygons share a point.

    An area may have several rows. A warning is given if the map is in several pieces.
    """
    shapes, labels = polygon_parts(shapes), levels_of(names)
    present = (names.codes >= 0) & ~(shapes.isna() | shapes.is_empty).to_numpy()
    shapes, codes = shapes[present], names.codes[present]
    # Panel data repeat each polygon, and the number of touching pairs grows with the square.
    rows = pd.DataFrame({"area": codes, "shape": shapes.to_wkb().to_numpy()})
    is_first = ~rows.duplicated().to_numpy()
    shapes, codes = shapes[is_first], codes[is_first]
    links = _from_pairs(labels, np.unique(codes).tolist(), codes[touching_pairs(shapes)].tolist())
    if pieces := pieces_of(links):
        warn(
            f"{pieces} If a gap between polygons is the cause, or a ferry should count, give a "
            "neighbour list with those links.",
            BasisWarning,
        )
    empty = tuple(label for label in names.dropna().unique() if label not in links)
    by_label = shapes.set_axis([labels[code] for code in codes])
    return NeighbourList.of(links | dict.fromkeys(empty, ()), shapes=by_label, without_shape=empty)


def neighbours_in(xt: Mapping[str, Any]) -> Neighbours | None:
    """Return the neighbours that a smooth's normalised `xt` gives, or None if it gives none.

    They come from `nb`, or else from `polys`, where areas that share a vertex are linked, as in
    mgcv.
    """
    if xt.get("nb") is not None or xt.get("polys") is None:
        return xt.get("nb")
    sizes = [len(vertices) for vertices in xt["polys"].values()]
    corners = pd.DataFrame(np.vstack(list(xt["polys"].values())), columns=["x", "y"])
    corners = corners.assign(area=np.repeat(range(len(sizes)), sizes)).dropna().drop_duplicates()
    pairs = corners.merge(corners, on=["x", "y"])[["area_x", "area_y"]].drop_duplicates()
    return _from_pairs(list(xt["polys"]), range(len(sizes)), pairs.to_numpy().tolist())


def _from_adjacency(matrix: Any) -> NeighbourList:
    """Return the neighbour list of a square adjacency matrix. Unequal weights are refused."""
    names = None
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
    unscaled = links.data * np.repeat(counts, counts)
    if not any(np.allclose(weights, weights[:1]) for weights in (links.data, unscaled)):
        raise InputError(
            "The matrix `nb` has links of different weights, which a neighbour list cannot hold. "
            "Give nb > 0 for the links alone, or their Laplacian as xt=list(penalty=)."
        )
    labels = names or [str(place + 1) for place in range(len(counts))]
    entries = zip(labels, np.split(links.indices, links.indptr[1:-1]), strict=True)
    neighbours = {area: tuple(labels[j] for j in others) for area, others in entries}
    return _from_python(neighbours) if names else NeighbourList(neighbours)


def _check_symmetric(neighbours: Neighbours) -> None:
    """Refuse a neighbour list with a link that goes one way, or to an area that has no entry."""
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


def _from_pairs(labels: list[str], areas: Iterable[int], pairs: Iterable[list[int]]) -> Neighbours:
    """Return each area's neighbours by label, given pairs of positions in `labels`."""
    linked: dict[int, set[int]] = {area: set() for area in areas}
    for area, other in pairs:
        linked[area].add(other)
        linked[other].add(area)
    return {labels[a]: tuple(labels[b] for b in sorted(bs - {a})) for a, bs in linked.items()}


def adjacency(neighbours: Neighbours) -> sparse.csr_array:
    """Return the sparse matrix with 1 between neighbours, with the areas in the list's order."""
    position = {name: i for i, name in enumerate(neighbours)}
    columns = np.array([position[b] for others in neighbours.values() for b in others], dtype=int)
    ends = np.cumsum([0, *map(len, neighbours.values())])
    return sparse.csr_array((np.ones(len(columns)), columns, ends), shape=(len(position),) * 2)


def pieces_of(neighbours: Neighbours) -> str:
    """Return a sentence naming the areas cut off from the largest linked group, or else ""."""
    from scipy.sparse.csgraph import connected_components

    codes = connected_components(adjacency(neighbours), directed=False)[1]
    groups = sorted(pd.Series(list(neighbours)).groupby(codes).agg(list), key=len)[:-1]
    islands, apart = [g[0] for g in groups if len(g) == 1], [g for g in groups if len(g) > 1]
    parts = [f"these areas have no neighbours: {listing(islands, most=20)}"] if islands else []
    parts += [f"a separate group is {listing(group)}" for group in apart[:5]]
    parts += [f"{len(apart) - 5} more groups are separate"] if len(apart) > 5 else []
    return f"The map is in {len(groups) + 1} pieces: {'; '.join(parts)}." if groups else ""
