"""Which area of the data is which area of a neighbour list.

Names win. A list that only counts its areas has up to three readings: the data's own numbers, their
levels and their rows. It is used if just one is possible, or if the data bear one out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.errors import BasisWarning, InputError, warn
from spplus.errors.messages import listing
from spplus.matrices.arrays import BoolArray, IntArray
from spplus.tables.frames import Frame
from spplus.tables.levels import as_factor, level_label, levels_of, plain_label, used_levels
from spplus.tables.nearness import Evidence, likeness, whereabouts
from spplus.tables.neighbour_files import NeighbourList, Neighbours
from spplus.tables.neighbours import adjacency

_ROWS, _LEVELS = '"rows"', '"levels"'


@dataclass(frozen=True, eq=False)
class Areas:
    """The variable of a Markov random field, in its table."""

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
        return used_levels(self.by_row[self.kept])

    @cached_property
    def whereabouts(self) -> Evidence | None:
        return whereabouts(self.frame, self.by_row, self.measured)

    @cached_property
    def in_row_order(self) -> list[str]:
        return list(self.by_row.dropna().unique())

    def spelt_as_here(self, labels: Sequence[Any]) -> list[str]:
        """A file writes an area as 01001 or 100000 where a numeric column gives 1001 or 1e+05."""
        given, own = [level_label(label) for label in labels], set(self.levels)
        by_number = {plain_label(level): level for level in self.levels}
        if own <= set(given) or len(by_number) < len(own):
            return given
        spelt = [by_number.get(plain_label(label), label) for label in given]
        return spelt if len(set(spelt)) == len(set(given)) else given


@dataclass(frozen=True)
class Match:
    names: dict[str, str]  # the data's name for each of the source's labels
    neighbours: Neighbours  # under those names
    note: str  # for the summary


@dataclass(frozen=True)
class _Reading:
    how: str
    names: Sequence[str]  # one for each of the source's labels, then any islands that it leaves out


def match_areas(source: NeighbourList, areas: Areas, entry: str = "nb", order: Any = None) -> Match:
    """`entry` is what the user calls the source, and `order` what they say of its positions."""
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
    def __init__(self, source: NeighbourList, areas: Areas, entry: str) -> None:
        self.source, self.areas, self.entry = source, areas, entry
        self.n = len(source) + source.n_unlisted

    def find(self) -> _Reading:
        source, areas = self.source, self.areas
        if by_key := self._through_key():
            return by_key
        is_named = source.has_names or (source.key or "").lower() == areas.column.lower()
        names = areas.spelt_as_here(list(source))
        known = set(names)
        lacking = [area for area in areas.observed if area not in known]
        if (is_named or not self._numbering) and len(lacking) <= source.n_unlisted:
            return _Reading("by name", names + lacking)
        # Names that fit in part have a slip in them. Those that do not fit may only count.
        is_slip = is_named and len(lacking) < len(areas.observed) and not self._counts_all
        if self._numbering and not is_slip and (readings := self._by_position()):
            return self._choose(readings)
        unnamed = f" It numbers {self.n:,} areas, and the data have {len(areas.levels):,}."
        raise InputError(
            f"`{areas.column}` has areas that `{self.entry}` lacks: {listing(lacking)}. "
            f"`{self.entry}` names {listing(source)}.{unnamed if self._numbering else ''} "
            "Use the same names in both."
        )

    def as_told(self, order: Any) -> _Reading:
        areas = self.areas
        words = {"rows": areas.in_row_order, "levels": areas.levels}
        if not isinstance(order, tuple) and not (isinstance(order, str) and order in words):
            raise InputError(
                f"`order` in `xt` must be {_ROWS}, {_LEVELS}, or the areas' names in the order of "
                f"`{self.entry}`, not {order!r:.40}."
            )
        names = areas.spelt_as_here(order) if isinstance(order, tuple) else words[order]
        if len(set(names)) != self.n or len(names) != self.n:
            raise InputError(
                f"`order` in `xt` gives {len(names):,} areas, {len(set(names)):,} of them "
                f"distinct, and `{self.entry}` has {self.n:,}. Name each of those once."
            )
        if lacking := sorted(set(areas.observed) - set(names)):
            raise InputError(f"`order` in `xt` lacks {listing(lacking)} of `{areas.column}`.")
        return _Reading("by position, in the `order` that was given", self._at_numbers(names))

    def check(self, reading: _Reading) -> str:
        """What the data's coordinates say of it, for the summary."""
        where = self.areas.whereabouts
        are_near = where and where.are_near(self._links(reading))
        if where is None or are_near is None:
            return ""
        if are_near:
            return f" Linked areas lie near each other, by {where.name}."
        warn(
            f"The areas of `{self.areas.column}` were matched to `{self.entry}` {reading.how}, but "
            f"by {where.name} the linked ones are no nearer than chance, or than many that are not "
            "linked. If the links are meant to be borders, the areas are mixed up, and the fit is "
            "wrong. Make the neighbours from the map again, under the data's names for its areas.",
            BasisWarning,
        )
        return (
            f" Linked areas do not lie near each other, by {where.name}, so they may be mixed up."
        )

    def _through_key(self) -> _Reading | None:
        """Where a file's header names another column of the data, with one value for each area."""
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
        # An area with no rows keeps its key, marked so that it cannot pass for another's name.
        names = [area_of.get(label, f"{key} {label}") for label in labels]
        if len(lacking := sorted(set(areas.observed) - set(names))) > self.source.n_unlisted:
            raise InputError(
                f"`{self.entry}` names its areas by `{key}`, and lacks the `{key}` of these areas "
                f"of `{areas.column}`: {listing(lacking)}. Correct it, or leave their rows out."
            )
        return _Reading(f"through `{key}`, which the file's header names", names + lacking)

    @cached_property
    def _numbering(self) -> tuple[int, IntArray] | None:
        """If the labels only count the areas: the first number, and each label's position."""
        numbers = _whole_numbers(list(self.source))
        if numbers is None or len(set(numbers)) < len(numbers):
            return None
        # libpysal, whose header has "Unknown" for a key, counts from 0 even if that is an island.
        from_0 = min(numbers) == 0 or (self.source.key == "Unknown" and max(numbers) < self.n)
        first = 0 if from_0 else 1
        return (first, np.array(numbers) - first) if max(numbers) < first + self.n else None

    @property
    def _counts_all(self) -> bool:
        """Whether the data number every area, from 0 or from 1."""
        numbers = sorted(_whole_numbers(self.areas.levels) or ())
        return any(numbers == list(range(first, first + self.n)) for first in (0, 1))

    def _at_numbers(self, names: Sequence[str]) -> list[str]:
        """From names by position to names by label."""
        positions = self._numbering[1] if self._numbering else np.arange(len(self.source))
        return [names[i] for i in (*positions, *np.setdiff1d(np.arange(self.n), positions))]

    def _by_position(self) -> dict[str, _Reading]:
        """By the `order` that would ask for each. Readings that give the same links count once."""
        assert self._numbering is not None
        areas, n, own_first = self.areas, self.n, self._numbering[0]
        readings = {}
        numbers = _whole_numbers(areas.levels)
        for first in dict.fromkeys((own_first, 1, 0 if 0 in (numbers or ()) else 1)):
            if numbers and first <= min(numbers) and max(numbers) < first + n:
                names = self._at_numbers(areas.spelt_as_here(range(first, first + n)))
                how = f"by position, with `{areas.column}` counting from {first}"
                readings[f"{first}:{first + n - 1}"] = _Reading(how, names)
        if not readings and len(areas.levels) == n:
            how = "by position, in the order of their levels"
            readings[_LEVELS] = _Reading(how, self._at_numbers(areas.levels))
        if len(rows := areas.in_row_order) == n:
            how = "by position, in the order of the rows"
            readings[_ROWS] = _Reading(how, self._at_numbers(rows))
        distinct: dict[bytes, str] = {}
        for order, reading in readings.items():
            distinct.setdefault(self._links(reading).tobytes(), order)
        return {order: readings[order] for order in distinct.values()}

    def _choose(self, readings: dict[str, _Reading]) -> _Reading:
        assert self._numbering is not None
        areas, (own_first, positions) = self.areas, self._numbering
        first, rows = next(iter(readings)), areas.in_row_order
        if len(readings) == 1 and (len(rows) == self.n or _are_sorted(rows, areas.levels)):
            return readings[first]
        evidence = areas.whereabouts or likeness(areas.frame, areas.by_row, areas.measured)
        best = evidence and self._borne_out(readings, evidence)
        # A column that numbers the areas is the usual way to pair them, so it is not refused
        # without cause. Only geometry is sure enough to settle on any other way.
        is_usual = first.startswith(f"{own_first}:") or self._counts_all
        if evidence and best and (evidence.kind == "geometry" or (best == first and is_usual)):
            return readings[best]
        problem = (
            f"`{self.entry}` gives its areas by position alone, and `{areas.column}` can be paired "
            "with those positions in more than one way."
        )
        if evidence and best:
            problem += f" To judge by {evidence.name}, order={best} is right."
        if best or not is_usual:
            raise InputError(f"{problem} {self._remedy(sorted(readings, key=lambda o: o != best))}")
        if not self.source.may_have_names and (np.diff(positions) > 0).all():
            warn(
                f"{problem} They were matched {readings[first].how}, which the data do not "
                f"confirm. {self._remedy(list(readings))}",
                BasisWarning,
            )
        return readings[first]

    def _borne_out(self, readings: dict[str, _Reading], evidence: Evidence) -> str | None:
        links = {order: self._links(reading) for order, reading in readings.items()}
        for order, own in links.items():
            rivals = (other for name, other in links.items() if name != order)
            if evidence.are_near(own) and all(evidence.favours(own, other) for other in rivals):
                return order
        return None

    def _remedy(self, orders: Sequence[str]) -> str:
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
        return np.column_stack(sparse.triu(adjacency(self.source)).nonzero())

    def _links(self, reading: _Reading) -> IntArray:
        """(m, 2) codes of the levels, sorted. Links to areas that the data lack are left out."""
        links = pd.Index(self.areas.levels).get_indexer(reading.names)[self._pairs]
        links = np.sort(links[(links >= 0).all(axis=1)], axis=1)
        return links[np.lexsort(links.T)]


def _whole_numbers(labels: Sequence[str]) -> list[int] | None:
    plain = [plain_label(label) for label in labels]
    are_whole = bool(plain) and all(text.isascii() and text.isdigit() for text in plain)
    return [int(text) for text in plain] if are_whole else None


def _are_sorted(names: Sequence[str], levels: Sequence[str]) -> bool:
    order = _whole_numbers(names) or pd.Index(levels).get_indexer(names).tolist()
    return order == sorted(order)
