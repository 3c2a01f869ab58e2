"""The rows over which an effect or a total is summed, with their weights and groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import DroppedRowsWarning, InputError, warn
from spplus.errors.messages import row_name
from spplus.errors.refusals import allowing
from spplus.formula.arguments import SUMMARIES, RowValues, expression_in, gather_argument
from spplus.formula.deparse import deparse
from spplus.formula.design import Predictors
from spplus.formula.syntax import Call, Name, Node, walk
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.request.meaning import Meaning
from spplus.request.suspect_values import check_codes
from spplus.results.at_hand import at_hand, columns_needed
from spplus.results.grids import GridColumns
from spplus.results.internals import Internals
from spplus.results.robust import on_complete_rows
from spplus.results.rows import Source
from spplus.tables import dates
from spplus.tables.frames import Frame
from spplus.tables.rasters.grid import Grid, is_grid

_ONCE = " To count each row once, give weights=1."
_MOST_COLUMNS = 8  # in `by`. A longer list is taken for the rows' labels.


@dataclass(frozen=True, eq=False)
class Population:
    """The rows that are summed over, with their whole offset, in groups."""

    rows: Predictors
    weights: FloatArray
    codes: IntArray
    groups: pd.Index | None  # with a level for each column of `by`
    cluster: IntArray | None = None  # of each row, if the rows were drawn by a design
    is_averaged: bool = False  # True if each group's weights were scaled to a sum of 1

    @classmethod
    def of(cls, inner: Internals, newdata: Any, weights: Any, by: Any) -> "Population":
        """Return the rows of `newdata`, or else the fitted rows, weighted and grouped by `by`.

        A row is weighted by its trials and repeats, unless `weights` takes their place.
        """
        meaning = inner.meaning
        counted_by = meaning.counted_by if weights is None else []
        if meaning.sample and newdata is not None:
            counted_by = _of_new_rows(meaning, newdata) if weights is None else []
        elif meaning.sample and weights is not None:
            _require_sampling_weights(meaning, weights)
        if is_grid(newdata):
            grid = Grid.of(newdata)
            if is_grid(weights):
                grid, weights = grid.having({"(weights)": weights}), "(weights)"
            more = [column for column in by_columns(by) if isinstance(column, str)]
            more += _columns_in(weights, grid)
            # A missing column of trials or repeats is left to `at_hand`, whose error has advice.
            more += [name for factor in counted_by for name in factor.columns if name in grid]
            columns = list(dict.fromkeys(columns_needed(inner) + more))
            newdata = GridColumns(inner.request, grid, columns).table(grid)[0]
        rows, counts = at_hand(inner, newdata, counted_by, otherwise=_ONCE)
        source = inner.source if newdata is None else Source(newdata)
        if newdata is not None and not rows.kept.any():
            raise InputError("`newdata` has no complete row.")
        if newdata is not None and (lost := np.count_nonzero(~rows.kept)):
            message = f"{lost:,} of {len(rows.kept):,} new rows have gaps, and do not count."
            warn(message, DroppedRowsWarning)
        counts = counts if weights is None else _weights(weights, source, rows, inner)
        cluster = meaning.sample.cluster if meaning.sample and newdata is None else None
        return cls(rows, counts, *_groups(by, source, rows), cluster)

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups)

    def for_means(self) -> "Population":
        """Return the population with its weights scaled to sum to 1 in each group."""
        totals = np.bincount(self.codes, self.weights)
        if not totals.all():
            where = "" if self.groups is None else f" of {self.groups[totals.argmin()]!r}"
            raise InputError(f"`weights` is zero in every row{where}, so there is no mean.")
        return replace(self, weights=self.weights / totals[self.codes], is_averaged=True)

    def distinct(self, columns: Sequence[str]) -> "Population":
        """Merge the rows that agree in these columns and in their group, adding their weights."""
        keys = [self.codes] if self.cluster is None else [self.codes, self.cluster]
        first, same = patterns(self.rows, columns, keys)
        weights = np.bincount(same, self.weights).astype(float)
        cluster = None if self.cluster is None else self.cluster[first]
        return replace(
            self,
            rows=self.rows.block(first),
            weights=weights,
            codes=self.codes[first],
            cluster=cluster,
        )

    @property
    def n_clusters(self) -> int:
        return 0 if self.cluster is None else int(self.cluster.max()) + 1


def patterns(
    rows: Predictors, columns: Sequence[str], keys: Sequence[IntArray] = ()
) -> tuple[IntArray, IntArray]:
    """Return the first row with each pattern of these columns and keys, and each row's pattern."""
    table = rows.table[list(columns)].reset_index(drop=True)
    by = [*(keys or [np.zeros(len(table), dtype=int)]), *columns]
    pattern = table.groupby(by, observed=True, dropna=False).ngroup().to_numpy()
    return np.unique(pattern, return_index=True)[1], pattern


