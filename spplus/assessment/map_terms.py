"""Further smooths of a model's map, which the checks fit or write into their advice."""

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
    """Return the specification of an `s()` term of the map alone, of size k.

    On areas or on the sphere it has the spatial smooth's basis, and elsewhere a thin plate basis.
    """
    spec, names = model.places.spec, model.places.names
    assert spec is not None
    margin = next(margin for margin in read_options(spec).margins if names[0] in margin.names)
    basis_arguments = {"bs": margin.code, "xt": dict(margin.xt)} if _needs_same_basis(model) else {}
    return replace(
        spec,
        function="s",
        label=f"s({','.join(names)})",
        variables={name: spec.variables[name] for name in names},
        traits={name: spec.traits[name] for name in names},
        by=None,
        arguments={"k": float(k), **basis_arguments},
    )


def map_text(model: WorkingModel, function: str, k: int, *, by: str = "", time: tuple = ()) -> str:
    """Return a smooth of the map as the text of a formula's term, such as "s(x, y, k=30)".

    `time` holds the variable and the k of a second margin, if there is to be one.
    """
    spec, names = map_smooth(model, k), model.places.names
    options: dict[str, list] = {"d": [len(names), 1]} if function != "s" and len(names) > 1 else {}
    options |= {"bs": [f'"{spec.arguments["bs"]}"', '"cr"']} if _needs_same_basis(model) else {}
    options |= {"k": [k, *time[1:]]}
    parts = [*names, *time[:1]]
    parts += [f"{n}=c({v[0]}, {v[1]})" if time else f"{n}={v[0]}" for n, v in options.items()]
    if spec.takes_areas:
        text = model.request.design.formula.text
        parts += [f"xt={xt}" for xt in _NEIGHBOURS.findall(text)[:1] or _XT.findall(text)[:1]]
    if by:
        parts.append(f"by={by}")
    return f"{function}({', '.join(parts)})"


_NEIGHBOURS = re.compile(r"list\(\s*(?:nb|polys|penalty)\s*=[^()]*\)")
_XT = re.compile(r"xt\s*=\s*([\w.]+)")


def broad_patterns(model: WorkingModel, degree: int) -> FloatArray:
    """Return the columns of a polynomial in the coordinates with no constant.

    Areas with no coordinates get as many of the smoothest patterns over the areas instead.
    """
    if (points := model.places.points) is None:
        k = min(math.comb(degree + 2, 2), model.places.site.max() + 1)
        return np.asarray(built(model.request, [map_smooth(model, k)])[0].columns[:])
    axes = (points - points.mean(axis=0)).T
    powers = (
        factors for d in range(degree) for factors in combinations_with_replacement(axes, d + 1)
    )
    return np.column_stack([math.prod(factors) for factors in powers])[model.places.site]


def _needs_same_basis(model: WorkingModel) -> bool:
    """Return True if the map is a sphere or a set of areas, which a thin plate does not suit."""
    name = model.places.names[0]
    variable = model.request.design.predictors.variables[name]
    return model.places.is_on_sphere or not isinstance(variable, np.ndarray)
