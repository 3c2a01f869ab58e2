"""A change to a column of the data: the terms that it affects, and the values that are tried."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError, checks
from spplus.errors.messages import listing, named, suggestion
from spplus.errors.withholding import gathered
from spplus.formula.deparse import deparse
from spplus.formula.design import Predictors
from spplus.formula.evaluator import FACTOR_FUNCTIONS
from spplus.formula.recipe import smooth_variables
from spplus.formula.signatures import operand_names, walk_operands
from spplus.formula.syntax import Call, Node
from spplus.request.model_table import FIRST_STAGE
from spplus.results.at_hand import at_hand
from spplus.results.internals import Internals
from spplus.results.quantiles import QUARTILES, quantiles, standard_deviation
from spplus.results.solution import SmoothBlock
from spplus.smooths import warn_if_far
from spplus.tables.frames import Frame
from spplus.tables.levels import level_label


@dataclass(frozen=True)
class Setting:
    """A value that a column takes in every row, or with `is_added` an amount added to each row."""

    value: Any
    is_added: bool = False


AS_OBSERVED = Setting(0.0, is_added=True)


class Exposure:
    """A column of the data whose effect is wanted, with the terms of the model that use it.

    The spatial effect and the first stages' trends are not among those terms, so they stay as
    fitted. `partners` lists the other columns that the terms use.
    """

    def __init__(self, inner: Internals, name: Any) -> None:
        self.name, self._design, self._offset = name, inner.request.design, inner.meaning.offset
        formula, request, model = self._design.formula, inner.request, inner.model
        if model is FIRST_STAGE:
            raise InputError("A first stage has no effects. Ask the fit that it belongs to.")
        held = request.spatial_specs if model.needs_location else ()
        blocks = [block for block in inner.solution.smooths if block.spec.trend_of is None]
        reads: dict[Any, list[Node]] = {
            label: list(nodes) for label, nodes in formula.terms.items()
        }
        reads |= {b: [*smooth_variables([b.spec]).values()] for b in blocks if b.spec not in held}
        offsets = [*formula.offsets, *([self._offset.node] if self._offset else [])]
        reads |= {number: [node] for number, node in enumerate(offsets)}
        columns = {
            key: {n for node in nodes for n in operand_names(node)} for key, nodes in reads.items()
        }
        matrices = {X.name: X.columns for spec in formula.smooths for X in spec.matrices}
        # The raw columns that change, which for a matrix are all its columns at once.
        self.columns = list(matrices.get(name, [name])) if isinstance(name, str) else []
        if any(name in operand_names(node) for node in smooth_variables(held).values()):
            raise InputError(
                f"`{name}` is part of the effect of location, which stays as fitted in the "
                f"{model.label} model. spatial_effect() gives the effect of location, and gam() "
                "lets it change."
            )
        reached = [key for key in reads if columns[key].intersection(self.columns)]
        if not reached:
            known = [*matrices, *sorted(set().union(*columns.values()))]
            raise InputError(
                f"No term of the model uses a column {name!r}.{suggestion(str(name), known)} Name "
                f"it as the data do, as 'x' for log(x). The terms use {listing(known) or 'none'}."
            )
        self.smooths = [key for key in reached if isinstance(key, SmoothBlock)]
        spans = (self._design.term_columns[key] for key in reached if isinstance(key, str))
        self.parametric = [
            column for span in spans for column in self._design.parametric_names[span]
        ]
        # The positions of those columns among the formula's, and among the coefficients.
        self.positions = [
            pd.Index(names).get_indexer(self.parametric)
            for names in (self._design.parametric_names, inner.solution.names)
        ]
        self.partners = sorted(set().union(*(columns[key] for key in reached)) - {*self.columns})
        self._nodes = [node for key in reached for node in reads[key]]
        table = at_hand(inner, None).rows.table
        self.observed = pd.concat([table[column] for column in self.columns]).rename(name)
        self._counts = np.tile(inner.counts, len(self.columns))
        untreated = [column for column in self.parametric if column not in request.treated]
        if model.regresses_response and (untreated := untreated + [b.label for b in self.smooths]):
            raise InputError(
                f"gSEM gives no effect of `{name}`, since {named(untreated)} is not treated: the "
                "response has lost the pattern that it would explain. Use augmented()."
            )

    @property
    def levels(self) -> list[Any] | None:
        """The column's levels with the reference first, or None if it is used as a number.

        A numeric column has levels if a term makes it a factor, or takes its values for areas.
        """
        parts = (part for node in self._nodes for part in walk_operands(node))
        calls = (p for p in parts if isinstance(p, Call) and p.function in FACTOR_FUNCTIONS)
        is_made_factor = any(
            getattr(call.arguments[0], "name", None) == self.name for call in calls
        )
        takes_areas = any(
            block.spec.takes_areas and self.name in block.spec.variables for block in self.smooths
        )
        if self.observed.dtype.kind == "f" and not is_made_factor and not takes_areas:
            return None
        values = self.observed.dropna().drop_duplicates().sort_values().tolist()
        labels = [level_label(value) for value in values]
        orders = (
            term_levels
            for label, (term_levels, _) in self._design.recipe.levels.in_terms.items()
            if self._uses_column(label)
        )
        order = next((candidate for candidate in orders if set(candidate) == set(labels)), labels)
        return [*map(dict(zip(labels, values, strict=True)).get, order)]

    @property
    def two_values(self) -> list[float] | None:
        """The two values of a numeric column that has only two, 1 apart, or else None.

        In a column of 0 and 1, for example, adding 1 would take some rows to a third value.
        """
        if self.observed.dtype.kind != "f":
            return None
        ends = [float(self.observed.min()), float(self.observed.max())]
        return ends if ends[1] - ends[0] == 1 and self.observed.dropna().isin(ends).all() else None

    def contrasts(self, change: Any) -> tuple[Setting, dict[Any, Setting], str]:
        """Return the baseline setting, the alternatives by label, and the `change` in words."""
        if pd.api.types.is_list_like(change):
            if len(pair := list(change)) != 2:
                raise InputError(f"As a pair, `change` must be (from, to), not {change!r:.40}.")
            words = f"from {_shown(pair[0])} to {_shown(pair[1])}"
            return Setting(pair[0]), {self.name: Setting(pair[1])}, words
        if (levels := self.levels) is not None:
            if change is not None:
                raise InputError(
                    f"`{self.name}` is a factor, so `change` must be two of its levels, as in "
                    f"{tuple(levels[:2])!r}. Leave it out for each level against the first."
                )
            others = {_as_label(level): Setting(level) for level in levels[1:]}
            return Setting(levels[0]), others, f"against {_shown(levels[0])}"
        if isinstance(change, str):
            if checks.choice(change, "change", ("iqr", "sd")) == "iqr":
                return self.contrasts(self.quartiles())
            change = standard_deviation(self.observed, self._counts)
        step = checks.number(1 if change is None else change, "change")
        if ends := self.two_values:
            if abs(step) != 1:
                raise InputError(
                    f"`{self.name}` is only {ends[0]:g} or {ends[1]:g}, so nothing can be added to "
                    "every row. Leave `change` out to go from one to the other, or give a pair, "
                    f"as in ({ends[0]:g}, {ends[0] + abs(step):.4g})."
                )
            return self.contrasts(ends[:: int(step)])
        return AS_OBSERVED, {self.name: Setting(step, is_added=True)}, f"by {step:+.4g}"

    def quartiles(self) -> tuple[float, float]:
        low, high = quantiles(self.observed, self._counts, QUARTILES)
        if low == high:
            raise InputError(
                f"Both quartiles of `{self.name}` are {low:g}. Give `change` as a pair (from, to)."
            )
        return low, high

    def median(self) -> float:
        return float(quantiles(self.observed, self._counts, 0.5))

    def columns_that_count(self, settings: Sequence[Setting]) -> list[str]:
        """Return the columns on which a row's change between these settings depends."""
        return [*self.partners, *(self.columns if any(s.is_added for s in settings) else ())]

    def changed(self, rows: Predictors, settings: Sequence[Setting]) -> Predictors:
        """Return the rows with the column at one setting after another, and their terms evaluated.

        Either all the settings are added or none is. The offset of `rows` must include the
        `offset=` argument, as the result's offset does.
        """
        n, values = len(rows.table), pd.Series([setting.value for setting in settings])
        table = rows.table.iloc[np.tile(np.arange(n), len(settings))].reset_index(drop=True)
        values = values.repeat(n).reset_index(drop=True)
        is_added = settings[0].is_added
        table = table.assign(**{c: table[c] + values if is_added else values for c in self.columns})
        with gathered():  # the unchanged rows already gave any warning about new levels
            new = self._design.evaluate(table)
        offset = self._offset and self._offset.on(Frame(table))
        if (is_lost := ~new.kept | (np.isnan(offset.values) if offset else False)).any():
            value = settings[int(is_lost.argmax()) // n].value
            raise InputError(
                f"`{self.name}` cannot be set to {value!r:.40}, "
                "which leaves a term of some rows with a missing value."
            )
        return new.with_offset(offset) if offset else new

    def warn_if_far(self, rows: Predictors, settings: list[Setting]) -> None:
        """Warn if a setting takes a smooth of the column far beyond the fitted data.

        Only the rows with the column's least and greatest values are tried.
        """
        if self.smooths and self.observed.dtype.kind == "f":
            values = rows.table[self.columns[0]].to_numpy()
            ends = rows.take(np.array([np.nanargmin(values), np.nanargmax(values)]))
            runs = filter(None, (settings[:1], settings[1:]))
            tables = [self.changed(ends, run).table for run in runs]
            with gathered():
                new = self._design.evaluate(pd.concat(tables, ignore_index=True))
            warn_if_far(self.smooths[0].spec, self._design.predictors.variables, new.variables)

    def _uses_column(self, label: str) -> bool:
        """Return True if `label` is a variable of the formula that is made from this column."""
        return any(
            deparse(node) == label and self.name in operand_names(node) for node in self._nodes
        )


def _as_label(value: Any) -> Any:
    """Return a whole float as an int, and any other value unchanged."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _shown(value: Any) -> str:
    """Return a covariate's value or level as text, for a phrase such as "from 1.2 to 3.4"."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return f"{value:.{4 if abs(float(value)) < 1000 else 7}g}" if is_number else str(value)
