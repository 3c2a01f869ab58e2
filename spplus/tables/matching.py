"""Which area of the data is which area of a neighbour list.

Areas are matched by name where possible. A list that only numbers its areas is used if the data
number their areas too, and matching by number and by row order give the same links. Otherwise the
user must state the order of the list.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.errors.refusals import refuse
from spplus.matrices.arrays import BoolArray, IntArray
from spplus.tables.frames import Frame
from spplus.tables.levels import as_factor, level_label, levels_of, plain_label, used_levels
from spplus.tables.nearness import whereabouts
from spplus.tables.neighbour_files import NeighbourList, Neighbours
from spplus.tables.neighbours import adjacency

_ROWS, _LEVELS = '"rows"', '"levels"'


@dataclass(frozen=True, eq=False)
class Areas:
    """The column of the data that names each row's area, for a Markov random field."""

    column: str
    by_row: pd.Categorical  # on every row of the data
    kept: BoolArray  # the complete rows
    frame: Frame
    measured: Sequence[str] = ()  # the columns of the response and the covariates

    @cached_property
    def levels(self) -> list[str]:
        return levels_of(self.by_row)

    @cached_property
    def observed(self) -> list[str]:
        """The areas that have at least one complete row."""
        return used_levels(self.by_row[self.kept])

    @cached_property
    def in_row_order(self) -> list[str]:
        """The areas in the order in which they first appear in the data."""
        return list(self.by_row.dropna().unique())

    def spelt_as_here(self, labels: Sequence[Any]) -> list[str]:
        """Return the labels with each number spelt as the data's column of areas spells it.

        A file writes an area as 01001 or 100000 where a numeric column gives 1001 or 1e+05. The
        spelling is left alone if changing it would merge two areas.
        """
        originals, data_levels = [level_label(label) for label in labels], set(self.levels)
        by_number = {plain_label(level): level for level in self.levels}
        if data_levels <= set(originals) or len(by_number) < len(data_levels):
            return originals
        spelt = [by_number.get(plain_label(label), label) for label in originals]
        return spelt if len(set(spelt)) == len(set(originals)) else originals


@dataclass(frozen=True)
class Match:
    """The result of matching the areas of a neighbour list to the areas of the data."""

    names: dict[str, str]  # the data's name for each of the source's labels
    neighbours: Neighbours  # under those names
    note: str  # for the summary


@dataclass(frozen=True)
class _Reading:
    """One possible way to give the data's names to the areas of a neighbour list."""

    how: str
    names: Sequence[str]  # one for each of the source's labels, then any islands that it leaves out


def match_areas(source: NeighbourList, areas: Areas, entry: str = "nb", order: Any = None) -> Match:
    """Match the areas of a neighbour list to the data's, and return the links under those names.

    `entry` is the name under which the user gave the list, for messages. `order` is the user's
    statement of which area has which position in the list.
    """
    matcher = _Matcher(source, areas, entry)
    reading = matcher.as_told(order) if order is not None else matcher.find()
    names = dict(zip(source, reading.names, strict=False))
    if empty := set(map(names.get, source.without_shape)) & set(areas.observed):
        raise InputError(
            f"These areas of `{areas.column}` have an empty shape, or one that is no polygon, so "
            f"their neighbours are unknown: {listing(sorted(map(str, empty)))}. Mend the map, or "
            "leave their rows out."
        )
    neighbours = {names[a]: tuple(names[b] for b in others) for a, others in source.items()}
    neighbours |= dict.fromkeys(reading.names[len(source) :], ())
    note = f"The areas of `{areas.column}` were matched to their neighbours {reading.how}."
    return Match(names, neighbours, note + matcher.check(reading))


