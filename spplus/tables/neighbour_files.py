"""Neighbours in files: GeoDa's GAL and GWT, INLA's graphs, R's lists and matrices, and maps."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.tables.decoding import to_utf8
from spplus.tables.foreign import reading
from spplus.tables.levels import level_label
from spplus.tables.maps import polygon_layers
from spplus.tables.options import ReadOptions
from spplus.tables.r_files import is_map, r_map, vector
from spplus.tables.read import format_of, load_table
from spplus.tables.serialised import VECTORS, Kind, RValue, unserialise

Neighbours = dict[str, tuple[str, ...]]


class NeighbourList(Neighbours):
    """Each area's neighbours under the source's labels, with what the source says of the labels."""

    has_names = False  # declared as names, though they may be the numbers 1 to n
    key: str | None = None  # the column that a file's header names
    n_unlisted = 0  # islands, for which a GWT file has no line
    shapes: Any = None  # a GeoSeries by label, if the source is a map
    without_shape: tuple[str, ...] = ()

    @classmethod
    def of(cls, links: Neighbours, **about: Any) -> "NeighbourList":
        """Return a neighbour list with these links, and with the keywords as its attributes."""
        neighbours = cls(links)
        vars(neighbours).update(about)
        return neighbours


def split_member(path: str | os.PathLike[str]) -> tuple[str, str]:
    """Split "maps.RData$counties" into the file and the object or layer, which is "" if unnamed."""
    whole = os.path.expanduser(path)
    file, _, name = whole.rpartition("$")
    return (whole, "") if not file or os.path.exists(whole) else (file, name)


def open_neighbours(path: str | os.PathLike[str]) -> Any:
    """Read a file of neighbours, and return a `NeighbourList`, an adjacency matrix or a map."""
    file, name = split_member(path)
    suffix = Path(file).suffix.lower()
    if suffix in (".rds", ".rda", ".rdata"):
        return _read_r_object(file, name)
    if suffix in (".zip", ".parquet", ".pq") or format_of(Path(file)).name == "a map":
        return _read_map(file, name)
    return _read_gwt(file) if suffix == ".gwt" else read_gal(file)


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
    text = _text(path)
    # An INLA graph has the same words, all numbers, on any lines and with comments.
    words = re.sub("#.*", "", text).split()
    if words[:1] != ["0"] and all(map(str.isdigit, words)):
        declared, key = _header("".join(words[:1]))
        del words[:1]
    else:
        first_line, _, rest = text.partition("\n")
        (declared, key), words = _header(first_line), rest.split()
    problem = f"{str(path)!r} is not a GAL file or INLA graph:"
    if declared is None:
        raise InputError(f"{problem} its first line must give the number of areas.")
    neighbours = NeighbourList.of({}, key=key)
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


def _read_gwt(path: str) -> NeighbourList:
    """Read a GWT file, which has a header and then a line for each link. Weights are ignored."""
    first_line, *rest = _text(path).split("\n")
    (declared, key), lines = _header(first_line), [line.split() for line in rest if line.strip()]
    if declared is None or any(len(line) != 3 for line in lines):
        raise InputError(
            f"{path!r} is not a GWT file: it must give the number of areas, and then two areas "
            "and a weight on each line."
        )
    by_area: dict[str, list[str]] = {}
    for area, other, _ in lines:
        by_area.setdefault(area, []).append(other)
    by_area |= {other: [] for _, other, _ in lines if other not in by_area}
    links = {area: tuple(others) for area, others in by_area.items()}
    return NeighbourList.of(links, key=key, n_unlisted=declared - len(by_area))


def _header(line: str) -> tuple[int | None, str | None]:
    """Return the number of areas and the key column from a header, "n" or "0 n layer key".

    Either is None if the line does not give it.
    """
    words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)] or [""]
    return _count(words[1 if len(words) > 1 else 0]), words[-1] if len(words) > 3 else None


def _read_map(file: str, layer: str) -> Any:
    if not layer and len(layers := polygon_layers(Path(file))) > 1:
        raise _several(file, "layers of polygons", layers)
    layer = layer or "".join(layers)
    table = load_table(file, ReadOptions(table=layer or None)).frame
    if not hasattr(table, "geom_type"):
        raise InputError(f"{file!r} has no shapes, so it gives no neighbours.")
    return table


def _read_r_object(path: str, name: str) -> Any:
    """Read the neighbour list, adjacency matrix or map in an R file, chosen by `name` if needed."""
    content = _content(path)
    with reading("an R data file"):
        stored = unserialise(content)
        objects = stored.by_name() if stored.kind is Kind.PAIRLIST else {name: stored}
        usable = {key: read for key, value in objects.items() if (read := _reader_of(value))}
        # A workspace often holds the map beside the list that was made from it.
        offered = [key for key in usable if "nb" in objects[key].classes] or list(usable)
        if name in usable or (not name and len(offered) == 1):
            return usable[name or offered[0]](objects[name or offered[0]])
    if not usable:
        raise InputError(
            f"{path!r} holds no neighbour list, as from spdep's poly2nb(), no adjacency matrix, "
            "and no map of sf's or sp's."
        )
    raise _several(path, "neighbour lists", list(usable) if name else offered)


def _several(path: str, kind: str, names: list[str]) -> InputError:
    """Return the error that asks the user to name one of a file's several objects or layers."""
    return InputError(
        f"{path!r} holds the {kind} {listing(names)}. Name one, as in {f'{path}${names[0]}'!r}."
    )


