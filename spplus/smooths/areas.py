"""The areas of a Markov random field and its penalty, from a neighbour list or a matrix."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.errors import FormulaError, InputError
from spplus.errors.messages import listing
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import IntArray
from spplus.smooths.options import read_options
from spplus.tables.levels import level_label
from spplus.tables.neighbour_files import Neighbours
from spplus.tables.neighbours import adjacency, neighbours_in, pieces_of

_ASYMMETRY = 1e-10


@dataclass(frozen=True, eq=False)
class AreaGraph:
    """The named areas of a Markov random field, and the penalty matrix that links them."""

    names: tuple[str, ...]
    penalty: sparse.csr_array
    is_from_neighbours: bool

    def on(self, names: Sequence[str]) -> "AreaGraph":
        """Return the graph restricted to these areas, in this order."""
        order = pd.Index(self.names).get_indexer(names)
        return AreaGraph(tuple(names), self.penalty[order][:, order], self.is_from_neighbours)

    def components(self) -> IntArray:
        """Return, for each area, the number of the connected group that it belongs to."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.penalty != 0, directed=False)[1]


def read_graph(
    label: str, xt: Mapping[str, Any], levels: Sequence[str], knots: Sequence[str] | None
) -> AreaGraph:
    """Return the areas and penalty that `xt` gives, and refuse names that do not match.

    The areas are in the order of the knots. With no knots, the factor's levels come first, and then
    the graph's other areas.
    """
    if xt.get("penalty") is not None:
        graph, source = _from_matrix(label, xt["penalty"], knots or levels), "penalty"
    elif (neighbours := neighbours_in(xt)) is not None:
        graph, source = _from_neighbours(neighbours), "neighbour list"
    else:
        raise FormulaError(f'{label}: bs="mrf" needs xt=list(nb=...), or polys= or penalty=.')
    _require_among(levels, graph.names, f"{label}: these areas of the data are not in the {source}")
    if knots is None:
        known = set(levels)
        return graph.on([*levels, *(name for name in graph.names if name not in known)])
    _require_distinct(knots, f"{label}: the knots")
    _require_among(knots, graph.names, f"{label}: these knots are not in the {source}")
    _require_among(graph.names, knots, f"{label}: these areas of the {source} are not in the knots")
    return graph.on(knots)


def _from_neighbours(neighbours: Neighbours) -> AreaGraph:
    """Return the graph of a neighbour list, with its penalty.

    The penalty has each area's number of neighbours on the diagonal, and −1 between neighbours.
    """
    links = adjacency(neighbours)
    penalty = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
    return AreaGraph(tuple(neighbours), penalty, True)


def _from_matrix(label: str, penalty: Any, levels: Sequence[str]) -> AreaGraph:
    """Return the graph of a user's penalty matrix, which must be square, finite and symmetric.

    A data frame's labels name the areas. Any other matrix is in the order of `levels`.
    """
    names = tuple(levels)
    if isinstance(penalty, pd.DataFrame):
        names, rows = (
            tuple(map(level_label, penalty.columns)),
            list(map(level_label, penalty.index)),
        )
        _require_distinct(names, f"{label}: the penalty's columns")
        _require_distinct(rows, f"{label}: the penalty's rows")
        _require_among(names, rows, f"{label}: these columns of the penalty have no row")
        _require_among(rows, names, f"{label}: these rows of the penalty have no column")
        penalty = penalty.iloc[pd.Index(rows).get_indexer(names)]
    try:
        matrix = np.asarray(penalty.toarray() if sparse.issparse(penalty) else penalty, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{label}: the penalty must be a square matrix of numbers.") from None
    if matrix.shape != (len(names), len(names)):
        raise InputError(
            f"{label}: the penalty has shape {matrix.shape}, but there are {len(names)} areas. "
            "To include areas with no data, give a data frame labelled by area."
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"{label}: the penalty has missing or infinite entries.")
    if np.abs(matrix - matrix.T).max() > _ASYMMETRY * np.abs(matrix).max():
        i, j = np.unravel_index(np.argmax(np.abs(matrix - matrix.T)), matrix.shape)
        raise InputError(
            f"{label}: the penalty must be symmetric, but is not between {names[i]!r} and "
            f"{names[j]!r}."
        )
    return AreaGraph(names, sparse.csr_array((matrix + matrix.T) / 2), False)


def _require_among(names: Iterable[str], known: Iterable[str], complaint: str) -> None:
    among = set(known)
    if missing := [name for name in names if name not in among]:
        raise InputError(f"{complaint}: {listing(missing)}. Check that the names match exactly.")


def _require_distinct(names: Sequence[str], what: str) -> None:
    index = pd.Index(names)
    if index.has_duplicates:
        raise InputError(f"{what} repeat {listing(index[index.duplicated()].unique())}.")


def separate_groups(specs: Iterable[SmoothSpec]) -> list[str]:
    """Return a note for each map that is in several pieces, naming the areas off the largest."""
    notes: list[str] = []
    for spec in (spec for spec in specs if spec.takes_areas):
        for xt in (margin.xt for margin in read_options(spec).margins):
            if xt.get("penalty") is None and (neighbours := neighbours_in(xt)) is not None:
                notes += filter(None, [pieces_of(neighbours)])
    return [
        f"{text} The level of each piece is not smoothed towards the others."
        for text in dict.fromkeys(notes)
    ]
