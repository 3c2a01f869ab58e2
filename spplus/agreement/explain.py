"""The search for why two fits differ.

A cause is named only on evidence that a fault in spplus would not give.
"""

import dataclasses
from typing import cast

from spplus.agreement import criterion
from spplus.agreement.answers import FIRST_STAGE, MODEL, RESPONSE, WEIGHTS, answer_of
from spplus.agreement.criterion import Searched
from spplus.agreement.differences import Row
from spplus.agreement.judge import judge
from spplus.agreement.pair import EnginePair, all_stages
from spplus.agreement.result import (
    FLAT_CRITERION,
    LOCAL_MINIMUM,
    STEP_FAILURE,
    STOPPING_RULE,
    UNEXPLAINED,
    Agreement,
)
from spplus.agreement.tolerances import FIXED, FLAT
from spplus.agreement.twins import twins
from spplus.bridge.solution import MgcvSolution
from spplus.errors import SpplusError
from spplus.errors.withholding import without_warnings
from spplus.native.solution import NativeSolution
from spplus.request.penalised import with_sp
from spplus.results.fit import internals
from spplus.results.solution import Solution

# Below this, mgcv's own search can break when an sp runs to infinity.
_TIGHT = 1e-9
_DWARFS, _SMALLER = 1e10, 1000.0
_REPORT = "Please report this, with the data if you can."

Finding = tuple[str, str]  # a cause, and the evidence in words


def explained(pair: EnginePair, model: str) -> Agreement:
    """Compare a model's two fits, and look for the cause of any disagreement."""
    agreement = pair.compare(model)
    if agreement.agrees:
        return agreement
    if pair.request.seeks_optimum and _is_no_worse(agreement):
        return _by_other_optimiser(pair, model, agreement, "gam's search at its default tolerance")
    if optimiser := pair.request.family.optimiser_in_r:
        return _by_other_optimiser(pair, model, agreement, optimiser)
    if pair.request.family.is_joint and (tight := _searched_tightly(pair, model, agreement)):
        return tight
    return _with_cause(pair, model, agreement)


def _with_cause(pair: EnginePair, model: str, agreement: Agreement) -> Agreement:
    if agreement.agrees:
        return agreement
    with without_warnings():
        cause, reason = _cause(pair, model, agreement, tried=frozenset())
    return dataclasses.replace(
        agreement, cause=cause, explanation=f"{reason} {agreement.explanation}".strip()
    )


def _searched_tightly(pair: EnginePair, model: str, loose: Agreement) -> Agreement | None:
    """Return the comparison with both searches run to a tight tolerance, or None if R fails.

    With several linear predictors the two searches start apart, so only their optimum is shared.
    """
    try:
        with without_warnings():
            tight = pair.changed(tolerance=_TIGHT).compare(model)
    except SpplusError:
        return None
    note = (
        f"Both searches for sp ran to a tolerance of {_TIGHT:g}. At mgcv's default they stop at "
        f"fitted values within {_distance(loose):.2g} standard errors of each other."
    )
    return dataclasses.replace(tight, explanation=f"{note} {tight.explanation}".strip())


def _score(agreement: Agreement) -> Row:
    return next(row for row in agreement._rows if (row.stage, row.quantity) == (MODEL, "score"))


def _is_no_worse(agreement: Agreement) -> bool:
    """Return True if the native score is not above mgcv's, by the tolerance of a fixed sp."""
    score = _score(agreement)
    return bool(score.native <= score.mgcv + FIXED.score * abs(score.mgcv))


def _distance(agreement: Agreement) -> float:
    return max(row.difference for row in agreement._rows if row.quantity == "fitted values")


def _by_other_optimiser(pair: EnginePair, model: str, free: Agreement, optimiser: str) -> Agreement:
    """Compare the fits at mgcv's sp, and say how far the native search ends from there."""
    with without_warnings():
        at_mgcv_sp = _at_mgcv_sp(pair, model, {}).changed(tolerance=_TIGHT)
        held = _with_cause(at_mgcv_sp, model, at_mgcv_sp.compare(model))
    return with_optimum(held, free, optimiser)


