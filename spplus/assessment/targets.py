"""The targets of an assessment: the effects that each get a row in its tables."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spplus.formula.deparse import deparse
from spplus.formula.design import Design, Predictors
from spplus.formula.recipe import smooth_variables
from spplus.formula.signatures import operand_names
from spplus.formula.specification import SmoothSpec
from spplus.formula.syntax import Node
from spplus.matrices.arrays import FloatArray
from spplus.request.lags import exposure_of
from spplus.request.meaning import product
from spplus.request.request import Request
from spplus.results.averages import sums
from spplus.results.changes import AS_OBSERVED, Exposure, Setting
from spplus.results.design_based import zero_test
from spplus.results.fit import Fit, internals
from spplus.results.intervals import Intervals
from spplus.results.population import Population
from spplus.results.quantiles import QUARTILES, quantiles


@dataclass(frozen=True, eq=False)
class Target:
    """An effect to assess: a treated coefficient, or a curve's change between the quartiles."""

    name: str
    stages: tuple[str, ...]  # the first stages' responses: the columns, or a smooth's variable
    variable: str | None = None  # for a curve, the column of the data that it is a function of
    smooth: SmoothSpec | None = None
    counts: Any = None  # for a curve, the number of observations that each row stands for
    is_lagged: bool = False  # True for the cumulative effect of one unit more at every lag

    def ends(self, design: Design) -> Predictors:
        """Return two rows that have the curve's variable at its lower and upper quartile.

        The rows are alike in all else. If the quartiles are equal, the minimum and maximum are
        used.
        """
        table = design.predictors.table
        low, high = quantiles(observed := table[self.variable], self.counts, QUARTILES)
        values = [low, high] if low < high else [observed.min(), observed.max()]
        return design.evaluate(table.iloc[[0, 0]].assign(**{str(self.variable): values}))

    def of_columns(self, design: Design) -> FloatArray:
        """Return the weights on the target's parametric coefficients that give its effect."""
        if self.variable is None:
            return np.ones(1)
        low, high = self.ends(design).parametric[
            :, [*map(design.parametric_names.index, self.stages)]
        ]
        return high - low

    def contrast(self, fit: Fit) -> FloatArray:
        """Return the weights on all the fit's coefficients that give the target's effect."""
        solution, design = internals(fit).solution, internals(fit).request.design
        if self.is_lagged:
            inner = internals(fit)
            population = replace(Population.of(inner, None, None, None).for_means(), cluster=None)
            step = [AS_OBSERVED, Setting(1.0, is_added=True)]
            change = sums(inner, population, Exposure(inner, self.name), step, on_link=True)
            return change.gradient.toarray()[1]
        weights = np.zeros(len(solution.names))
        if self.smooth is None:
            weights[[*map(solution.names.index, self.stages)]] = self.of_columns(design)
        for block in (block for block in solution.smooths if block.spec is self.smooth):
            low, high = np.asarray(solution.smooth_matrix(block, self.ends(design)))
            weights[block.columns] = high - low
        return weights


def targets_of(request: Request) -> dict[str, Target]:
    """Return the effects to assess, by name: the treated columns and the treated smooths.

    A spline or polynomial of one variable is a single target, if all its columns are treated.
    """
    design, targets = request.design, list[Target]()
    counts = product(request.meaning.counted_by, len(design.weights))
    for label, span in design.term_columns.items():
        names, (node, *others) = design.parametric_names[span], design.formula.terms[label]
        raw = set(operand_names(node)) & set(design.predictors.table)
        is_number = (
            deparse(node) not in design.recipe.levels.in_terms and not others and len(raw) == 1
        )
        if is_number and len(names) > 1 and set(names) <= set(request.treated):
            targets.append(Target(label, names, raw.pop(), None, counts))
        else:
            targets += [Target(name, (name,)) for name in names if name in request.treated]
    for spec in request.treated_smooths:
        ((label, node),) = spec.variables.items()
        (column,) = set(operand_names(node)) & set(design.predictors.table)
        targets.append(Target(spec.label, (label,), column, spec, counts))
    for exposure in filter(None, (exposure_of(design, spec) for spec in request.treated_lags)):
        targets.append(Target(exposure.name, exposure.columns, is_lagged=True))
    return {target.name: target for target in targets}


class Term(NamedTuple):
    """A term of a fit that is not a spatial smooth or a trend."""

    label: str
    variables: set[str]  # the columns of the data that it uses
    names: tuple[str, ...]  # the names of its coefficients
    spec: SmoothSpec | None = None


def terms_of(fit: Fit) -> list[Term]:
    """Return a fit's parametric terms, and its smooths other than those of location and trends."""
    request, solution = internals(fit).request, internals(fit).solution
    design, terms = request.design, []

    def used_by(nodes: Iterable[Node]) -> set[str]:
        return {name for node in nodes for name in operand_names(node)}

    for label, span in design.term_columns.items():
        variables = used_by(design.formula.terms[label])
        terms.append(Term(label, variables, design.parametric_names[span]))
    for spec in (spec for spec in design.formula.smooths if spec not in request.spatial_specs):
        blocks = (block for block in solution.smooths if block.spec is spec)
        names = tuple(name for block in blocks for name in solution.names[block.columns])
        terms.append(Term(spec.label, used_by(smooth_variables([spec]).values()), names, spec))
    return terms


def variables_of(target: Target, terms: list[Term]) -> set[str]:
    """Return the columns of the data that a target's own term uses."""
    if target.is_lagged:
        return set(target.stages)
    return next(term.variables for term in terms if target.name in (term.label, *term.names))


def flat_curve(fit: Fit, target: Target, intervals: Intervals) -> float:
    """Return the p-value of the test that a curve is flat, from robust or clustered `intervals`."""
    inner = internals(fit)
    solution, positions = inner.solution, np.arange(len(inner.solution.names))
    blocks = [positions[block.columns] for block in solution.smooths if block.spec is target.smooth]
    columns = np.concatenate(blocks) if blocks else [*map(solution.names.index, target.stages)]
    scores = intervals.covariance(inner).scores
    return zero_test(solution, columns, scores, intervals.df(inner))[-1]


def estimates(fit: Fit, targets: dict[str, Target], intervals: Intervals) -> pd.DataFrame:
    """Return the columns of `Fit.tidy`, with a row for each target."""
    L = np.column_stack([target.contrast(fit) for target in targets.values()])
    inner, index = internals(fit), pd.Index(list(targets), name="term")
    variances = intervals.covariance(inner).of_combinations(L).diagonal()
    return intervals.table(inner, inner.solution.coefficients @ L, variances, index)