class _Matcher:
    """The search for the data's name of each area in a neighbour list."""

    def __init__(self, source: NeighbourList, areas: Areas, entry: str) -> None:
        self.source, self.areas, self.entry = source, areas, entry
        self.n = len(source) + source.n_unlisted

    def find(self) -> _Reading:
        """Match the areas through a key column, by name or by position, or refuse if unclear."""
        source, areas = self.source, self.areas
        if by_key := self._through_key():
            return by_key
        is_named = source.has_names or (source.key or "").lower() == areas.column.lower()
        names = areas.spelt_as_here(list(source))
        known = set(names)
        lacking = [area for area in areas.observed if area not in known]
        # Labels that start at 0 may be mere positions, if the data's numbers have no area 0.
        starts_at_0 = self._numbering and self._numbering[0] == 0
        data_numbers = _whole_numbers(areas.levels) if starts_at_0 else None
        may_be_positions = data_numbers and 0 not in data_numbers and not source.key
        is_named = is_named and not may_be_positions
        if (is_named or not self._numbering) and len(lacking) <= source.n_unlisted:
            return _Reading("by name", names + lacking)
        # If only some names match, the rest are mistakes. Otherwise they may be positions.
        is_slip = is_named and len(lacking) < len(areas.observed) and not self._counts_all
        if self._numbering and not is_slip and (readings := self._by_position()):
            return self._only_one(readings)
        unnamed = f" It numbers {self.n:,} areas, and the data have {len(areas.levels):,}."
        raise InputError(
            f"`{areas.column}` has areas that `{self.entry}` lacks: {listing(lacking)}. "
            f"`{self.entry}` names {listing(source)}.{unnamed if self._numbering else ''} "
            "Use the same names in both."
        )

    def as_told(self, order: Any) -> _Reading:
        """Match the areas by position, in the user's `order`: "rows", "levels" or their names."""
        areas = self.areas
        words = {"rows": areas.in_row_order, "levels": areas.levels}
        order = tuple(order) if pd.api.types.is_list_like(order) else order
        if not isinstance(order, tuple) and not (isinstance(order, str) and order in words):
            raise InputError(
                f"`order` in `xt` must be {_ROWS}, {_LEVELS}, or the areas' names in the order of "
                f"`{self.entry}`, not {order!r:.40}."
            )
        names = areas.spelt_as_here(order) if isinstance(order, tuple) else words[order]
        if len(set(names)) != self.n or len(names) != self.n:
            raise InputError(
                f"`order` in `xt` gives {len(names):,} areas, {len(set(names)):,} of them "
                f"distinct, and `{self.entry}` has {self.n:,}. Name each of its areas once."
            )
        if lacking := sorted(set(areas.observed) - set(names)):
            raise InputError(f"`order` in `xt` lacks {listing(lacking)} of `{areas.column}`.")
        return _Reading("by position, in the `order` that was given", self._at_numbers(names))

    def check(self, reading: _Reading) -> str:
        """Return a sentence for the summary on whether linked areas lie near each other.

        A matching whose linked areas lie far apart is refused, unless that is waived. The result is
        "" if the data have no coordinates that can tell.
        """
        where = whereabouts(self.areas.frame, self.areas.by_row, self.areas.measured)
        are_near = where and where.are_near(self._links(reading))
        if where is None or are_near is None:
            return ""
        if are_near:
            return f" Linked areas lie near each other, by {where.name}."
        refuse(
            "distant_neighbours",
            f"The areas of `{self.areas.column}` were matched to `{self.entry}` {reading.how}, but "
            f"by {where.name} the linked ones are no nearer than chance, or than many that are not "
            "linked. If the links are meant to be borders, the areas are mixed up. Make the "
            "neighbours from the map again, under the data's names for its areas.",
        )
        return (
            f" Linked areas do not lie near each other, by {where.name}, so they may be mixed up."
        )

    def _through_key(self) -> _Reading | None:
        """Match the areas through another column of the data, which the file's header names.

        Return None unless the data have that column, with one value for each area.
        """
        areas, wanted = self.areas, (self.source.key or "").lower()
        key = next((name for name in areas.frame.names if name.lower() == wanted), None)
        if not wanted or key is None or wanted == areas.column.lower():
            return None
        values = as_factor(areas.frame.column(key).as_labels(key).values)
        pairs = pd.DataFrame({"key": values, "area": areas.by_row}).dropna().drop_duplicates()
        labels = Areas(key, values, areas.kept, areas.frame).spelt_as_here(list(self.source))
        area_of = dict(pairs.to_numpy().tolist())
        if not pairs.key.is_unique or not pairs.area.is_unique or area_of.keys().isdisjoint(labels):
            return None
        # An area with no rows keeps its key, marked so that it cannot pass for an area's name.
        names = [area_of.get(label, f"{key} {label}") for label in labels]
        if len(lacking := sorted(set(areas.observed) - set(names))) > self.source.n_unlisted:
            raise InputError(
                f"`{self.entry}` names its areas by `{key}`, and lacks the `{key}` of these areas "
                f"of `{areas.column}`: {listing(lacking)}. Correct it, or leave their rows out."
            )
        return _Reading(f"through `{key}`, which the file's header names", names + lacking)

    @cached_property
    def _numbering(self) -> tuple[int, IntArray] | None:
        """The first number and each label's position, or None unless the labels count the areas."""
        numbers = _whole_numbers(list(self.source))
        if numbers is None or len(set(numbers)) < len(numbers):
            return None
        # libpysal writes the key "Unknown", and counts from 0 even if area 0 is an unlisted island.
        from_0 = min(numbers) == 0 or (self.source.key == "Unknown" and max(numbers) < self.n)
        first = 0 if from_0 else 1
        return (first, np.array(numbers) - first) if max(numbers) < first + self.n else None

    @property
    def _counts_all(self) -> bool:
        """True if the data's areas are exactly the numbers 0 to n - 1, or 1 to n."""
        numbers = sorted(_whole_numbers(self.areas.levels) or ())
        return any(numbers == list(range(first, first + self.n)) for first in (0, 1))

    def _at_numbers(self, names: Sequence[str]) -> list[str]:
        """Reorder names given by position to follow the list's labels, with unlisted areas last."""
        positions = self._numbering[1] if self._numbering else np.arange(len(self.source))
        return [names[i] for i in (*positions, *np.setdiff1d(np.arange(self.n), positions))]

    def _by_position(self) -> dict[str, _Reading]:
        """Return each possible matching by position, keyed by the `order` that would ask for it."""
        areas, n, readings = self.areas, self.n, {}
        numbers = _whole_numbers(areas.levels)
        for first in (1, 0):
            if numbers and first <= min(numbers) and max(numbers) < first + n:
                names = self._at_numbers(areas.spelt_as_here(range(first, first + n)))
                how = f"by position, with `{areas.column}` counting from {first}"
                readings[f"{first}:{first + n - 1}"] = _Reading(how, names)
        for order, names in (_ROWS, areas.in_row_order), (_LEVELS, areas.levels):
            if len(names) == n:
                readings[order] = _Reading("by position", self._at_numbers(names))
        return readings

    def _only_one(self, readings: dict[str, _Reading]) -> _Reading:
        """Return the matching by the data's area numbers if no other differs, or else refuse.

        The order of rows or of names is never enough alone, because the table may have been sorted
        since the list was made.
        """
        distinct: dict[bytes, str] = {}
        for order, reading in readings.items():
            distinct.setdefault(self._links(reading).tobytes(), order)
        first, rows = next(iter(readings)), _whole_numbers(self.areas.in_row_order)
        # If some areas have no rows, the numbers are trusted only when the rows follow their order.
        is_ordered = _ROWS in readings or (rows is not None and rows == sorted(rows))
        if first not in (_ROWS, _LEVELS) and len(distinct) == 1 and is_ordered:
            return readings[first]
        raise InputError(
            f"`{self.entry}` gives its areas by position alone, and the data do not say which area "
            f"of `{self.areas.column}` has which position. {self._remedy([*distinct.values()])}"
        )

    def _remedy(self, orders: Sequence[str]) -> str:
        """Return the advice on how to state the order of the areas, or how to name them."""
        naming = "as in pd.DataFrame(matrix, names, names), or names(nb) <- ids in R."
        if self.entry == "neighbours":  # an argument, with no `xt` beside it
            return f"Name its areas, {naming}"
        meanings = {_ROWS: "as the rows first have them", _LEVELS: "sorted by name"}
        lines = (
            f"xt=list({self.entry}={self.entry}, order={order}) if its areas are "
            + meanings.get(order, f"numbered from {order[0]} by `{self.areas.column}`")
            for order in orders
        )
        return f"Write {', or '.join(lines)}. In any other order, name them, {naming}"

    @cached_property
    def _pairs(self) -> IntArray:
        """The (m, 2) positions in the neighbour list of the two ends of each link."""
        return np.column_stack(sparse.triu(adjacency(self.source)).nonzero())

    def _links(self, reading: _Reading) -> IntArray:
        """Return the links under a matching, as sorted (m, 2) codes of the data's areas.

        Links to areas that the data lack are left out.
        """
        links = pd.Index(self.areas.levels).get_indexer(reading.names)[self._pairs]
        links = np.sort(links[(links >= 0).all(axis=1)], axis=1)
        return links[np.lexsort(links.T)]


def _whole_numbers(labels: Sequence[str]) -> list[int] | None:
    """Return the labels as integers, or None unless all are whole numbers of 0 or more."""
    plain = [plain_label(label) for label in labels]
    are_whole = bool(plain) and all(text.isascii() and text.isdigit() for text in plain)
    return [int(text) for text in plain] if are_whole else None
