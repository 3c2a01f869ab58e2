"""The period of each row, and the check for a confounder that moves between periods."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spplus.assessment.check import LEVEL, Check, p_text
from spplus.assessment.map_terms import broad_patterns, map_text
from spplus.assessment.working import WorkingModel
from spplus.errors import InputError, SpplusError
from spplus.errors.messages import named
from spplus.formula.deparse import deparse
from spplus.formula.recipe import smooth_variables
from spplus.formula.signatures import operand_names
from spplus.formula.syntax import Name, walk
from spplus.matrices.arrays import IntArray
from spplus.results.fit import internals
from spplus.results.robust import on_complete_rows
from spplus.tables.frames import Frame

_MOST_PERIODS = 8  # beyond this many, consecutive periods are pooled
_MOST_COEFFICIENTS, _ROWS_FOR_EACH = 400, 4
_NAME_OF_TIME = re.compile(
    r"(^|[\W_])(t|time|date|year|yr|period|season|quarter|month|week|day|wave|round|visit)s?($|[\W_\d])",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Period:
    """A column of times, coded as periods."""

    name: str
    codes: IntArray  # each row's period, numbered in the order of time
    is_number: bool

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


def find_period(model: WorkingModel, period_column: Any) -> Period | None:
    """Return the column of times that the user gave, or else the likeliest column, or None.

    The rules for the likeliest column are under "Panels" in docs/details.md.
    """
    inner, design, site = internals(model.fit), model.request.design, model.places.site

    def read(column: Any) -> Period:
        values = on_complete_rows(inner.source.values_of(column), design.predictors, "period")
        name = column if isinstance(column, str) else getattr(column, "name", None) or "period"
        is_number = not isinstance(values, pd.Categorical) and values.dtype != bool
        return Period(str(name), pd.factorize(values, sort=True)[0], is_number)

    if period_column is not None:
        if (period := read(period_column)).count < 2:
            raise InputError(
                "`period` has only one value. Name a column of times, or leave it out."
            )
        return period

    frame = Frame(design.predictors.table if inner.source.table is None else inner.source.table)
    nodes = [
        design.formula.response,
        *map(smooth_variables(design.formula.smooths).get, model.places.names),
    ]
    taken = {part.name for node in nodes if node for part in walk(node) if isinstance(part, Name)}
    taken |= set(model.request.meaning.location.coords)
    ranked = []
    for name in frame.names:
        is_used, is_named = name in design.predictors.table, bool(_NAME_OF_TIME.search(name))
        if name in taken or frame.is_geometry(name) or not (is_used or model.has_repeats):
            continue
        try:
            period, is_date = read(name), frame.column(name).time_unit is not None
        except SpplusError:
            continue
        # A panel has each site once in a period, and most of its sites in each.
        visits = len(pd.unique(site * period.count + period.codes))
        is_crossed = visits > max(0.9 * len(site), 0.5 * period.count * (site.max() + 1))
        is_time = is_named or is_date
        is_repeated = is_time and visits > 1.5 * (site.max() + 1)
        if period.count > 1 and (is_crossed or is_repeated or (is_time and is_used)):
            ranked.append(((not is_time, not is_crossed, not is_used, period.count), period))
    return min(ranked, key=lambda pair: pair[0])[1] if ranked else None


def moving_confounder(model: WorkingModel, name: str, period: Period | None) -> Check | None:
    """Check for a confounder whose spatial pattern changes from period to period.

    The test is whether the covariate's moving trend, a cubic in the coordinates for each period,
    has a separate effect. That effect is what biases the estimate, and a test on one degree of
    freedom finds it far more often than a test on many. Return None if there is no period, or the
    covariate is constant within each period.
    """
    x, term, spatial = model.covariate(name), named([name]), model.request.spatial_specs
    if period is None or pd.Series(x).groupby(period.codes).nunique().max() == 1:
        return None
    nodes = (node for spec in spatial for node in (*spec.variables.values(), *(spec.by or ())[1:]))
    if period.name in {column for node in nodes for column in operand_names(node)}:
        wording = f"The spatial effect changes with {named([period.name])}, as a confounder may."
        return Check("moving confounder", name, "bias", 1.0, True, wording)

    count = min(period.count, _MOST_PERIODS)
    in_period = np.eye(count)[period.codes * count // period.count]
    changes = (in_period - in_period.mean(axis=0))[:, 1:, np.newaxis]
    patterns = np.column_stack([np.ones(len(x)), broad_patterns(model, 3)])[:, np.newaxis]
    columns = (changes * patterns).reshape(len(x), -1)
    trend = model.part_in_added(columns, model.covariate_regression(name)[0])
    # A confounder that is fixed at each site would also give changes over time a separate effect,
    # so the test adjusts for the covariate's means by site.
    site_means = model.means_by(model.places.site, x[:, np.newaxis]) if model.has_repeats else None
    p_value, when = model.test_of_added(trend[:, np.newaxis], site_means), named([period.name])
    if p_value >= LEVEL:
        wording = (
            f"The test for a confounder of {term} that moves with {when} has {p_text(p_value)}."
        )
        return Check("moving confounder", name, "bias", p_value, True, wording)
    wording = (
        f"The maps of {term} and of the residuals change together with {when} ({p_text(p_value)}), "
        "and the smooth of location does not, so a confounder that moves is left in the estimate."
    )
    remedy = f"Assess it with {_space_time_terms(model, period)}."
    return Check("moving confounder", name, "bias", p_value, False, wording, remedy)


def _space_time_terms(model: WorkingModel, period: Period) -> str:
    """Return the advice "A in place of B", where A is a smooth of space and time.

    B lists the spatial smooths, and also any terms of the period alone, which would be collinear
    with a tensor product.
    """
    design, time = model.request.design, deparse(Name(period.name))
    is_smooth = period.is_number and period.count > 2
    k_time = min(period.count, _MOST_PERIODS) if is_smooth else period.count
    room = min(_MOST_COEFFICIENTS, len(period.codes) // _ROWS_FOR_EACH) // k_time
    k = max(min(room, (model.places.site.max() + 1) // 2, 60), 6)
    old = [spec.label for spec in model.request.spatial_specs]
    old += [
        label
        for label, nodes in design.formula.terms.items()
        if {name for node in nodes for name in operand_names(node)} == {period.name}
    ]
    if is_smooth:
        new = map_text(model, "te", k, time=(time, k_time))
        if k_time < period.count:
            new += f' + s(factor({time}), bs="re")'
    else:
        new = f"factor({time}) + {map_text(model, 's', k, by=f'factor({time})')}"
    return f"{new} in place of {' + '.join(old)}"
