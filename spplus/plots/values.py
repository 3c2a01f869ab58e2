"""The numbers behind the panels of a fit, as mgcv's `plot.gam` has them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.errors.messages import listing
from spplus.formula.design import Predictors
from spplus.formula.signatures import operand_names
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.plots.domain import Domain, MapOptions
from spplus.plots.views import View
from spplus.results.covariances import Covariance
from spplus.results.fit import Fit, internals
from spplus.results.inference import critical_value
from spplus.results.intervals import CovType, Intervals
from spplus.results.robust import training_matrix
from spplus.results.solution import SmoothBlock
from spplus.smooths.term import by_multiplier

Term = tuple[pd.Series, FloatArray, FloatArray]  # by row: its variable, value and standard error


@dataclass(frozen=True, eq=False)
class Terms:
    """A fit's terms one by one, with their standard errors."""

    fit: Fit
    intervals: Intervals
    se_with_mean: bool = False

    @cached_property
    def covariance(self) -> Covariance:
        return self.intervals.covariance(internals(self.fit))

    @cached_property
    def reach(self) -> float:
        """In standard errors. Few clusters need a wider band."""
        df = self.intervals.df(internals(self.fit)) if self.intervals.is_clustered else np.inf
        return critical_value(self.intervals.level, df)

    def selected(self, select: Any) -> Sequence[SmoothBlock]:
        blocks = internals(self.fit).solution.smooths
        if select is None:
            return blocks
        chosen = []
        for given in select if isinstance(select, list | tuple) and select else [select]:
            wanted = str(given).replace(" ", "")
            found = [
                block
                for block in blocks
                if wanted in (block.label.replace(" ", ""), block.spec.label.replace(" ", ""))
            ]
            if not found:
                known = listing([block.label for block in blocks]) if blocks else "none"
                raise InputError(f"There is no smooth {given!r} to select. This fit has: {known}.")
            chosen.extend(found)
        return chosen

    def rows_of(self, block: SmoothBlock) -> IntArray:
        """Those of the data that inform a smooth."""
        return np.flatnonzero(_multiplier(block, internals(self.fit).request.design.predictors))

    def is_plain_curve(self, block: SmoothBlock) -> bool:
        """Whether the data's rows lie about it: it has one variable, and no numeric `by`."""
        return len(block.spec.variables) == 1 and not self._has_varying_by(block)

    def _has_varying_by(self, block: SmoothBlock) -> bool:
        variables = internals(self.fit).request.design.predictors.variables
        by = block.spec.by and variables[block.spec.by[0]]
        return isinstance(by, np.ndarray) and bool(np.ptp(by))

    def views(self, block: SmoothBlock, options: MapOptions, levels: int) -> list[View]:
        inner = internals(self.fit)
        is_spatial = block.spec in inner.request.spatial_specs
        domain = Domain(inner.request, block.spec, self.rows_of(block), options, is_spatial)
        # RSR's basis is projected off the covariates, so it has no value where they are unknown.
        is_projected = is_spatial and inner.model.is_projected
        return [domain.at_data()] if is_projected else domain.everywhere(levels)

    def smooth(self, block: SmoothBlock) -> Callable[[Predictors], FloatArray]:
        """Gives (rows, 2): its value and standard error, with a `by` variable at 1."""
        solution, own = internals(self.fit).solution, block.columns
        cross, of_others = self._with_other_terms(block)

        def value_and_error(rows: Predictors) -> FloatArray:
            by = _multiplier(block, rows)
            by, basis = np.where(by == 0, np.nan, by), solution.smooth_matrix(block, rows)
            variance = self.covariance.of_rows(basis, own) + 2 * (basis @ cross) + of_others
            value = basis @ solution.coefficients[own] + block.spec.offset(rows.variables)
            return np.column_stack([value / by, np.sqrt(np.maximum(variance, 0)) / np.abs(by)])

        return value_and_error

    def _with_other_terms(self, block: SmoothBlock) -> tuple[FloatArray, float]:
        """The covariance of a centred smooth's coefficients with their mean, and its variance."""
        inner, spec = internals(self.fit), block.spec
        predictors, size = inner.request.design.predictors, len(inner.solution.names)
        is_free = spec.is_random_effect or spec.takes_groups or spec.function == "ti"
        if not self.se_with_mean or is_free or self._has_varying_by(block):
            return np.zeros(size)[block.columns], 0.0
        n = len(predictors.offset)
        means = np.full(n, 1 / n) @ training_matrix(inner.solution, predictors)
        means[block.columns] = 0
        L = np.eye(size, 1 + len(means[block.columns]), -block.columns.start)
        L[:, -1] = means
        *cross, variance = self.covariance.of_combinations(L)[-1]
        return np.array(cross), variance

    def parametric(self) -> dict[str, Term]:
        """Those of one variable, by label."""
        inner = internals(self.fit)
        found: dict[str, Term] = {}
        design, names = inner.request.design, inner.solution.names
        for label, span in design.term_columns.items():
            node, *others = design.formula.terms[label]
            raw = [name for name in operand_names(node) if name in design.predictors.table]
            own = design.parametric_names[span]
            if others or len(set(raw)) != 1 or set(own) & {*inner.not_effects} or {*own} - {*names}:
                continue
            X, columns = design.predictors.parametric[:, span], [*map(names.index, own)]
            variable = design.predictors.table[raw[0]]
            if label in design.recipe.levels.in_terms and variable.nunique() <= len(own) + 1:
                variable = variable.astype("category")
            error = np.sqrt(self.covariance.of_rows(X, columns))
            found[label] = variable, X @ inner.solution.coefficients[columns], error
        return found

    def residuals(self) -> FloatArray:
        """What a partial residual adds to its term."""
        solution = internals(self.fit).solution
        weighted = solution.residuals("working") * np.sqrt(solution.working_weights)
        return np.where(solution.prior_weights > 0, weighted, np.nan)


def _multiplier(block: SmoothBlock, rows: Predictors) -> FloatArray:
    if block.spec.by is None:
        return np.ones(len(rows.offset))
    by, level = rows.variables[block.spec.by[0]], block.label.removeprefix(block.spec.label)
    return by_multiplier(by, None if isinstance(by, np.ndarray) else level)


def smooth_values(
    fit: Fit,
    label: str,
    n: int,
    *,
    level: float = 0.95,
    cov_type: CovType = "bayes",
    groups: Any = None,
    se_with_mean: bool = False,
    too_far: float = 0.1,
) -> pd.DataFrame:
    intervals = Intervals(level, cov_type, groups)
    terms = Terms(fit, intervals, checks.flag(se_with_mean, "se_with_mean"))
    block, *others = terms.selected(str(label))
    if others:
        raise InputError(f"Name one smooth: {listing(own.label for own in (block, *others))}.")
    tables = []
    options = MapOptions(too_far, checks.whole_number(n, "n", 2), spans_all_rows=True)
    for view in terms.views(block, options, 10**9):
        variables = {name: view.predictors.variables[name] for name in block.spec.variables}
        value, error = view.evaluate(terms.smooth(block))
        table = view.places.table(variables).assign(fit=value, se_fit=error)
        ends = {"conf_low": value - terms.reach * error, "conf_high": value + terms.reach * error}
        tables.append(table.assign(**ends).dropna(subset=[*variables]))
    return pd.concat(tables, ignore_index=True)
