"""The translation of a request into the arguments of R's `bridge_problem`.

The formula goes as a tree of language objects and the data as raw columns, so no text of the
user's is parsed by R and nothing that was computed natively reaches mgcv.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from spplus.bridge import session
from spplus.bridge.names import safe_name, safe_text
from spplus.errors import InputError
from spplus.errors.messages import named
from spplus.families.catalogue import links_node
from spplus.fitting.control import Control
from spplus.formula.deparse import deparse
from spplus.formula.design import Design
from spplus.formula.fitted_rows import of_fitted_rows, stated_calls
from spplus.formula.recipe import smooth_variables
from spplus.formula.signatures import require_known
from spplus.formula.specification import Formula, SmoothSpec, traits_among
from spplus.formula.syntax import Call, Constant, Name, Node
from spplus.request.options import PLAIN
from spplus.request.request import PLANAR_TREND_EDF, Request
from spplus.request.several import part_requests
from spplus.results.rows import on_all_rows
from spplus.results.trends import Trend
from spplus.smooths import penalised_areas
from spplus.tables.levels import contrasts_of, level_label, levels_of, with_contrasts

_Areas = Mapping[str, tuple[str, ...]]
_Stated = Mapping[Node, Call]  # see `stated_calls`


def problem_arguments(request: Request, fitted_rows_only: bool = False) -> dict[str, Any]:
    """Return the arguments of R's `bridge_problem` that describe a request.

    With `fitted_rows_only`, R gets no row that was left out of the fit. A call such as scale(x) is
    then given, as numbers, whatever it learnt from those rows.
    """
    design, family = request.design, request.family
    stated = stated_calls(design) if fitted_rows_only else {}
    if fitted_rows_only:
        design = replace(of_fitted_rows(design), all_rows=None)
    elif design.all_rows is not None and design.all_rows.empty:
        raise InputError(
            f"R would compute {named(map(deparse, stated_calls(design)))} on the incomplete rows "
            "too, and a saved result lacks those rows. Fit the model again from the data."
        )
    smooths = design.formula.all_smooths
    stages = [_formula(stage, smooths, stated) for stage in design.formula.stages]
    _refuse_booleans(design)
    areas = penalised_areas(smooths, design.predictors, request.knots)

    def terms(own: Request) -> dict[str, Any]:
        """Return the arguments that differ among the formulas of a list."""
        formula, names = own.design.formula, own.design.parametric_names
        return {
            "formula": _formula(formula, smooths, stated),
            "spatial": tuple(formula.smooths.index(spec) + 1 for spec in own.spatial_specs) or None,
            "first_stage": [
                stages[own.first_stages[name]] if own.stage_of(name) else None
                for name in own.staged
            ],
            "covariates": tuple(names.index(name) + 1 for name in own.treated),
            "covariate_sp": [own.covariate_sp.get(name) for name in own.staged],
        }

    by_formula: dict[str, Any] = {}
    if family.is_joint:
        by_formula["parts"] = [
            terms(part) | {"sp": part.sp} | ({} if part.spatial else {"spatial": False})
            for part in part_requests(request)
        ]
        shared = design.formula.parts[len(family.predictor_names) :]
        by_formula["shared_by"] = [tuple(k + 1.0 for k in part.predictors) for part in shared]
    link = {"link": links_node(family)} if "link" in family.argument_names else {}
    return {
        **terms(request),
        **by_formula,
        "values": _values(design, areas, stated),
        **_rows(design),
        "family": {"name": family.name, **link, **family.arguments},
        "method": request.method,
        "sp": request.sp or None,
        "scale": request.scale,
        **{name: getattr(request, name) for name in PLAIN},
        "knots": _knots(request, areas, stated),
        "control": _control(request).for_r(),
        "curves": {
            safe_name(Trend(name).label): smooths.index(spec) + 1
            for spec in request.treated_smooths
            for name in spec.variables
        },
        "compares_levels": bool(design.recipe.layout.compared),
        "matrices": {
            safe_name(matrix.name): tuple(map(safe_name, matrix.columns))
            for spec in smooths
            for matrix in spec.matrices
        },
        "lags": tuple(map(safe_name, request.lagged)),
        "penalties": [
            {
                "columns": tuple(
                    design.parametric_names.index(name) + 1 for name in penalty.columns
                ),
                "S": penalty.matrix,
                "rank": penalty.rank,
                "sp": penalty.sp,
            }
            for penalty in request.paraPen
        ],
        "planar_edf": PLANAR_TREND_EDF,
        "survey": _survey(request),
        "correlation": _correlation(request),
    }


def _survey(request: Request) -> dict[str, Any] | None:
    """Return a survey's design on the fitted rows, numbered from 1, or None if there is none."""
    if (survey := request.meaning.survey) is None:
        return None
    numbers = {"cluster": survey.cluster + 1, "stratum": survey.stratum[survey.cluster] + 1}
    return {
        name: values.astype(float)
        for name, values in (numbers | {"sampled": survey.sampled}).items()
    }