def _of_new_rows(meaning: Meaning, newdata: Any) -> list[RowValues]:
    """Return what new rows count by. They are the population, so have no sampling weights."""
    weights = meaning.weights
    if meaning.survey and weights and not is_grid(newdata) and str(weights.text) in Frame(newdata):
        raise InputError(
            f"`newdata` has the survey's weights, `{weights.text}`. For a part of the survey, use "
            "`by` and no `newdata`, so that the error of sampling its rows is counted. To take "
            f'these rows as known, give weights="{weights.text}", or weights=1 to count each once.'
        )
    return [meaning.trials] if meaning.trials else []


def _require_sampling_weights(meaning: Meaning, weights: Any) -> None:
    """Refuse weights for a sample's rows that lose the design's, or that hide their own error."""
    if not meaning.survey:
        raise InputError(
            "The cases and controls count by the prevalence, so they take no `weights`. For a part "
            "of them use `by`, and for another population give its rows as `newdata`."
        )
    parts = _parts_of(weights) if isinstance(weights, str) else []
    if any(isinstance(part, Call) and part.function in SUMMARIES for part in parts):
        raise InputError(
            f"`{weights}` summarises the sample, and that summary's error would be left out. Leave "
            "the summary out of `weights`. For a mean, use total(mean=True)."
        )
    sampling = _parts_of(str(meaning.weights and meaning.weights.text))
    if not {part for part in sampling if isinstance(part, Name)} <= {*parts}:
        factor = weights if isinstance(weights, str | Real) else "COLUMN"
        raise InputError(
            "`weights` takes the place of the survey's weights, so it must be an expression that "
            f'holds them. For the population, give weights="({deparse(sampling[0])}) * ({factor})".'
        )


def _parts_of(text: str) -> list[Node]:
    """Return the nodes of an expression or of a column's name, with the whole first."""
    return [*walk(expression_in(text) or Name(text))]


def _columns_in(weights: Any, names: Any) -> list[str]:
    """Return the columns that a `weights` argument names, directly or in an expression."""
    if not isinstance(weights, str):
        return []
    if weights in names or (node := expression_in(weights)) is None or isinstance(node, Name):
        return [weights]
    return [part.name for part in walk(node) if isinstance(part, Name) and part.name in names]


def _weights(argument: Any, source: Source, rows: Predictors, inner: Internals) -> FloatArray:
    """Return a weight for each complete row, from a number, an expression or an array."""
    if isinstance(argument, Real):
        weights = np.full(len(rows.offset), float(argument))
    elif isinstance(argument, str):
        weights = _evaluated(argument, source, rows, inner)
    else:
        weights = on_complete_rows(argument, rows, "weights")
    if isinstance(weights, pd.Categorical) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("`weights` must be numbers, and none of them negative.")
    return weights.astype(float)