def _reader_of(value: RValue) -> Any:
    """Return the function that converts an R map, square matrix or neighbour list, or else None."""
    size = list(value.attribute("dim").items)
    if is_map(value):
        return r_map
    if value.kind in VECTORS and len(size) == 2 and size[0] == size[1]:
        return _from_r_matrix
    is_plain = value.kind is Kind.LIST and value.names and not value.classes
    if "nb" in value.classes or (is_plain and all(item.kind in VECTORS for item in value.items)):
        return from_r_list
    return None


def from_r_list(nb: RValue) -> NeighbourList:
    """Convert a neighbour list of spdep or mgcv to a `NeighbourList`.

    Such a list gives neighbours by name, or by position with 0 for none.
    """
    nb = nb["neighbours"] if "listw" in nb.classes else nb
    ids = nb.attribute("region.id")
    labels = list(map(level_label, nb.names or (vector(ids) if ids else ())))
    if len(set(labels)) < len(nb.items):
        if nb.names:
            repeated = pd.Index(labels)[pd.Index(labels).duplicated()].unique()
            raise InputError(f"The neighbour list has the name {listing(repeated)} twice.")
        labels = [str(place + 1) for place in range(len(nb.items))]

    def named(others: RValue) -> tuple[str, ...]:
        if others.kind is Kind.CHARACTER or "factor" in others.classes:
            return tuple(vector(others))
        return tuple(labels[int(place) - 1] for place in others.items if place > 0)

    links = dict(zip(labels, map(named, nb.items), strict=True))
    return NeighbourList.of(links, has_names=bool(nb.names))


def _from_r_matrix(value: RValue) -> Any:
    """Convert an R adjacency matrix to a frame if it names its areas, or else to an array.

    spdep's nb2mat names only the rows, by `region.id`, so the row names may serve for the columns.
    """
    matrix = value.items.reshape(value.attribute("dim").items.astype(int), order="F")
    names = [axis.items for axis in value.attribute("dimnames").items if axis]
    if not names or all(labels == [str(i + 1) for i in range(len(labels))] for labels in names):
        return matrix
    return pd.DataFrame(matrix, names[0], names[-1])


def _content(path: str | os.PathLike[str]) -> bytes:
    """Return a neighbour file's bytes, or raise `InputError` if it cannot be read."""
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the neighbour file {str(path)!r}: {error}.") from error


def _text(path: str | os.PathLike[str]) -> str:
    """Return a neighbour file's decoded text, or raise `InputError` if it is not text."""
    content = _content(path)
    try:
        return to_utf8(content, None)[0].decode().strip()
    except InputError:
        raise InputError(f"{str(path)!r} is not a GAL or GWT file, nor an INLA graph.") from None


def _count(word: str) -> int | None:
    """Return a word of up to nine digits as an integer, or None for any other word."""
    return int(word) if word.isascii() and word.isdigit() and len(word) < 10 else None
