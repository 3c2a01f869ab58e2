"""Which smooth is the spatial one, which columns are treated, and which `sp` belong to which."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import listing, suggestion
from spplus.errors.withholding import gathered
from spplus.formula.design import Design
from spplus.formula.recipe import smooth_variables
from spplus.formula.signatures import operand_names
from spplus.formula.specification import SmoothSpec
from spplus.request.location import spans_space
from spplus.request.nested import built, nested
from spplus.request.request import Request
from spplus.smooths.plan import TermPlan


def find_spatial(
    smooths: Sequence[SmoothSpec], given: Any, *, required: bool
) -> tuple[SmoothSpec | None, tuple[SmoothSpec, ...]]:
    """The smooth that has the map, and any others that are named with it."""
    if not isinstance(given, list | tuple):
        return _one_spatial(smooths, given, required), ()
    if not given:
        raise InputError("`spatial` is empty. Name a smooth, or leave it out.")
    named = {_one_spatial(smooths, str(label), True) for label in given}
    specs = [spec for spec in smooths if spec in named]
    lead = min(specs, key=lambda spec: (not _is_map(spec), len(spec.variables)))
    return lead, tuple(spec for spec in specs if spec is not lead)


def _one_spatial(smooths: Sequence[SmoothSpec], label: Any, required: bool) -> SmoothSpec | None:
    """The named smooth, or the one of several variables or of areas, or else the only one."""
    labels = [spec.label for spec in smooths]
    if label is not None:
        found = [spec for spec in smooths if _squeezed(spec.label) == _squeezed(label)]
    else:
        found = [spec for spec in smooths if spans_space(spec)] or list(smooths)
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
    raise InputError(
        f"Any of {listing([spec.label for spec in found])} could be the spatial smooth. "
        f"Name it, as in spatial={_likely_spatial(smooths, found)!r}."
    )


def _likely_spatial(smooths: Sequence[SmoothSpec], found: Sequence[SmoothSpec]) -> str | list[str]:
    """With its interactions and their other margins. A numeric `by` makes a covariate's effect."""
    plain = [spec for spec in found if spec.by is None] or found
    lead = min(plain, key=lambda spec: len(spec.variables))
    wider = [spec for spec in plain if spec.variables.keys() >= lead.variables.keys()]
    reached = {name for spec in wider for name in spec.variables}
    parts = [s.label for s in smooths if s.by is None and s.variables.keys() <= reached]
    return parts if len(parts) > 1 else lead.label


def with_covariates(request: Request, given: Any, *, treats_smooths: bool) -> Request:
    """Smooths are treated where they are named, or where there is nothing else to treat."""
    design, curves = request.design, _curves(request)
    by_label = {_squeezed(spec.label): spec for spec in design.formula.smooths}
    names = list(given) if pd.api.types.is_list_like(given) else [] if given is None else [given]
    chosen = [by_label[key] for key in map(_squeezed, names) if key in by_label]
    for spec in chosen:
        if spec not in curves:
            raise InputError(
                f"`covariates` names {spec.label}, and a treated smooth must be s() of one numeric "
                "column, with no `by`, and apart from location."
            )
        if not treats_smooths:
            raise InputError(
                f"Only augmented() and assess() can treat {spec.label}. Use one of them."
            )
    rest = [name for name in names if _squeezed(name) not in by_label]
    treated = () if chosen and not rest else find_treated(design, None if given is None else rest)
    if treats_smooths and not treated and not chosen:
        chosen = curves
    return dataclasses.replace(
        request,
        treated=treated,
        treated_smooths=tuple(spec for spec in curves if spec in chosen),
        untreated_smooths=tuple(spec for spec in curves if spec not in chosen),
    )


def _curves(request: Request) -> list[SmoothSpec]:
    """The smooths that are a covariate's effect."""
    predictors = request.design.predictors
    nodes = smooth_variables(request.spatial_specs).values()
    location = {name for node in nodes for name in operand_names(node)}

    def is_curve(spec: SmoothSpec) -> bool:
        (label, node), *others = spec.variables.items()
        raw = set(operand_names(node)) & set(predictors.table)
        is_plain = spec.function == "s" and not (others or spec.by or spec.is_random_effect)
        is_number = isinstance(predictors.variables[label], np.ndarray)
        return is_plain and is_number and len(raw) == 1 and raw.isdisjoint(location)

    return list(filter(is_curve, request.design.formula.smooths))


def find_treated(design: Design, covariates: Any, argument: str = "covariates") -> tuple[str, ...]:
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
                f"`{argument}` names {given!r}, which is not a parametric term of the formula."
                + (suggestion(given, list(exact)) or f" Those are {listing(by_term) or 'none'}.")
            )
        chosen.update(columns)
    if not chosen:
        raise InputError("`covariates` is empty. Name a term, or leave it out to treat them all.")
    return tuple(name for name in every if name in chosen)


def penalty_counts(
    request: Request, specs: Sequence[SmoothSpec] | None = None
) -> dict[SmoothSpec, int]:
    """The number of penalties of the model's smooths, or these, in the order that `sp` follows."""
    specs = request.design.formula.smooths if specs is None else specs
    predictors = request.design.predictors
    counts = Counter(dict.fromkeys(specs, 0))
    if request.select:
        # Whether a term gets the extra penalty depends on its basis. The fit repeats any warning.
        with gathered():
            for smooth in nested(request, built(request, specs)):
                counts[smooth.spec] += len(smooth.penalties)
        return counts
    for spec in specs:
        by = None if spec.by is None else predictors.variables[spec.by[0]]
        copies = len(by.categories) - bool(by.ordered) if isinstance(by, pd.Categorical) else 1
        counts[spec] = copies * TermPlan(
            spec, predictors.variables, request.knots
        ).fixed_penalties.count(False)
    return counts


def estimates_sp(request: Request) -> bool:
    """Whether the criterion has any smoothing parameter of the spatial model to choose."""
    given = iter(request.sp or ())
    for spec, count in penalty_counts(request).items():
        shared, own = [next(given, -1.0) for _ in range(count)], spec.arguments.get("sp")
        if count and np.min(shared if own is None else own) < 0:
            return True
    return False


def with_unpenalised_spatial(request: Request) -> Request:
    """The same request with fx=TRUE on the spatial smooths."""
    held = {name: own for name, own in request.covariate_sp.items() if request.stage_of(name)}
    return dataclasses.replace(without_penalties(request, request.spatial_specs), covariate_sp=held)


def without_penalties(request: Request, specs: Sequence[SmoothSpec]) -> Request:
    """The same request with fx=TRUE on these smooths."""
    new = {}
    for old in specs:
        arguments = {name: value for name, value in old.arguments.items() if name != "sp"}
        new[old] = dataclasses.replace(old, arguments={**arguments, "fx": True})
    sp = None
    if request.sp is not None:
        owners = [spec for spec, count in penalty_counts(request).items() for _ in range(count)]
        sp = tuple(value for value, spec in zip(request.sp, owners, strict=True) if spec not in new)
    return dataclasses.replace(request.with_specs(new), sp=sp or None)


def _is_map(spec: SmoothSpec) -> bool:
    return spans_space(spec) and spec.by is None


def _squeezed(label: Any) -> str:
    return "".join(str(label).replace("`", "").split())
