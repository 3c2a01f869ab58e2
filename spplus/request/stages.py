"""The first stages that a call gives, and one to propose where the default will not do."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.formula.recipe import area_variables, smooth_variables
from spplus.formula.specification import SmoothSpec
from spplus.request.request import Request
from spplus.request.roles import find_treated
from spplus.smooths.plan import TermPlan

_SHARE_OF_SITES, _MOST_PATTERNS = 0.15, 200


def find_first_stages(request: Request, given: Any) -> dict[str, int]:
    """For each column that has one of its own, which of the formula's stages it is."""
    design, texts, found = request.design, stage_texts(given), {}
    if not isinstance(given, Mapping):
        found = dict.fromkeys(request.staged, 0) if texts else {}
    else:
        for term, text in given.items():
            own = [s for s in request.treated_smooths if term in (s.label, *s.variables)]
            for name in own[0].variables if own else find_treated(design, [term], "first_stage"):
                if name not in request.staged:
                    raise InputError(
                        f"`first_stage` names {name!r}, which is not a treated column. Add it to "
                        "`covariates`, or take it out of `first_stage`."
                    )
                found |= {} if text is None else {name: texts.index(text)}
    for name, number in found.items():
        stage = design.formula.stages[number]
        if name in (*design.stage_columns(number), *smooth_variables(stage.smooths)):
            raise InputError(
                f"`first_stage` regresses `{name}` on itself. Name the other terms in "
                f"`covariates`, or give each its own, as in first_stage={{{name!r}: ...}}."
            )
    return found


def stage_texts(given: Any) -> list[str]:
    """The distinct right-hand sides in a `first_stage` argument."""
    texts = [
        t for t in (given.values() if isinstance(given, Mapping) else [given]) if t is not None
    ]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(
            '`first_stage` must be text, such as "s(x, y, k=30, fx=TRUE)", or a dict of such by '
            f"column, not {given!r:.60}."
        )
    return list(dict.fromkeys(texts))


def stage_argument(request: Request, more: Mapping[str, str] | None = None) -> str | dict[str, str]:
    """The `first_stage` that gives the request's, and these."""
    stages = request.design.formula.stages
    texts = {name: stages[i].text for name, i in request.first_stages.items()} | dict(more or {})
    is_shared = len(texts) == len(request.staged) and len(set(texts.values())) == 1
    return next(iter(texts.values())) if is_shared else texts


def chosen_stage(request: Request) -> str | dict[str, str] | None:
    """The `first_stage` that was used, if some of it was chosen for a full-rank field."""
    return stage_argument(request) if request.chosen_stages else None


def is_full_rank_field(request: Request, spec: SmoothSpec | None = None) -> bool:
    """Whether this smooth, or the spatial one, has an effect for each area."""
    if (spec := spec or request.spatial) is None or not spec.takes_areas or spec.function != "s":
        return False
    k = spec.arguments.get("k", -1)
    return k == -1 or (isinstance(k, int | float) and k >= len(pd.unique(_areas(request, spec))))


def passes_through(request: Request, spec: SmoothSpec | None, name: str) -> bool:
    """Whether a smooth is a full-rank field that can follow this column's own noise.

    Repeats within areas prevent that, if the column varies among them and half the areas have some.
    """
    if spec is None or not is_full_rank_field(request, spec):
        return False
    areas = _areas(request, spec)
    by_area = pd.Series(request.design.column(name)).groupby(areas).nunique()
    return bool(by_area.max() == 1 or len(areas) < 1.5 * len(by_area))


def _areas(request: Request, spec: SmoothSpec) -> Any:
    return np.asarray(request.design.predictors.variables[next(iter(area_variables([spec])))])


def smaller_stage(request: Request, k: int | None = None) -> str:
    """The smoothest patterns of the map, with no penalty."""
    spec, variables = request.spatial, request.design.predictors.variables
    assert spec is not None
    plan = TermPlan(spec, variables, request.knots)
    basis = next((b for b in plan.bases if b.traits.takes_areas), plan.bases[0])
    sites = basis.request.sites
    size = int(np.clip(round(_SHARE_OF_SITES * len(sites)), 4, _MOST_PATTERNS))
    k = k or size + getattr(basis, "null_dimension", 1)
    if areas := area_variables([spec]):
        area = spec.inside if len(spec.variables) == 1 else next(iter(areas))
        return f's({area}, bs="mrf", k={k}, fx=TRUE)'
    return f"s({spec.inside}, k={k}, fx=TRUE)"


def stages_for_field(
    request: Request, shapes: str | None, *, for_all: bool
) -> str | dict[str, str] | None:
    """The `first_stage` in which no full-rank field can pass through a column, if it is a new one.

    Each column that it could pass through, or else each of all, gets the stage that did best.
    That is a spline of the centroids where the data have a column of `shapes`. See docs/areas.md.
    """
    if (spec := request.spatial) is None or not is_full_rank_field(request):
        return None
    names = [
        name
        for name in request.staged
        if name not in (*request.first_stages, *request.covariate_sp)
        and (for_all or passes_through(request, spec, name))
    ]
    if not names:
        return None
    count = len(pd.unique(_areas(request, spec)))
    if shapes is not None and shapes.isidentifier():
        text = f"s({shapes}, k={max(min(30, count // 3), 4)}, fx=TRUE)"
    else:
        text = smaller_stage(request, max(min(3 * count // 10, _MOST_PATTERNS), 4) + 1)
    return stage_argument(request, dict.fromkeys(names, text))
