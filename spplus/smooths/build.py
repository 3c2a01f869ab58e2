"""The construction of the columns and penalties of a formula's smooth terms."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from spplus.errors import InputError
from spplus.formula.design import Predictors
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import IntArray
from spplus.smooths.basis import Knots
from spplus.smooths.markov_field import MarkovField
from spplus.smooths.plan import TermPlan
from spplus.smooths.sites import distinct_rows
from spplus.smooths.term import Smooth


def check_smooths(specs: Sequence[SmoothSpec], predictors: Predictors, *, knots: Knots) -> None:
    """Run the checks that need no basis to be built, so both engines give the same messages."""
    for plan in _checked_plans(specs, predictors, knots):
        plan.check_memory(plan.check(plan.own_k))


def build_smooths(
    specs: Sequence[SmoothSpec],
    predictors: Predictors,
    *,
    knots: Knots,
    select: bool,
    may_be_sparse: Container[SmoothSpec] = (),
) -> tuple[Smooth, ...]:
    """Return a model's smooths in formula order, with a smooth for each level of a factor `by`.

    No columns are dropped for nesting yet: `constrain_nested` does that.
    """
    smooths: list[Smooth] = []
    for plan in _checked_plans(specs, predictors, knots):
        if (pooled := _pooled(plan.spec, specs, predictors, knots, select)) is not None:
            smooths += plan.sharing(pooled)
            continue
        sparse = plan.build_sparse(select=select) if plan.spec in may_be_sparse else None
        smooths += sparse or plan.build(plan.own_k, select=select)
    return tuple(smooths)


def _pooled(
    spec: SmoothSpec, specs: Sequence[SmoothSpec], rows: Predictors, knots: Knots, select: bool
) -> Smooth | None:
    """Return the common basis of the terms that share an `id`, built from all their values.

    Return None if the term shares no `id`, or if the terms that share it all have the same
    variables and these include a factor.
    """
    linked = [term for term in specs if term.id == spec.id]
    if spec.id is None or len(linked) == 1:
        return None
    first = linked[0]
    values = [[rows.variables[name] for name in term.variables] for term in linked]
    if not all(isinstance(column, np.ndarray) for columns in values for column in columns):
        if len({tuple(term.variables) for term in linked}) == 1:
            return None
        raise InputError(
            f"{spec.label} shares its id with other smooths, and one of them has a factor. Give "
            "them all the same variables, or remove the id."
        )
    points = np.vstack([np.column_stack(columns) for columns in values])
    distinct = distinct_rows(points)[0]
    # If over a tenth of the points are repeats, mgcv centres and scales on the distinct points.
    used = distinct if len(distinct) < 0.9 * len(points) else np.arange(len(points))
    variables = dict(zip(first.variables, points[used].T, strict=True))
    # A varying coefficient is not centred.
    by = spec.by if spec.by and isinstance(rows.variables[spec.by[0]], np.ndarray) else None
    variables |= {by[0]: np.resize(rows.variables[by[0]], len(used))} if by else {}
    plan = TermPlan(replace(first, by=by), variables, knots)
    return plan.build(plan.own_k, select=select)[0]


def shared_sp(smooths: Iterable[tuple[SmoothSpec, int]]) -> IntArray | None:
    """Return, for each penalty, the position of the first penalty that shares its `sp`.

    Each smooth is given as its term and its number of penalties. Terms with the same `id` share
    their smoothing parameters. Return None if no parameter is shared.
    """
    keys = [
        (spec.id, j) if spec.id is not None else (number, j)
        for number, (spec, count) in enumerate(smooths)
        for j in range(count)
    ]
    return np.array([*map(keys.index, keys)]) if len(set(keys)) < len(keys) else None


def smooths_by_k(
    spec: SmoothSpec,
    predictors: Predictors,
    ks: Iterable[int | Sequence[int]],
    *,
    knots: Knots,
    select: bool,
) -> Iterator[tuple[Smooth, ...]]:
    """Return an iterator over one term's smooths at each k, which share an eigendecomposition.

    For a tensor product, each k is a single number for all margins or a number for each margin.
    """
    plan = TermPlan(spec, predictors.variables, knots)
    margin_ks = [tuple(k) if isinstance(k, Sequence) else (k,) * len(plan.bases) for k in ks]
    up_to = [max(sizes) for sizes in zip(*map(plan.check, margin_ks), strict=True)]
    return (plan.build(k, select=select, up_to=up_to) for k in margin_ks)


def penalised_areas(
    specs: Sequence[SmoothSpec], predictors: Predictors, knots: Knots
) -> dict[str, tuple[str, ...]]:
    """Return the areas, in order, of each Markov random field that was given a penalty matrix.

    The keys are the names of the fields' variables.
    """
    areas = {}
    for spec in specs:
        for basis in TermPlan(spec, predictors.variables, knots).bases:
            if isinstance(basis, MarkovField) and not basis.graph.is_from_neighbours:
                areas[basis.request.sites.names[0]] = basis.graph.names
    return areas


def _checked_plans(
    specs: Sequence[SmoothSpec], predictors: Predictors, knots: Knots
) -> list[TermPlan]:
    plans = [TermPlan(spec, predictors.variables, knots) for spec in specs]
    for plan in plans:
        plan.check(plan.own_k)
    return plans


def check_knots(specs: Sequence[SmoothSpec], knots: Knots) -> None:
    """Refuse knots that are given for a variable for which no smooth takes knots."""
    with_knots = {
        name: None
        for spec in specs
        for name, traits in spec.traits.items()
        if not traits.is_random_effect
    }
    for name in knots:
        if name not in with_knots:
            others = ", ".join(f"`{other}`" for other in with_knots)
            raise InputError(
                f"There are knots for `{name}`, but no smooth takes knots for it."
                + (f" The variables that can have knots are {others}." if others else "")
            )