def _evaluated(text: str, source: Source, rows: Predictors, inner: Internals) -> FloatArray:
    """Evaluate an expression for the weights on the complete rows.

    Other rows are left out first, so that `w / sum(w)` adds up to 1 over the rows that count.
    """
    design, kept = inner.request.design, np.flatnonzero(rows.kept)
    if source.table is None:  # a stored fit has the columns that its model read
        columns = {}
        for table, schema in (
            (rows.table, design.recipe.schema),
            *((argument.table, argument.schema) for argument in design.arguments),
        ):
            units, zones = schema.time_units or {}, schema.time_zones or {}
            for name in set(table) & set(_columns_in(text, table)):
                columns[name] = _as_given(table[name].array, units.get(name), zones.get(name))
        for name in set(_columns_in(text, columns)) - set(columns):
            columns[name] = on_complete_rows(name, rows, "weights")
    else:
        whole, columns = Frame(source.table), {}
        for name in _columns_in(text, whole):
            values, column = source.values_of(name)[kept], whole.column(name)
            columns[name] = _as_given(values, column.time_unit, column.time_zone)
    frame = Frame(pd.DataFrame(columns, rows.index[kept]))
    evaluated = gather_argument("weights", text, frame, design.constants)
    with allowing(design.allow):
        for name, column in evaluated.table.select_dtypes(float).items():
            check_codes(rows, str(name), column.to_numpy())
    values = evaluated.values
    if (is_gap := np.isnan(values)).any():
        row = row_name(rows.index, int(kept[is_gap.argmax()]))
        raise InputError(f"`weights` is missing in {row}. Give every row a value.")
    return values


def _as_given(values: Any, unit: str | None, zone: dates.Zone) -> Any:
    """Turn a column of dates, held as numbers, back into dates. Other columns are unchanged.

    An expression could not compare the numbers with a date that is written as text.
    """
    if unit not in dates.DATE_UNITS:
        return values
    times = pd.to_datetime(np.asarray(values) * dates.SECONDS_IN[unit], unit="s")
    return (
        times if zone is None else times.tz_localize("UTC").tz_convert(dates.tzinfo(zone))
    ).array


def by_columns(by: Any) -> list[Any]:
    """Return the argument `by` as a list of columns, each a name or an array of labels.

    A frame, or a short list of names or of arrays, holds several columns.
    """
    if hasattr(by, "columns"):
        return [by[name] for name in by.columns]
    if isinstance(by, list | tuple) and len(by) <= _MOST_COLUMNS:
        are_columns = all(isinstance(column, str) or np.ndim(column) == 1 for column in by)
        return [*by] if are_columns else [by]
    return [] if by is None else [by]


def _groups(by: Any, source: Source, rows: Predictors) -> tuple[IntArray, pd.Index | None]:
    """Return each row's group number, and the groups' labels, which are None without `by`.

    With several columns, the groups are the combinations that occur, in sorted order.
    """
    columns = by_columns(by)
    if len(columns) == len(rows.kept) > 1 and all(isinstance(column, str) for column in columns):
        names = rows.table if source.table is None else Frame(source.table)
        columns = (
            columns if all(column in names for column in columns) else [by]
        )  # a label for each row
    if not columns:
        return np.zeros(len(rows.offset), dtype=int), None
    codes, levels = zip(*(_levels(column, source, rows) for column in columns), strict=True)
    if len(columns) == 1:
        return codes[0], levels[0]
    combinations, together = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    arrays = [index[positions] for index, positions in zip(levels, combinations.T, strict=True)]
    return together.ravel(), pd.MultiIndex.from_arrays(arrays)


def _levels(by: Any, source: Source, rows: Predictors) -> tuple[IntArray, pd.Index]:
    """Return each row's code in one grouping column, and that column's sorted levels."""
    values = source.values_of(by)
    codes, levels = pd.factorize(on_complete_rows(values, rows, "by"), sort=True)
    name = by if isinstance(by, str) else getattr(by, "name", None) or "by"
    index = pd.Index(np.asarray(levels), name=name)
    if isinstance(by, str) and source.table is not None:
        column = Frame(source.table).column(by)
        if column.time_unit in dates.DATE_UNITS:
            labels = dates.as_labels(levels, str(column.time_unit), column.time_zone)
            return codes, pd.Index(labels, name=name)
    is_whole = index.dtype.kind == "f" and (index % 1 == 0).all()
    return codes, index.astype(int) if is_whole else index
