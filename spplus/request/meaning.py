"""What a row stands for: its event, its offset, what its weight means, and its place on the map.

This is settled once, with the request. Everything after the fit reads it here, for new rows too.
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
from spplus.request.samples import Sample
from spplus.tables.levels import levels_of


@dataclass(frozen=True, eq=False)
class Meaning:
    """The meaning of a row: its binomial event, offset, weights, trials and location.

    A row counts as its trials times its repeats. A precision weight only sets the row's variance.
    """

    event: str | None = None  # the event of a binomial response, in words
    offset: RowValues | None = None  # the `offset=` argument, without any offset() term
    weights: RowValues | None = None
    kind: WeightKind = "precision"  # what the weights mean
    trials: RowValues | None = None  # the number of trials of a cbind() response
    location: Location = field(default_factory=Location)
    # False for a fit stored before 0.4.0, which keeps its old summary and standard errors.
    is_settled: bool = True
    sample: Sample | None = None  # how the rows were drawn, if not as a simple sample

    @property
    def survey(self) -> Sample | None:
        """The sample, if it is a survey."""
        return self.sample if self.sample and self.sample.is_survey else None

    @property
    def counted_by(self) -> list[RowValues]:
        """The weights and trials whose product is how many people or plain rows a row counts as."""
        weights = None if self.kind == "precision" else self.weights
        return [part for part in (weights, self.trials) if part is not None]

    @property
    def sized_by(self) -> list[RowValues]:
        """The weights and trials whose product is a single response's trials or precision."""
        weights = None if self.kind in ("repeats", "sampling") else self.weights
        return [part for part in (weights, self.trials) if part is not None]


def settle_meaning(design: Design, family: Family, location: Location) -> Meaning:
    """Work out what the rows stand for, from the design's response and weights and the family."""
    arguments = {argument.name: argument for argument in design.arguments}
    for name, values, neutral in ("weights", design.weights, 1), ("offset", design.extra_offset, 0):
        if name not in arguments or arguments[name].text is None:
            arguments[name] = RowValues.of_column(name, None, values)
            if (values == neutral).all():
                del arguments[name]
    kind, event, trials = family.weights_are, None, None
    if kind == "trials":
        response, event = design.response, _event(design)
        trials = _trials(design) if response.ndim > 1 else None
        # Trials that all had one outcome would be a coincidence, so such a weight repeats its row.
        if trials or isinstance(response, pd.Categorical) or np.isin(response, (0, 1)).all():
            kind = "repeats"
    return Meaning(event, arguments.get("offset"), arguments.get("weights"), kind, trials, location)


def product(parts: list[RowValues], n_rows: int) -> FloatArray:
    """Return the product of these weights and trials in each row, or ones if there are none."""
    return np.prod([np.ones(n_rows), *(part.values for part in parts)], axis=0)


def _trials(design: Design) -> RowValues:
    """Return each row's number of trials, for a cbind() response."""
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
    """Return the expression for the number of trials, which is successes plus failures.

    For cbind(k, n - k) it is just n, so that new rows need no k.
    """
    while isinstance(failures, Call) and failures.function in ("(", "I"):
        failures = failures.arguments[0]
    match failures:
        case Call("-", (total, taken)) if taken == successes:
            return total
    return Call("+", (successes, failures), (None, None))


def _event(design: Design) -> str:
    """Return a phrase that says which outcome of a binomial response counts as the event."""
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