def _correlation(request: Request) -> dict[str, Any] | None:
    """Return the errors' structure on the fitted rows, with groups numbered from 1, or None."""
    if (errors := request.correlation) is None:
        return None
    options: dict[str, Any] = {"fixed": errors.is_fixed}
    options |= {"value": errors.values} if errors.values else {}
    options |= dict(zip("pq", errors.orders, strict=True)) if errors.kind == "corARMA" else {}
    options |= {"nugget": True} if errors.has_nugget else {}
    places = {"group": errors.group + 1.0, "positions": errors.positions}
    return {"kind": errors.kind, "options": options, **places}


def _control(request: Request) -> Control:
    """Return the request's control settings, with its `tolerance` applied if it has any."""
    control, tolerance = request.control, request.tolerance
    if tolerance is None:
        return control
    epsilon = min(tolerance, control.epsilon)
    return replace(control, epsilon=epsilon, mgcv_tol=tolerance, conv_tol=tolerance)


def safe_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table's raw columns under the names and levels that are safe to send to R."""
    columns = {safe_name(str(name)): _safe_value(column.array) for name, column in table.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


def _refuse_booleans(design: Design) -> None:
    """Refuse a boolean variable in a smooth.

    A native smooth takes a boolean as a factor, but mgcv's smooths cannot use it.
    """
    for spec in design.formula.all_smooths:
        for label, node in smooth_variables([spec]).items():
            values = design.predictors.variables[label]
            if not isinstance(values, pd.Categorical) or levels_of(values) != ["FALSE", "TRUE"]:
                continue
            if isinstance(node, Name):
                is_boolean = design.predictors.table[node.name].dtype == bool
            else:
                is_boolean = isinstance(node, Call) and node.function == "I"
            if is_boolean:
                raise InputError(
                    f"mgcv cannot take the boolean {label} in {spec.label}. Make it a categorical "
                    "column of the data, or use the native engine."
                )


def _rows(design: Design) -> dict[str, Any]:
    """Return the `data`, `weights` and `offset` to send to R.

    The incomplete rows are included if the design holds them, because R evaluates scale() and the
    like before it drops rows.
    """
    per_row = {"weights": design.weights, "offset": design.extra_offset}
    if design.all_rows is None:
        return {"data": safe_table(design.predictors.table), **per_row}
    with_gaps = {name: on_all_rows(values, design.predictors) for name, values in per_row.items()}
    return {"data": safe_table(design.all_rows), **with_gaps}


def _formula(formula: Formula, all_smooths: Sequence[SmoothSpec], stated: _Stated) -> Call:
    """Return a formula as a call to `~` that is safe to send to R.

    `all_smooths` has the smooths of the model and its first stages, and fixes their numbering.
    """
    safe = partial(_safe_node, stated=stated)
    terms: list[Node] = [Constant(float(formula.intercept))]
    terms += [_joined(":", [*map(safe, term)]) for term in formula.terms.values()]
    if formula.offsets:
        # The offsets are summed into one term, because gam keeps only the first of several.
        total = _joined("+", [*map(safe, formula.offsets)])
        terms.append(Call("offset", (total,), (None,)))
    terms += [_smooth(spec, all_smooths.index(spec), stated) for spec in formula.smooths]
    return _joined("~", [safe(formula.response), _joined("+", terms)])


def _joined(operator: str, nodes: list[Node]) -> Any:
    """Return the expression that joins the nodes with a binary operator, as in a + b + c."""
    return reduce(lambda left, right: Call(operator, (left, right), (None, None)), nodes)


def _smooth(spec: SmoothSpec, position: int, stated: _Stated) -> Call:
    """Return the call, such as s(x, k=.k1), that stands for a smooth in R's formula.

    Each option is a variable and not a number, since gam would round a number when it turns the
    formula into text and back.
    """
    for label, node in spec.variables.items():
        if spec.traits[label].is_random_effect and not isinstance(node, Name):
            raise InputError(
                f'mgcv cannot take the expression {label} with bs="re". Make it a column of '
                "the data, or use the native engine."
            )
    variables = [_safe_node(node, stated) for node in spec.variables.values()]
    options: dict[str, Node] = {key: Name(_option_name(key, position)) for key in spec.arguments}
    if spec.by is not None:
        options["by"] = _safe_node(spec.by[1], stated)
    keywords = (*[None] * len(variables), *options)
    require_known(spec.function)
    return Call(spec.function, (*variables, *options.values()), keywords)


def _option_name(key: str, position: int) -> str:
    """Return the R variable that holds an option of a smooth, such as `.k1` for the first k."""
    return f".{key}{position + 1}"


def _values(design: Design, areas: _Areas, stated: _Stated) -> dict[str, Any]:
    """Return the constants and smooth options that R's formula refers to, by their names in R."""
    values = {safe_name(name): _safe_value(value) for name, value in design.constants.items()}
    for position, spec in enumerate(design.formula.all_smooths):
        names = {label: _in_r(node, stated) for label, node in spec.variables.items()}
        for key, value in spec.arguments.items():
            for traits in traits_among([spec]) if key == "xt" else ():
                value = traits.xt_for_r(value, names)
            values[_option_name(key, position)] = _option(key, value, areas)
    return values


def _in_r(node: Node, stated: _Stated) -> str:
    """Return the text of an expression as R itself prints it, with stand-ins for unsafe names."""
    return str(session.call("deparse1", _safe_node(node, stated))[0])


def _option(key: str, value: Any, areas: _Areas) -> Any:
    """Return the value of a smooth's option, such as `xt` or `nb`, in the form that mgcv takes."""
    if key == "nb" and isinstance(value, Mapping):
        # Neighbours go as positions, which is the form in which mgcv takes an island.
        position = {area: index + 1 for index, area in enumerate(value)}
        return {safe_text(a): tuple(position[b] for b in others) for a, others in value.items()}
    if key == "polys" and isinstance(value, Mapping):
        return {safe_text(area): vertices for area, vertices in value.items()}
    if isinstance(value, pd.DataFrame):
        # A penalty goes in the areas' order and without their names, because mgcv takes the names
        # only if the levels are sorted.
        penalty = value.rename(index=level_label, columns=level_label)
        order = next(list(names) for names in areas.values() if set(names) == set(penalty))
        return penalty.loc[order, order].to_numpy(dtype=float)
    if isinstance(value, Mapping):
        return {name: _option(name, item, areas) for name, item in value.items()}
    if isinstance(value, list):
        return [
            None if item is None and key == "xt" else _option(key, item, areas) for item in value
        ]
    return (None,) if value is None and key not in ("xt", "sp", "id") else value


def _knots(request: Request, areas: _Areas, stated: _Stated) -> dict[str, Any]:
    """Return mgcv's `knots` argument: the user's knots, and the areas of each given penalty."""
    nodes = {
        label: node
        for spec in request.design.formula.all_smooths
        for label, node in spec.variables.items()
    }
    knots: dict[str, Any] = {}
    for label, values in {**request.knots, **areas}.items():
        if label in nodes:
            name = _in_r(nodes[label], stated)
            is_text = isinstance(values, tuple)
            knots[name] = _safe_value(pd.Categorical(values, values) if is_text else values)
    return knots


def _safe_node(node: Node, stated: _Stated) -> Node:
    """Return an expression with its unsafe names and text replaced by stand-ins.

    A call that is a key of `stated` is first replaced by its value there. A function that spplus
    does not know is refused.
    """
    match stated.get(node, node):
        case Name(name):
            return Name(safe_name(name))
        case Constant(str(text)):
            return Constant(safe_text(text))
        case Call(function, arguments, keywords):
            require_known(function)
            return Call(function, tuple(_safe_node(part, stated) for part in arguments), keywords)
    return node


def _safe_value(value: Any) -> Any:
    """Return a value with any unsafe text or factor levels in it replaced by stand-ins."""
    if isinstance(value, pd.Categorical):
        renamed = value.rename_categories([safe_text(str(level)) for level in value.categories])
        return with_contrasts(renamed, _safe_value(contrasts_of(value)))
    if isinstance(value, str):
        return safe_text(value)
    if isinstance(value, tuple | list) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "OU"
    ):
        return tuple(_safe_value(item) for item in value)
    return value
