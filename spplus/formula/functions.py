"""The formula functions that learn something from the training rows, or work on factors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import FormulaError, InputError
from spplus.errors.limits import MAX_POLYNOMIAL_DEGREE, require_memory
from spplus.errors.messages import listing
from spplus.formula.contrasts import OrthogonalPolynomials
from spplus.formula.options import as_vector
from spplus.matrices.arrays import BoolArray, FloatArray
from spplus.tables.levels import (
    LARGEST_EXACT,
    as_factor,
    level_label,
    levels_of,
    make_factor,
    used_levels,
    with_contrasts,
    with_known_levels,
    with_levels,
)


@dataclass(frozen=True)
class Scaling:
    """The centre and spread that `scale(x, center, scale)` takes from the training rows."""

    centre: float
    spread: float

    @classmethod
    def learn(cls, label: str, x: FloatArray, center: Any = True, scale: Any = True) -> "Scaling":
        if not all(isinstance(v, bool | float) and math.isfinite(v) for v in (center, scale)):
            raise FormulaError(f"In `{label}`, center and scale must be TRUE, FALSE or a number.")
        centre = float(x.mean() if center is True else center)
        spread = 1.0 if scale is False else scale
        if scale is True:
            is_constant = center is True and x.min() == x.max()
            spread = 0 if is_constant else np.linalg.norm(x - centre) / max(len(x) - 1, 1) ** 0.5
        if spread == 0:
            raise InputError(f"`{label}` divides by zero: the variable is constant. Remove it.")
        return cls(centre, float(spread))

    def apply(self, x: FloatArray) -> FloatArray:
        return (x - self.centre) / self.spread


@dataclass(frozen=True)
class Polynomial:
    """The polynomials that `poly(x, degree, raw)` fixes on the training rows."""

    degree: int
    orthogonal: OrthogonalPolynomials | None

    @classmethod
    def learn(cls, label: str, x: FloatArray, degree: Any = 1.0, raw: Any = False) -> "Polynomial":
        if not isinstance(degree, float) or degree not in range(1, MAX_POLYNOMIAL_DEGREE + 1):
            raise FormulaError(
                f"The degree of `{label}` must be a whole number from 1 to {MAX_POLYNOMIAL_DEGREE}."
            )
        require_memory(8 * len(x) * (degree + 1), f"`{label}`")
        if _flag(label, "raw", raw):
            return cls(int(degree), None)
        distinct = len(pd.unique(x))
        if degree >= distinct:
            raise InputError(
                f"The degree of `{label}` must be below the number of distinct values, {distinct}."
            )
        return cls(int(degree), OrthogonalPolynomials.over(x, int(degree)))

    def apply(self, x: FloatArray) -> FloatArray:
        if self.orthogonal is None:
            return x[:, None] ** np.arange(1, self.degree + 1)
        return self.orthogonal.at(x)


@dataclass(frozen=True)
class Factoring:
    """The levels and labels that `factor(x, levels, labels, ordered)` fixes when fitted."""

    label: str
    levels: list[str]
    labels: list[str]
    ordered: bool
    others_are_gaps: bool  # True if the user listed the levels, so other values become missing

    @classmethod
    def learn(
        cls, label: str, x: Any, levels: Any = None, labels: Any = None, ordered: Any = None
    ) -> "Factoring":
        factor = as_factor(x)
        level_names = used_levels(factor) if levels is None else _labels(label, levels)
        if len(set(level_names)) < len(level_names):
            raise FormulaError(f"`{label}` lists a level twice.")
        new_names = level_names if labels is None else _labels(label, labels)
        if len(new_names) == 1 and len(level_names) > 1:
            new_names = [f"{new_names[0]}{place + 1}" for place in range(len(level_names))]
        if len(new_names) != len(level_names):
            raise FormulaError(
                f"`{label}` has {len(new_names)} labels for {len(level_names)} levels: "
                f"{listing(level_names)}."
            )
        is_ordered = factor.ordered if ordered is None else _flag(label, "ordered", ordered)
        return cls(label, level_names, new_names, bool(is_ordered), levels is not None)

    def apply(self, x: Any) -> pd.Categorical:
        factor = as_factor(x)
        if self.others_are_gaps:
            factor = make_factor(factor.codes, levels_of(factor), self.levels)
        elif self.labels == self.levels:
            return with_contrasts(with_levels(factor, self.levels, self.ordered), None)
        else:
            factor = with_known_levels(factor, self.levels, self.ordered, self.label)
        return make_factor(factor.codes, self.labels, ordered=self.ordered)


def relevel(label: str, x: Any, ref: Any = None) -> pd.Categorical:
    """Return the factor with its reference level first. A number is a position, as in R."""
    if not isinstance(x, pd.Categorical) or x.ordered:
        raise FormulaError(
            f"`{label}` needs an unordered factor. Use factor(x, ordered=FALSE) inside it."
        )
    levels = levels_of(x)
    if isinstance(ref, float) and ref in range(1, len(levels) + 1):
        ref = levels[int(ref) - 1]
    if not isinstance(ref, str) or ref not in levels:
        raise FormulaError(f"In `{label}`, ref must be one of the levels: {listing(levels)}.")
    return make_factor(x.codes, levels, [ref, *levels])


def is_in(label: str, x: Any, gaps: BoolArray | None, table: Any) -> BoolArray:
    """Return `x %in% table` for each row. As in R, a missing value matches an NA in the table."""
    items = as_vector(table)
    if isinstance(x, pd.Categorical) or not all(isinstance(item, float | bool) for item in items):
        is_member = np.asarray(as_factor(x).isin(_labels(label, table)))
    else:
        is_member = np.isin(x, items)
    return is_member if gaps is None else np.where(gaps, None in items, is_member)


def _flag(label: str, name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise FormulaError(f"In `{label}`, {name} must be TRUE or FALSE.")
    return value


def _labels(label: str, value: Any) -> list[str]:
    """Return the values of a vector option, such as `levels=`, as labels, without any NA."""
    items = [item for item in as_vector(value) if item is not None]
    if not all(isinstance(item, str | float | bool) for item in items):
        raise FormulaError(f'`{label}` needs its values as a vector, such as c("a", "b").')
    return [constant_label(label, item) for item in items]


def constant_label(label: str, value: Any) -> str:
    """Return a formula's constant as a level's label, and refuse a number that a float rounds."""
    if isinstance(value, float) and LARGEST_EXACT < abs(value) < math.inf:
        raise FormulaError(
            f"`{label}` has a number of over 16 digits, which is rounded. Put it in quotes."
        )
    return level_label(value)
