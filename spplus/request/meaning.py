"""What a row is: its event, its offset, what its weight means, and its place on the map.

It is settled once, with the request. All that follows the fit reads it here, for new rows too.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spplus.families import Family
from spplus.families.response import WeightKind
from spplus.formula.arguments import RowValues
from spplus.formula.deparse import deparse
from spplus.formula.design import Design
from spplus.formula.parser import COMPARISONS
from spplus.formula.reading import response_parts
from spplus.formula.syntax import Call, Name, Node
from spplus.matrices.arrays import FloatArray
from spplus.request.location import Location
from spplus.tables.levels import levels_of


@dataclass(frozen=True, eq=False)
class Meaning:
    """A row counts as its trials times its repeats. A precision only sets its variance."""

    event: str | None = None  # of a binomial response, in words
    offset: RowValues | None = None  # the argument, since an offset() term is the formula's
    weights: RowValues | None = None
    kind: WeightKind = "precision"  # of the weights
    trials: RowValues | None = None  # of cbind()
    location: Location = field(default_factory=Location)
    is_settled: bool = True  # else it was stored before 0.4.0, and keeps its summary and errors

    @property
    def counted_by(self) -> list[RowValues]:
        """Their product is the number of people, or of plain rows, that a row stands for."""
        weights = None if self.kind == "precision" else self.weights
        return [own for own in (weights, self.trials) if own is not None]

    @property
    def sized_by(self) -> list[RowValues]:
        """Their product is the weight in one response's distribution: its trials or precision."""
        weights = None if self.kind == "repeats" else self.weights
        return [own for own in (weights, self.trials) if own is not None]


def settle_meaning(design: Design, family: Family, location: Location) -> Meaning:
    given = {own.name: own for own in design.arguments}
    for name, values, neutral in ("weights", design.weights, 1), ("offset", design.extra_offset, 0):
        if name not in given or given[name].text is None:
            given[name] = RowValues.of_column(name, None, values)
            if (values == neutral).all():
                del given[name]
    kind, event, trials = family.weights_are, None, None
    if kind == "trials":
        response, event = design.response, _event(design)
        trials = _trials(design) if response.ndim > 1 else None
        # Trials that all had one outcome would be a coincidence, so such a weight repeats its row.
        if trials or isinstance(response, pd.Categorical) or np.isin(response, (0, 1)).all():
            kind = "repeats"
    return Meaning(event, given.get("offset"), given.get("weights"), kind, trials, location)


def product(parts: list[RowValues], n_rows: int) -> FloatArray:
    return np.prod([np.ones(n_rows), *(own.values for own in parts)], axis=0)


def _trials(design: Design) -> RowValues:
    node, recipe = _total(*response_parts(design.formula.response)), design.recipe
    return RowValues(
        "trials",
        deparse(node),
        np.sum(design.response, axis=1),
        design.predictors.table,
        node,
        recipe.schema,
        design.constants,
        recipe.learnt,
    )


def _total(successes: Node, failures: Node) -> Node:
    """In cbind(k, n - k) it is n, so that new rows need no k."""
    while isinstance(failures, Call) and failures.function in ("(", "I"):
        failures = failures.arguments[0]
    match failures:
        case Call("-", (total, taken)) if taken == successes:
            return total
    return Call("+", (successes, failures), (None, None))


def _event(design: Design) -> str:
    node: Any = design.formula.response
    response, label = design.response, design.response_label
    if isinstance(response, pd.Categorical):
        others, event = levels_of(response)[0], levels_of(response)[-1]
        return f'{label} is "{event}", and not "{others}"'
    if response.ndim > 1:
        successes, failures = map(deparse, response_parts(node))
        return f"a trial counts in {successes}, and not in {failures}"
    if not np.isin(response, (0, 1)).all():
        return f"a trial counts towards the share {label}"
    while isinstance(node, Call) and node.function in ("(", "I"):
        node = node.arguments[0]
    if isinstance(node, Name):
        return f"{label} is {'TRUE' if design.predictors.table[node.name].dtype.kind == 'b' else 1}"
    is_test = node.function in (*COMPARISONS, "%in%", "&", "|", "!")
    return deparse(node) if is_test else f"{label} is 1"