def with_optimum(held: Agreement, free: Agreement, optimiser: str) -> Agreement:
    """Return the comparison with sp `held` at R's values, with the distance of the `free` search.

    The fits disagree if the native search ends at a worse score than R's.
    """
    if not (score := _score(free)).agrees and score.native > score.mgcv:
        return free
    note = (
        f"R chose sp by {optimiser}, which ends only near the optimum, so the fits are compared at "
        f"R's sp. spplus's own search ends at a score of {score.native:.7g} against R's "
        f"{score.mgcv:.7g}, with fitted values within {_distance(free):.2g} standard errors."
    )
    return dataclasses.replace(held, explanation=f"{note} {held.explanation}".strip())


def _cause(pair: EnginePair, model: str, agreement: Agreement, tried: frozenset[str]) -> Finding:
    """Return the cause of a disagreement and the evidence for it, in words.

    The twins of the problem are tried first, and then the search for sp is examined. A twin may
    itself disagree for a cause of another kind, but not for a cause that is in `tried`.
    """
    for twin in (twin for twin in twins(pair, model) if twin.cause not in tried):
        try:
            rerun = twin.pair.compare(model)
        except SpplusError:
            continue
        remaining = (
            None if rerun.agrees else _cause(twin.pair, model, rerun, tried | {twin.cause})[0]
        )
        if remaining != UNEXPLAINED:
            outcome = (
                "the engines agree" if remaining is None else f"another cause is left ({remaining})"
            )
            return twin.cause, f"{twin.reason} With {twin.change}, {outcome}."
    try:
        return _in_search(pair, model, agreement)
    except SpplusError as error:
        return UNEXPLAINED, f"A rerun in search of the cause failed: {error}"


def _in_search(pair: EnginePair, model: str, agreement: Agreement) -> Finding:
    """Return the cause of a disagreement and its evidence, by examining the searches for sp."""
    mgcv = cast(dict[str, MgcvSolution], all_stages(pair.mgcv, model))
    native = cast(dict[str, Searched], all_stages(pair.native, model))
    if not _agrees_at_mgcv_sp(pair, model, {}):
        if huge := _sp_too_large_for_mgcv(pair, model, native):
            return FLAT_CRITERION, (
                f"The sp of {', '.join(huge)} runs to infinity, and beside it mgcv's rounding "
                f"loses part of the other penalties. With that sp {_SMALLER:g} times smaller, and "
                "the others held at mgcv's values, the engines agree."
            )
        if any(stage.rank < _rank(native[name]) for name, stage in mgcv.items()):
            return UNEXPLAINED, (
                "mgcv took the model for rank deficient and left out part of it, which spplus did "
                "not. Covariates of very different sizes can cause that: rescale them, and check "
                "again."
            )
        return UNEXPLAINED, (
            "The engines differ even with every sp held at mgcv's value, so the search for sp is "
            f"not the cause: the basis, the weights or the fit is. {_REPORT}"
        )
    same_model = "With every sp held at mgcv's value the engines agree"
    differing = list(dict.fromkeys(row.stage for row in agreement._rows if not row.agrees))
    scores = {row.stage: row for row in agreement._rows if row.quantity == "score"}
    if not all(criterion.is_local_minimum(native[stage]) for stage in differing):
        return UNEXPLAINED, f"{same_model}, but spplus's sp is not at a minimum. {_REPORT}"

    # Later stages inherit a difference, so the first stage to differ is the one to examine.
    first = differing[0]
    if scores[first].agrees and _differs_only_at_limits(pair, native[first], mgcv[first]):
        return FLAT_CRITERION, (
            f"The two searches stopped at different points on the way to one limit. {same_model}."
        )
    if scores[first].agrees and (idle := _idle_sp_that_mislead(pair, model, first, native[first])):
        return FLAT_CRITERION, (
            f"The fit ({first}) does not depend on the sp of {', '.join(idle)}, so rounding picks "
            "each search's path. With that sp held and the others searched for, the engines agree."
        )
    is_no_worse = scores[first].agrees or scores[first].native < scores[first].mgcv
    if mgcv[first].had_step_failure and is_no_worse:
        return STEP_FAILURE, (
            f"mgcv's search ({first}) ended in step failure, and spplus's at a minimum that is no "
            f"higher. {same_model}."
        )
    if scores[first].agrees and pair.changed(tolerance=_TIGHT).compare(model).agrees:
        return STOPPING_RULE, (
            "Under mgcv's default tolerance, the search for sp stops short of the minimum. "
            f"{same_model}, and so they do when both search to a tolerance of {_TIGHT:g}."
        )
    if criterion.has_ridge_towards(native[first], mgcv[first].sp):
        return LOCAL_MINIMUM, (
            f"The criterion ({first}) has two minima with a ridge between them: spplus stopped at "
            f"{scores[first].native:.7g} and mgcv at {scores[first].mgcv:.7g}. {same_model}. "
            "REML has several minima less often than GCV."
        )
    return UNEXPLAINED, f"{same_model}, but the searches end at different values. {_REPORT}"


