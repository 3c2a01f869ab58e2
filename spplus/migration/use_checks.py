"""The comparison of what a call on a model gives in Python with what it gave in R."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from spplus.agreement import Agreement, compare_fits, criterion
from spplus.agreement.answers import fitted_errors
from spplus.agreement.tolerances import ESTIMATED, FIXED, FLAT, Tolerances
from spplus.errors.withholding import without_warnings
from spplus.matrices.arrays import FloatArray
from spplus.migration.names import ModelName
from spplus.migration.saved import SavedGam, by_label
from spplus.migration.script import Script, Written
from spplus.migration.verdict import comparable_numbers, is_gam, under_our_labels
from spplus.results.fit import Fit, internals
from spplus.tables.headers import make_unique
from spplus.tables.serialised import RValue


class Gap(NamedTuple):
    """The largest difference from R in one quantity, and its tolerance for each kind of fit."""

    quantity: str
    size: float
    unit: str
    tolerance: Callable[[Tolerances], float]

    def agrees(self, models: Sequence["Moved"]) -> bool:
        """Return True if the difference is within the widest tolerance of these models."""
        return self.size <= max(self.tolerance(model.tolerances) for model in models)


@dataclass(eq=False)
class Moved:
    """A model that has been fitted again in Python."""

    name: ModelName
    fit: Fit
    saved: SavedGam
    script: Script
    agreement: Agreement

    @property
    def written(self) -> Written:
        """The fit, with the text by which the script refers to it."""
        return Written(self.fit, str(self.name))

    @cached_property
    def tolerances(self) -> Tolerances:
        """The row of the crosscheck's table that suits the fit, and so every call on it."""
        row = next(row for row in (FIXED, ESTIMATED, FLAT) if row.name == self.agreement.tolerances)
        solution: Any = internals(self.fit).solution
        with without_warnings():  # a flat fit's own numbers may have passed the stricter row
            return FLAT if row is ESTIMATED and criterion.runaway_sp(solution) else row

    @cached_property
    def is_exact(self) -> bool:
        """True if the fit is R's own, so that all that follows from it must be R's too."""
        if not (self.agreement.agrees and is_gam(self.saved)):
            return False
        eta, inner = self.saved._model["linear.predictors"].items, internals(self.fit)
        errors = fitted_errors(inner.solution, inner.request.design)
        return in_errors("", inner.solution.linear_predictor.ravel("F"), eta, errors).agrees([self])

    @cached_property
    def smooths(self) -> list[str]:
        """The labels of the smooths that R has, which leave out the random effects of a gamm."""
        blocks = internals(self.fit).solution.smooths
        return [block.label for block in blocks[: len(by_label(self.saved._model))]]

    @property
    def random_effects(self) -> list[str]:
        return [block.label for block in internals(self.fit).solution.smooths[len(self.smooths) :]]

    @cached_property
    def arbitrary(self) -> set[str]:
        """The terms whose own numbers rounding decides, as the verdict on the fit has found."""
        table = self.agreement.table
        is_waived = table["quantity"].isin(["coefficients", "edf"]) & table["tolerance"].isna()
        return set(table["term"][is_waived])

    def judged(self, numbers: Mapping[str, Any]) -> list[Gap]:
        """Compare more of a crosscheck's quantities, with its tolerances and its exemptions."""
        saved = under_our_labels(comparable_numbers(self.saved, self.fit), self.script, self.fit)
        more = under_our_labels(dict(numbers), self.script, self.fit)
        saved |= {q: saved.get(q, {}) | v if isinstance(v, dict) else v for q, v in more.items()}
        table = compare_fits(self.fit, saved).table.dropna(subset="tolerance")
        table = table[table["quantity"].isin([*numbers]) & (table["unit"] != "unmatched")]
        rows = table[["quantity", "difference", "unit", "tolerance"]].to_numpy()
        return [Gap(name, size, unit, partial(_given, most)) for name, size, unit, most in rows]


def _given(tolerance: float, _: Tolerances) -> float:
    return tolerance


def values_of(value: RValue) -> FloatArray:
    """Return a vector, a matrix or an array of R's as floats, down its columns."""
    return np.asarray(value.items, dtype=float)


def _largest(ours: Any, in_r: FloatArray, units: Any) -> float:
    """Return the largest difference in these units. It is infinite if a value is in only one."""
    ours = np.asarray(ours, dtype=float).ravel("F")
    if ours.shape != in_r.shape or (np.isnan(ours) != np.isnan(in_r)).any():
        return math.inf
    units = np.maximum(np.asarray(units, dtype=float).ravel("F"), 1e-6 * abs(ours) + 1e-300)
    with np.errstate(invalid="ignore"):
        return float(np.nanmax(abs(ours - in_r) / units, initial=0))


def in_errors(quantity: str, ours: Any, in_r: FloatArray, errors: Any) -> Gap:
    size = _largest(ours, in_r, errors)
    return Gap(quantity, size, "std. errors", lambda row: row.coefficients)


def relative(quantity: str, ours: Any, in_r: FloatArray, sizes: Any = None) -> Gap:
    """Compare numbers that, like a variance, may be off by twice as much as a standard error."""
    size = _largest(ours, in_r, np.abs(ours) if sizes is None else sizes)
    return Gap(quantity, size, "relative", lambda row: 2 * row.coefficients)


def absolute(
    quantity: str, ours: Any, in_r: FloatArray, like: str, times: float = 1, n: int = 0
) -> Gap:
    """Compare numbers whose tolerance is some `times` that of a crosscheck's quantity on n rows."""
    size = _largest(ours, in_r, 1.0)
    return Gap(quantity, size, "absolute", lambda row: times * row.by_quantity(n)[like][1])


def of_summary(model: Moved, numbers: RValue) -> Iterator[Gap]:
    """Compare the tables of a summary, and the shares that the model explains."""
    names = {"coefficients": "coefficients", "errors": "standard errors", "p_values": "p-values"}
    terms, labels = numbers["coefficients"].names, make_unique([*numbers["smooths"].items])
    found = {
        quantity: dict(zip(terms, values_of(numbers[name]), strict=True))
        for name, quantity in names.items()
    }
    for name, quantity in {"edf": "edf", "smooth_p_values": "smooth p-values"}.items():
        found[quantity] = dict(zip(labels, values_of(numbers[name]), strict=True))
    yield from model.judged(found)
    shares = {"explained": model.fit.deviance_explained, "r_squared": model.fit.r_squared}
    for name, share in shares.items():
        if numbers[name] and not model.random_effects:
            yield relative("share explained", share, values_of(numbers[name]), 1.0)


def of_smooths(model: Moved, numbers: RValue) -> Iterator[Gap]:
    """Compare the smooths that a figure draws, in the first of the fitted rows."""
    inner = internals(model.fit)
    solution = inner.solution
    for block, in_r in zip(solution.smooths, numbers["smooths"].items, strict=False):
        if block.label not in model.arbitrary:
            rows = inner.request.design.predictors.take(np.arange(len(in_r.items)))
            X = solution.smooth_matrix(block, rows)
            variances = solution.posterior.scale * solution.posterior.quadratic_forms(
                X, block.columns
            )
            # A smooth that has shrunk to nothing has no error of its own to be measured in.
            errors = np.sqrt(variances + inner.solution.posterior.variances([0]))
            ours = X @ solution.coefficients[block.columns]
            yield in_errors("smooths", ours, values_of(in_r), errors)
