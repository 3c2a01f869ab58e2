"""Neighbour lists in files: GeoDa's GAL and GWT, INLA's graphs, and spdep's in R's files."""

import os
from pathlib import Path

import numpy as np

from spplus.errors import InputError
from spplus.messages import listing
from spplus.tables.foreign import reading
from spplus.tables.levels import level_label
from spplus.tables.r_files import vector
from spplus.tables.serialised import Kind, RValue, unserialise

Neighbours = dict[str, tuple[str, ...]]


def read_neighbours(path: str | os.PathLike[str]) -> Neighbours:
    """Read a neighbour list: GAL, GWT, an INLA graph, or spdep's `nb` or `listw` in an R file.

    Only the links are read, and not their weights.

    Args:
        path: The file. Where a workspace holds several lists, name one: "maps.RData$counties".

    Returns:
        Each area's neighbours, by name, for `xt=list(nb=)`.

    Example:
        >>> with open("two.graph", "w") as file:
        ...     print("2", "1 1 2", "2 1 1", sep="\\n", file=file)
        >>> spplus.read_neighbours("two.graph")
        {'1': ('2',), '2': ('1',)}
    """
    file, _, name = os.path.expanduser(path).rpartition("$")
    if not file or os.path.exists(os.path.expanduser(path)):
        file, name = os.path.expanduser(path), ""
    suffix = Path(file).suffix.lower()
    if suffix in (".rds", ".rda", ".rdata"):
        return _read_r_list(file, name)
    # An INLA graph is a GAL file with each area's entry on one line.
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
    first_line, *lines = _text(path).strip().splitlines() or [""]
    header, words = first_line.split(), " ".join(lines).split()
    problem = f"{str(path)!r} is not a GAL file or INLA graph:"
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


def _read_gwt(path: str) -> Neighbours:
    """A header, then a line for each link. An island has no line, and so no name."""
    header, *lines = (line.split() for line in _text(path).strip().splitlines() or [""])
    declared = _count(header[1 if len(header) > 1 else 0] if header else "")
    if declared is None or any(len(line) not in (0, 3) for line in lines):
        raise InputError(
            f"{path!r} is not a GWT file: it must give the number of areas, and then two areas "
            "and a weight on each line."
        )
    found: dict[str, list[str]] = {}
    for area, other, _ in filter(None, lines):
        found.setdefault(area, []).append(other)
    found |= {other: [] for _, other, _ in filter(None, lines) if other not in found}
    neighbours = WithIslands({area: tuple(others) for area, others in found.items()})
    neighbours.n_unnamed = declared - len(found)
    return neighbours


class WithIslands(Neighbours):
    """A list that leaves out some islands, whose names only the data can tell."""

    n_unnamed = 0


def _read_r_list(path: str, name: str) -> Neighbours:
    content = _content(path)
    with reading("an R data file"):
        stored = unserialise(content)
        objects = stored.by_name() if stored.kind is Kind.PAIRLIST else {name: stored}
        lists = {key: value for key, value in objects.items() if "nb" in value.classes}
        if name in lists or (not name and len(lists) == 1):
            return _from_spdep(lists[name] if name else next(iter(lists.values())))
    if not lists:
        raise InputError(f"{path!r} holds no neighbour list of spdep's, as from poly2nb().")
    raise InputError(
        f"{path!r} holds the neighbour lists {listing(lists)}. Name one, as in "
        f"{f'{path}${next(iter(lists))}'!r}."
    )


def _from_spdep(nb: RValue) -> Neighbours:
    """Neighbours are given by place, with 0 for none."""
    nb = nb["neighbours"] if "listw" in nb.classes else nb
    ids = nb.attribute("region.id")
    names = list(map(level_label, vector(ids) if ids else range(1, len(nb.items) + 1)))
    if len(set(names)) < len(names):
        names = [str(place + 1) for place in range(len(names))]
    return {
        name: tuple(names[place - 1] for place in np.asarray(others.items, dtype=int) if place > 0)
        for name, others in zip(names, nb.items, strict=True)
    }


def _content(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the neighbour file {str(path)!r}: {error}.") from error


def _text(path: str | os.PathLike[str]) -> str:
    content = _content(path)
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _count(word: str) -> int | None:
    return int(word) if word.isascii() and word.isdigit() and len(word) < 10 else None
