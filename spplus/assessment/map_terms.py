"""Other smooths of a model's map, to fit or to write into advice."""

import math
import re
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from spplus.assessment.working import WorkingModel
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray
from spplus.request.nested import built
from spplus.smooths.options import read_options


def map_smooth(model: WorkingModel, k: int) -> SmoothSpec:
    """An `s()` of the map alone: on areas or the sphere in its own basis, or else a thin plate."""
    spec, names = model.places.spec, model.places.names
    assert spec is not None
    margin = next(own for own in read_options(spec).margins if names[0] in own.names)
    own = {"bs": margin.code, "xt": dict(margin.xt)} if _needs_own_basis(model) else {}
    return replace(
        spec,
        function="s",
        label=f"s({','.join(names)})",
        variables={name: spec.variables[name] for name in names},
        traits={name: spec.traits[name] for name in names},
        by=None,
        arguments={"k": float(k), **own},
    )


def map_text(model: WorkingModel, function: str, k: int, *, by: str = "", time: tuple = ()) -> str:
    """The same as a term of a formula. `time` is a second margin's variable and k."""
    spec, names = map_smooth(model, k), model.places.names
    options: dict[str, list] = {"d": [len(names), 1]} if function != "s" and len(names) > 1 else {}
    options |= {"bs": [f'"{spec.arguments["bs"]}"', '"cr"']} if _needs_own_basis(model) else {}
    options |= {"k": [k, *time[1:]]}
    parts = [*names, *time[:1]]
    parts += [f"{n}=c({v[0]}, {v[1]})" if time else f"{n}={v[0]}" for n, v in options.items()]
    if spec.takes_areas:
        text = model.request.design.formula.text
        parts += [f"xt={own}" for own in _NEIGHBOURS.findall(text)[:1] or _XT.findall(text)[:1]]
    return f"{function}({', '.join(parts + [f'by={by}'] * bool(by))})"


_NEIGHBOURS = re.compile(r"list\(\s*(?:nb|polys|penalty)\s*=[^()]*\)")
_XT = re.compile(r"xt\s*=\s*([\w.]+)")


def broad_patterns(model: WorkingModel, degree: int) -> FloatArray:
    """A polynomial in the coordinates with no constant, or as many of the areas' smoothest."""
    if (points := model.places.points) is None:
        k = min(math.comb(degree + 2, 2), model.places.site.max() + 1)
        return np.asarray(built(model.request, [map_smooth(model, k)])[0].columns[:])
    axes = (points - points.mean(axis=0)).T
    powers = (own for d in range(degree) for own in combinations_with_replacement(axes, d + 1))
    return np.column_stack([math.prod(own) for own in powers])[model.places.site]


def _needs_own_basis(model: WorkingModel) -> bool:
    name = model.places.names[0]
    variable = model.request.design.predictors.variables[name]
    return model.places.is_on_sphere or not isinstance(variable, np.ndarray)
