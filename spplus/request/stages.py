"""The first stages that a call gives, and stages to propose where the default will not do."""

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


def find_first_stages(request: Request, first_stage: Any) -> dict[str, int]:
    """Return the position in `formula.stages` of each first stage that was given, by column."""
    design, texts, positions = request.design, stage_texts(first_stage), {}
    if not isinstance(first_stage, Mapping):
        positions = dict.fromkeys(request.staged, 0) if texts else {}
    else:
        for term, text in first_stage.items():
            smooths = [s for s in request.treated_smooths if term in (s.label, *s.variables)]
            for name in (
                smooths[0].variables if smooths else find_treated(design, [term], "first_stage")
            ):
                if name not in request.staged:
                    raise InputError(
                        f"`first_stage` names {name!r}, which is not a treated column. Add it to "
                        "`covariates`, or take it out of `first_stage`."
                    )
                positions |= {} if text is None else {name: texts.index(text)}
    for name, number in positions.items():
        stage = design.formula.stages[number]
        if name in (*design.stage_columns(number), *smooth_variables(stage.smooths)):
            raise InputError(
                f"`first_stage` regresses `{name}` on itself. Name the other terms in "
                f"`covariates`, or give each term a separate stage, as in "
                f"first_stage={{{name!r}: ...}}."
            )
    return positions


def stage_texts(first_stage: Any) -> list[str]:
    """Return the distinct right-hand sides in a `first_stage` argument."""
    texts = [
        t
        for t in (first_stage.values() if isinstance(first_stage, Mapping) else [first_stage])
        if t is not None
    ]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(
            '`first_stage` must be text, such as "s(x, y, k=30, fx=TRUE)", or a dict of such '
            f"texts by column, not {first_stage!r:.60}."
        )
    return list(dict.fromkeys(texts))


def stage_argument(request: Request, more: Mapping[str, str] | None = None) -> str | dict[str, str]:
    """Return the `first_stage` argument that gives the request's stages and those in `more`.

    The result is a single text if every treated column has the same stage, and else a dict.
    """
    stages = request.design.formula.stages
    texts = {name: stages[i].text for name, i in request.first_stages.items()} | dict(more or {})
    is_shared = len(texts) == len(request.staged) and len(set(texts.values())) == 1
    return next(iter(texts.values())) if is_shared else texts


def chosen_stage(request: Request) -> str | dict[str, str] | None:
    """Return the `first_stage` in use if spplus chose part of it for a full-rank field, or None."""
    return stage_argument(request) if request.chosen_stages else None


def is_full_rank_field(request: Request, spec: SmoothSpec | None = None) -> bool:
    """Return True if a smooth is a Markov random field with a separate effect for each area.

    The smooth is `spec`, or by default the request's spatial smooth.
    """
    if (spec := spec or request.spatial) is None or not spec.takes_areas or spec.function != "s":
        return False
    k = spec.arguments.get("k", -1)
    return k == -1 or (isinstance(k, int | float) and k >= len(pd.unique(_areas(request, spec))))


def passes_through(request: Request, spec: SmoothSpec | None, name: str) -> bool:
    """Return True if a smooth is a full-rank field that could fit a column exactly, noise and all.

    Repeated rows within areas prevent that, if the column varies within an area and there are at
    least 1.5 rows to an area, as when half the areas have two.
    """
    if spec is None or not is_full_rank_field(request, spec):
        return False
    areas = _areas(request, spec)
    by_area = pd.Series(request.design.column(name)).groupby(areas).nunique()
    return bool(by_area.max() == 1 or len(areas) < 1.5 * len(by_area))


def _areas(request: Request, spec: SmoothSpec) -> Any:
    """Return the area of each complete row, for a smooth that is a Markov random field."""
    return np.asarray(request.design.predictors.variables[next(iter(area_variables([spec])))])


def smaller_stage(request: Request, k: int | None = None) -> str:
    """Return the text of an unpenalised first stage that holds the map's k smoothest patterns."""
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
    """Return a `first_stage` that replaces a full-rank field, or None if no column needs that.

    A new stage goes to each column that the field could fit exactly, or with `for_all` to every
    treated column, unless the user gave the column a stage or its `covariate_sp`. The stage is the
    kind that did best in simulations: a spline of the centroids if the data have a column of
    `shapes`, and otherwise the field's smoothest patterns. See docs/areas.md.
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
