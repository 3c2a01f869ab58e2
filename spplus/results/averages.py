"""Sums of predictions over rows, each with its gradient in the coefficients.

Every effect, total and curve is a function of these, so the delta method is written once.
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.errors import DroppedRowsWarning, InputError, warn
from spplus.errors.limits import require_memory
from spplus.families import Family
from spplus.families.latent import Expected, Latent
from spplus.formula.design import Predictors
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix, NearlySparse
from spplus.matrices.threads import one_blas_thread, reduce_blocks
from spplus.request.model_table import FIRST_STAGE
from spplus.results import prediction
from spplus.results.changes import AS_OBSERVED, Exposure, Setting
from spplus.results.grids import cells_of, is_grid
from spplus.results.internals import Internals
from spplus.results.robust import on_complete_rows
from spplus.results.rows import Source
from spplus.tables import dates
from spplus.tables.frames import Frame

_Part = tuple[float, Matrix, Any]  # a sign, some columns of the model matrix, and their positions


@dataclass(frozen=True, eq=False)
class Linearised:
    """Values of any shape, and their gradients along one more axis."""

    value: FloatArray
    gradient: FloatArray

    def __add__(self, other: "Linearised") -> "Linearised":
        return Linearised(self.value + other.value, self.gradient + other.gradient)

    def __sub__(self, other: "Linearised") -> "Linearised":
        return Linearised(self.value - other.value, self.gradient - other.gradient)

    def __truediv__(self, other: "Linearised") -> "Linearised":
        ratio = self.value / other.value
        gradient = self.gradient - ratio[..., np.newaxis] * other.gradient
        return Linearised(ratio, gradient / other.value[..., np.newaxis])

    def __getitem__(self, key: Any) -> "Linearised":
        return Linearised(self.value[key], self.gradient[key])

    def log(self) -> "Linearised":
        return Linearised(np.log(self.value), self.gradient / self.value[..., np.newaxis])


@dataclass(frozen=True, eq=False)
class Population:
    """The rows that are summed over, in groups."""

    rows: Predictors
    extra_offset: FloatArray  # the `offset=` argument, which only the fit's own rows have
    weights: FloatArray
    codes: IntArray
    groups: pd.Index | None

    @classmethod
    def of(cls, inner: Internals, newdata: Any, weights: Any, by: Any) -> "Population":
        design, source, location_only = (
            inner.request.design,
            inner.source,
            inner.model is FIRST_STAGE,
        )
        if is_grid(newdata):
            if is_grid(weights):
                newdata, weights = newdata.assign({"(weights)": weights}), "(weights)"
            more = [name for name in (weights, by) if isinstance(name, str)]
            columns = inner.inputs(location_only=location_only)[1]
            newdata = cells_of(newdata, list(dict.fromkeys(columns + more)), design)[0]
        if newdata is None:
            rows, extra_offset = design.predictors, design.extra_offset
        else:
            rows, source = inner.new_rows(newdata, location_only=location_only), Source(newdata)
            extra_offset = np.zeros(len(rows.offset))
            if not rows.kept.any():
                raise InputError("`newdata` has no complete row.")
            if lost := np.count_nonzero(~rows.kept):
                message = f"{lost:,} of {len(rows.kept):,} new rows have gaps, and do not count."
                warn(message, DroppedRowsWarning)
        return cls(rows, extra_offset, _weights(weights, source, rows), *_groups(by, source, rows))

    @property
    def n_groups(self) -> int:
        return 1 if self.groups is None else len(self.groups)

    def for_means(self) -> "Population":
        totals = np.bincount(self.codes, self.weights)
        if not totals.all():
            where = "" if self.groups is None else f" of {self.groups[totals.argmin()]!r}"
            raise InputError(f"`weights` is zero in every row{where}, so there is no mean.")
        return replace(self, weights=self.weights / totals[self.codes])

    def distinct(self, columns: Sequence[str]) -> "Population":
        """One row for all that agree in these columns and in their group."""
        table = self.rows.table[list(columns)].reset_index(drop=True)
        same = table.groupby([self.codes, *columns], observed=True).ngroup()
        first = np.unique(same, return_index=True)[1]
        weights, offset = np.bincount(same, self.weights).astype(float), self.extra_offset[first]
        return Population(self.rows.block(first), offset, weights, self.codes[first], self.groups)


def sums(
    inner: Internals,
    population: Population,
    exposure: Exposure | None = None,
    settings: Sequence[Setting] = (AS_OBSERVED,),
    *,
    on_link: bool = False,
) -> Linearised:
    """Σ weight × mean response, by setting and group. gSEM's gradient runs on to its response's.

    Ordered classes are a third axis. A `Latent` family's gradient runs on to its own parameters.
    `on_link` gives in its place what each setting adds to the linear predictor.
    """
    solution, family = inner.solution, inner.family
    stages = [own for own in (solution, solution.response_solution) if own is not None]
    beta = np.concatenate([own.coefficients for own in stages])
    n_classes, n_own = _outcomes(family, np.empty(0), on_link).in_parameters.shape[1:]
    shape = len(settings), population.n_groups, n_classes, len(beta) + n_own
    require_memory(64 * np.prod(shape, dtype=float), f"A result for {shape[1]:,} groups")
    if exposure is not None:
        exposure.warn_if_far(population.rows, list(settings))
        if on_link:  # only the terms that it reaches count
            is_own = any(setting.is_added for setting in settings)
            population = population.distinct(exposure.partners + [exposure.name] * is_own)
    blocks = prediction.blocks(solution, population.rows)

    def of_block(number: int) -> Linearised:
        chosen = blocks[number]
        rows, codes = population.rows.block(chosen), population.codes[chosen]
        value, gradient, parts = np.zeros(shape[:3]), np.zeros(shape), list[_Part]()
        eta = np.zeros(len(chosen))
        if not on_link:
            spans = slice(p := len(solution.names)), slice(p, len(beta))
            parts = [
                (1, own.model_matrix(rows), at) for own, at in zip(stages, spans, strict=False)
            ]
            eta = _times(parts, beta)
            eta += (rows.offset + population.extra_offset[chosen]) * (
                inner.model is not FIRST_STAGE
            )
        for j, setting in enumerate(settings):
            own_eta, added = eta, []
            if exposure is not None and setting is not AS_OBSERVED:
                changed = exposure.changed(rows, setting)
                added = list(_differences(inner, exposure, rows, changed))
                own_eta = eta + _times(added, beta) + changed.offset - rows.offset
            mean, slope, direct = _outcomes(family, own_eta, on_link)
            weights = population.weights[chosen]
            for k in range(n_classes):
                value[j, :, k] = np.bincount(codes, weights * mean[:, k], shape[1])
                entries = weights * slope[:, k], (codes, np.arange(len(codes)))
                by_group = NearlySparse.of(sparse.csr_array(entries, (shape[1], len(codes))))
                for sign, X, at in (*parts, *added):
                    gradient[j, :, k][:, at] += sign * np.asarray(by_group @ X)
                for place, own in enumerate(direct[:, k].T, len(beta)):
                    gradient[j, :, k, place] = np.bincount(codes, weights * own, shape[1])
        return Linearised(value, gradient)

    with one_blas_thread():
        total = reduce_blocks(of_block, operator.add, len(blocks))
    return total if n_classes > 1 else total[:, :, 0]


def _outcomes(family: Family, eta: FloatArray, on_link: bool) -> Expected:
    """By row and class, where a response with no classes has one."""
    none = np.empty((len(eta), 0))
    if on_link:
        found = Expected(eta, np.ones_like(eta), none)
    elif isinstance(family, Latent):
        found = family.expected(eta)
    else:
        found = Expected(family.link.mean(eta), family.link.slope(eta), none)
    return found if found.value.ndim > 1 else Expected(*(own[:, np.newaxis] for own in found))


def _differences(
    inner: Internals, exposure: Exposure, rows: Predictors, changed: Predictors
) -> Iterator[_Part]:
    """Of the model matrix. A raw column and its residual move alike, since the trend is held."""
    solution, raw = inner.solution, inner.request.design.parametric_names
    own = [raw.index(name) for name in exposure.parametric]
    positions = [solution.names.index(name) for name in exposure.parametric]
    yield 1, changed.parametric[:, own] - rows.parametric[:, own], positions
    for block in exposure.smooths:
        yield 1, solution.smooth_matrix(block, changed), block.columns
        yield -1, solution.smooth_matrix(block, rows), block.columns


def _times(parts: Sequence[_Part], beta: FloatArray) -> Any:
    return reduce(operator.add, (sign * (X @ beta[at]) for sign, X, at in parts))


def _weights(given: Any, source: Source, rows: Predictors) -> FloatArray:
    if given is None or isinstance(given, Real):
        weights = np.full(len(rows.offset), 1.0 if given is None else float(given))
    else:
        weights = on_complete_rows(source.values_of(given), rows, "weights")
    if isinstance(weights, pd.Categorical) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("`weights` must be numbers, and none of them negative.")
    return weights.astype(float)


def _groups(by: Any, source: Source, rows: Predictors) -> tuple[IntArray, pd.Index | None]:
    if by is None:
        return np.zeros(len(rows.offset), dtype=int), None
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