def _rank(solution: Searched) -> int:
    """Return the number of coefficients that are not aliased."""
    return len(solution.names) - cast(NativeSolution, solution).estimate.setup.basis.n_aliased


def _agrees_at_mgcv_sp(pair: EnginePair, model: str, but: dict[str, dict[str, float]]) -> bool:
    """Return True if the engines agree with every sp held at mgcv's value or at that in `but`."""
    return _at_mgcv_sp(pair, model, but).changed(tolerance=_TIGHT).compare(model).agrees


def _sp_too_large_for_mgcv(pair: EnginePair, model: str, native: dict[str, Searched]) -> list[str]:
    """Return the labels of the runaway sp that dwarf another sp of their stage in mgcv.

    The list is empty unless the native fit is at a minimum, and the engines agree once those
    smoothing parameters are reduced.
    """
    reduced: dict[str, dict[str, float]] = {}
    for name, mgcv in all_stages(pair.mgcv, model).items():
        least = min(mgcv.sp.values(), default=0.0)
        runaways = (label for label in criterion.runaway_sp(native[name]) if label in mgcv.sp)
        reduced[name] = {
            label: mgcv.sp[label] / _SMALLER
            for label in runaways
            if mgcv.sp[label] > _DWARFS * least > 0
        }
    huge = list(dict.fromkeys(label for labels in reduced.values() for label in labels))
    is_cause = (
        huge
        and all(map(criterion.is_local_minimum, native.values()))
        and _agrees_at_mgcv_sp(pair, model, reduced)
    )
    return huge if is_cause else []


def _idle_sp_that_mislead(pair: EnginePair, model: str, stage: str, native: Searched) -> list[str]:
    """Return the labels of a stage's sp that have no effect but make the two searches differ.

    The list is empty unless the engines agree when those sp are held and the others searched for.
    """
    idle = criterion.idle_sp(native)
    free = {label: -1.0 for label in native.estimated_sp if label not in idle}
    is_cause = idle and free and _at_mgcv_sp(pair, model, {stage: free}).compare(model).agrees
    return idle if is_cause else []


def _at_mgcv_sp(pair: EnginePair, model: str, but: dict[str, dict[str, float]]) -> EnginePair:
    """Return the pair with every sp held at mgcv's value. `but` gives other values by stage."""
    stages = all_stages(pair.mgcv, model)
    # `sp=` has the spatial model's layout, whichever of its smooths a regression holds.
    sp = {**internals(pair.mgcv.fit("spatial")).solution.sp, **stages[MODEL].sp}
    if RESPONSE in stages:
        sp |= stages[RESPONSE].sp
    for name in (WEIGHTS, MODEL, RESPONSE):
        sp |= but.get(name, {})
    covariate_sp = {
        name.removeprefix(FIRST_STAGE): tuple({**stage.sp, **but.get(name, {})}.values())
        for name, stage in stages.items()
        if name.startswith(FIRST_STAGE) and stage.sp
    }
    request = with_sp(pair.request, tuple(sp.values()) or None)
    return pair.changed(sp=request.sp, paraPen=request.paraPen, covariate_sp=covariate_sp)


def _differs_only_at_limits(pair: EnginePair, native: Searched, mgcv: Solution) -> bool:
    """Return True if the fits agree once the sp that run to 0 or infinity take mgcv's values."""
    runaways = criterion.runaway_sp(native)
    if not runaways or abs(native.edf.sum() - mgcv.edf.sum()) > FLAT.edf:
        return False
    at_limits = criterion.moved(native, {label: mgcv.sp[label] for label in runaways})
    mgcv_answers = {MODEL: answer_of(mgcv, pair.new_rows, pair.request.design)}
    return judge(pair.request, {MODEL: at_limits}, mgcv_answers, pair.new_rows, due=FLAT).agrees
