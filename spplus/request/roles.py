"""Which smooth is the spatial one, which columns are treated, and which `sp` belong to which."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from spplus.errors import InputError
from spplus.formula.design import Design
from spplus.formula.specification import SmoothSpec
from spplus.listening import gathered
from spplus.messages import listing, suggestion
from spplus.request.nested import nested
from spplus.request.request import Request
from spplus.smooths import build_smooths
from spplus.smooths.plan import TermPlan


def find_spatial(smooths: Sequence[SmoothSpec], label: Any, *, required: bool) -> SmoothSpec | None:
    """The named smooth, or the one of several variables or of areas, or else the only one."""
    labels = [spec.label for spec in smooths]
    if label is not None:
        found = [spec for spec in smooths if _squeezed(spec.label) == _squeezed(label)]
    else:
        found = [spec for spec in smooths if _spans_space(spec)] or list(smooths)
    if len(found) == 1:
        return found[0]
    if not required and label is None:
        return None
    if not smooths:
        raise InputError(
            "This model needs a smooth of location, and the formula has none. "
            "Add one, such as + s(x, y), or use gam() for the model without it."
        )
    if not found:
        raise InputError(f"`spatial` is {label!r}, but the smooths are {listing(labels)}.")
    candidates = [spec.label for spec in found]
    if len(set(candidates)) == 1:
        raise InputError(
            f"{len(found)} smooths are called {candidates[0]}, so none can be named as the "
            "spatial one. Give the others copies of the columns, under other names."
        )
    raise InputError(
        f"Any of {listing(candidates)} could be the spatial smooth. "
        f"Name it, as in spatial={candidates[0]!r}."
    )


def find_treated(design: Design, covariates: Any) -> tuple[str, ...]:
    """The columns of the given terms, in the model's order. A single column may be named too."""
    names = design.parametric_names
    by_term = {label: names[columns] for label, columns in design.term_columns.items()}
    every = tuple(name for columns in by_term.values() for name in columns)
    if covariates is None:
        return every
    if isinstance(covariates, str) or not isinstance(covariates, Iterable):
        covariates = [covariates]
    exact = {**{name: (name,) for name in every}, **by_term}
    loose = {_squeezed(label): columns for label, columns in exact.items()}
    chosen: set[str] = set()
    for given in map(str, covariates):
        columns = exact.get(given) or loose.get(_squeezed(given))
        if columns is None:
            raise InputError(
                f"`covariates` names {given!r}, which is not a parametric term of the formula."
                + (suggestion(given, list(exact)) or f" Those are {listing(by_term) or 'none'}.")
            )
        chosen.update(columns)
    if not chosen:
        raise InputError("`covariates` is empty. Name a term, or leave it out to treat them all.")
    return tuple(name for name in every if name in chosen)


def penalty_counts(request: Request) -> dict[SmoothSpec, int]:
    """The number of penalties of each smooth term, in the order that `sp` follows."""
    specs, predictors = request.design.formula.smooths, request.design.predictors
    counts = Counter(dict.fromkeys(specs, 0))
    if request.select:
        # Whether a term gets the extra penalty depends on its basis. The fit repeats any warning.
        with gathered():
            smooths = build_smooths(specs, predictors, knots=request.knots, select=True)
            for smooth in nested(request, smooths):
                counts[smooth.spec] += len(smooth.penalties)
        return counts
    for spec in specs:
        by = None if spec.by is None else predictors.variables[spec.by[0]]
        copies = len(by.categories) - bool(by.ordered) if isinstance(by, pd.Categorical) else 1
        counts[spec] = copies * TermPlan(
            spec, predictors.variables, request.knots
        ).fixed_penalties.count(False)
    return counts


def with_unpenalised_spatial(request: Request, old: SmoothSpec) -> Request:
    """The same request with fx=TRUE on the spatial smooth."""
    design = request.design
    arguments = {name: value for name, value in old.arguments.items() if name != "sp"}
    new = dataclasses.replace(old, arguments={**arguments, "fx": True})
    smooths = tuple(new if spec is old else spec for spec in design.formula.smooths)
    sp = None
    if request.sp is not None:
        owners = [spec for spec, count in penalty_counts(request).items() for _ in range(count)]
        sp = tuple(value for value, spec in zip(request.sp, owners, strict=True) if spec is not old)
    formula = dataclasses.replace(design.formula, smooths=smooths)
    design = dataclasses.replace(design, formula=formula)
    return dataclasses.replace(request, design=design, spatial=new, sp=sp or None, covariate_sp={})


def _spans_space(spec: SmoothSpec) -> bool:
    """A random slope, s(g, z, bs="re"), or curve has two variables but is no surface."""
    is_random = spec.is_random_effect or spec.takes_groups
    return spec.takes_areas or (len(spec.variables) > 1 and not is_random)


def _squeezed(label: Any) -> str:
    return "".join(str(label).replace("`", "").split())
