"""A smooth as it enters a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.formula.design import Variable
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import scaled_rows
from spplus.matrices.tiled import BasisMatrix
from spplus.smooths.sites import BasisFunction, Levels, as_numbers, as_points, distinct_rows
from spplus.smooths.sparse_terms import SparseForm
from spplus.smooths.summation import Summation

_WORTH_SEARCHING = 256  # with this many rows or more, it pays to look for repeated points


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothFunction:
    """All that is needed to evaluate a smooth's basis on new rows.

    A saved result keeps only this part of a smooth.
    """

    spec: SmoothSpec
    label: str
    function: BasisFunction
    width: int  # the number of columns
    levels: Mapping[str, Levels]  # by variable: None if numeric, and all the areas for an MRF
    by_level: str | None = None

    def matrix(self, variables: Mapping[str, Variable]) -> FloatArray:
        """Return the (m, k) basis matrix at new values of the variables.

        A new level of a random effect gets a row of zeros, and an unknown area is refused.
        """
        if summation := Summation.of(self.spec, variables):
            return summation.of_rows(self.function(as_points(summation.variables, self.levels)))
        points = as_points(variables, self.levels)
        is_new = np.zeros(len(points), dtype=bool)
        for (name, levels), positions in zip(self.levels.items(), points.T, strict=True):
            # The design has refused new levels of every factor but areas and random effects.
            if levels is not None and not self.spec.traits[name].takes_areas:
                is_new |= positions < 0
                positions[is_new] = 0
            elif levels is not None and np.any(positions < 0):
                unknown = dict.fromkeys(np.asarray(variables[name])[positions < 0])
                raise InputError(
                    f"{self.label} has no effect for these areas of `{name}`: {listing(unknown)}. "
                    "An area must be in the neighbour list or penalty of the fit, and linked to "
                    "one with data."
                )
        factors = 1.0 * ~is_new
        if self.spec.by is not None:
            factors *= by_multiplier(variables[self.spec.by[0]], self.by_level)
        if self.by_level is None or factors.all():
            basis = self._at_distinct(points)
            return basis if (factors == 1).all() else scaled_rows(basis, factors, in_place=True)
        basis, used = np.zeros((len(points), self.width)), np.flatnonzero(factors)
        if len(used):  # the other levels' rows are zero, and need no kernel
            basis[used] = self._at_distinct(points[used])
        return basis

    def _at_distinct(self, points: FloatArray) -> FloatArray:
        """Return the basis at the points, computing each distinct point once if many repeat."""
        if len(points) >= _WORTH_SEARCHING:
            first, of_row = distinct_rows(points)
            if 2 * len(first) <= len(points):
                return self.function(points[first])[of_row]
        return self.function(points)


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(SmoothFunction):
    """A centred basis with its penalties. A factor `by` gives a separate smooth for each level.

    `columns` and `matrix` always give all k columns. A smooth that nests with another uses only its
    `kept_columns`, and its penalties apply to those columns.
    """

    columns: BasisMatrix  # (n, k) at the training rows; an array is in C order
    kept_columns: IntArray
    penalties: tuple[FloatArray, ...]  # on mgcv's scale; none with fx=TRUE
    penalty_ranks: tuple[int, ...]
    sp: tuple[float, ...]  # the term's `sp=` for each penalty; negative if it is to be estimated
    null_space_dimension: int  # mgcv's null.space.dim
    is_random_effect: bool
    # With equal eigenvalues, rounding rotates mgcv's columns, which moves the scale of its sp.
    has_ties: bool = False
    before_nesting: "Smooth | None" = None
    has_tied_columns: bool = False  # rounding decided which columns were dropped for nesting
    has_arbitrary_axes: bool = False  # rounding decides part of mgcv's penalty
    penalty_names: tuple[str, ...] = ()  # only where mgcv names the penalties, as in t2()
    penalty_scales: tuple[float, ...] = ()  # what each penalty was divided by: mgcv's S.scale
    # The sparse solver uses this form. If it is set, the columns and penalty are `NearlySparse`.
    sparse_form: SparseForm | None = None

    @property
    def unconstrained(self) -> "Smooth":
        """The smooth before any columns were dropped for nesting. Both share `columns`."""
        return self.before_nesting or self

    @property
    def has_many_levels(self) -> bool:
        """True if the smooth has too many levels for its columns to be held as a dense array."""
        return self.sparse_form is not None

    def on_rows(self, rows: IntArray) -> "Smooth":
        """Return the smooth with the same basis and penalties, on only these training rows."""
        columns, form, before = self.columns[rows], self.sparse_form, self.before_nesting
        form = form and replace(form, columns=form.columns[rows])
        before = before and replace(before, columns=columns, sparse_form=form)
        return replace(self, columns=columns, sparse_form=form, before_nesting=before)


def by_multiplier(by: Variable, level: str | None) -> FloatArray:
    """Return the values of a numeric `by` variable, or the indicator of one level of a factor."""
    return as_numbers(by, None) if level is None else as_numbers(by, (level,)) + 1
