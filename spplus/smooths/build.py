"""From a formula's smooth terms to their columns and penalties."""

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
    """Make every check that needs no basis, so that both engines give the same messages."""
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
    """A model's smooths in formula order, with a factor `by` expanded. None is nested yet."""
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
    """The one basis of the terms that share an `id`, from all their variables' values."""
    linked = [own for own in specs if own.id == spec.id]
    if spec.id is None or len(linked) == 1:
        return None
    first, values = linked[0], [[rows.variables[name] for name in own.variables] for own in linked]
    if not all(isinstance(column, np.ndarray) for own in values for column in own):
        if len({tuple(own.variables) for own in linked}) == 1:
            return None
        raise InputError(
            f"{spec.label} shares its id, and so needs the same factors as the others."
        )
    points = np.vstack([np.column_stack(own) for own in values])
    distinct = distinct_rows(points)[0]
    # Where over a tenth are repeats, mgcv centres and scales the basis on the distinct points.
    used = distinct if len(distinct) < 0.9 * len(points) else np.arange(len(points))
    variables = dict(zip(first.variables, points[used].T, strict=True))
    # A varying coefficient is not centred.
    by = spec.by if spec.by and isinstance(rows.variables[spec.by[0]], np.ndarray) else None
    variables |= {by[0]: np.resize(rows.variables[by[0]], len(used))} if by else {}
    plan = TermPlan(replace(first, by=by), variables, knots)
    return plan.build(plan.own_k, select=select)[0]


def shared_sp(smooths: Iterable[tuple[SmoothSpec, int]]) -> IntArray | None:
    """For each penalty of these smooths, the first that has its `sp`. None if each has its own."""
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
    """One term's smooths for each k in turn, from one eigendecomposition.

    A tensor product takes one k for all margins, or one for each.
    """
    plan = TermPlan(spec, predictors.variables, knots)
    each = [tuple(k) if isinstance(k, Sequence) else (k,) * len(plan.bases) for k in ks]
    up_to = [max(sizes) for sizes in zip(*map(plan.check, each), strict=True)]
    return (plan.build(k, select=select, up_to=up_to) for k in each)


def penalised_areas(
    specs: Sequence[SmoothSpec], predictors: Predictors, knots: Knots
) -> dict[str, tuple[str, ...]]:
    """For each variable whose field has a penalty matrix, all its areas in order."""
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
    with_knots = {v: None for s in specs for v, own in s.traits.items() if not own.is_random_effect}
    for name in knots:
        if name not in with_knots:
            others = ", ".join(f"`{other}`" for other in with_knots)
            raise InputError(
                f"There are knots for `{name}`, but no smooth takes knots for it."
                + (f" The variables that can have knots are {others}." if others else "")
            )
