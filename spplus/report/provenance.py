"""The call and the versions that reproduce a report."""

import importlib.metadata
import platform
from typing import Any

from spplus.families.catalogue import family_text
from spplus.formula.design import Design
from spplus.formula.options import BUILT_IN
from spplus.formula.parser import parse_formula
from spplus.formula.syntax import Call, Name
from spplus.report.sections import Subject
from spplus.request.stages import stage_argument
from spplus.results.fit import internals

_LIBRARIES = ("spplus", "numpy", "scipy", "pandas", "matplotlib")


def python_call(subject: Subject, is_assessed: bool) -> str:
    """Python that repeats the analysis. What is too large to print stands as a variable."""
    request = internals(subject.comparison.fits["spatial"]).request
    design = request.design
    defaults: dict[str, Any] = {"family": "gaussian", "method": "GCV.Cp", "sp": None, "scale": 0}
    defaults |= {"gamma": 1, "select": False, "weighted": True, "covariate_sp": {}}
    defaults |= {"tolerance": None, "mgcv_version": None}
    given = {name: getattr(request, name) for name in defaults} | {
        "family": family_text(request.family)
    }
    options = {name: repr(value) for name, value in given.items() if value != defaults[name]}
    if len(design.formula.smooths) > 1:
        labels = [spec.label for spec in request.spatial_specs]
        options["spatial"] = repr(labels if request.also_spatial else labels[0])
    if request.first_stages:
        options["first_stage"] = repr(stage_argument(request))
    if set(request.treated) != set(design.parametric_names) - {"(Intercept)"}:
        options["covariates"] = repr(list(request.treated))
    is_used = {
        "weights": (design.weights != 1).any(),
        "offset": design.extra_offset.any(),
        "knots": bool(request.knots),
        "env": _uses_env(design),
    }
    options |= {name: name for name in is_used if is_used[name]}
    if subject.fit.engine != "native":
        options["engine"] = repr(subject.fit.engine)
    arguments = [repr(design.formula.text), "data", *(f"{k}={v}" for k, v in options.items())]
    intervals = [f"level={subject.level!r}", f"cov_type={subject.cov_type!r}"]
    if (groups := subject.groups) is not None:
        intervals.append(f"groups={groups!r}" if isinstance(groups, str) else "groups=groups")
    function, name = ("assess", "answer") if is_assessed else ("compare", "comparison")
    if is_assessed:
        arguments += [f"model={subject.fit.model!r}", *intervals]
    lines = [
        "import spplus",
        "",
        f"{name} = spplus.{function}(",
        *(f"    {argument}," for argument in arguments),
        ")",
        f"page = spplus.report.render_report({name}, {', '.join(intervals)})",
    ]
    return "\n".join(lines)


def versions(engine: str) -> dict[str, str]:
    """Of everything that the numbers and plots depend on."""
    found = {name: _version(name) for name in _LIBRARIES}
    found |= {"Python": platform.python_version()}
    if engine == "mgcv":
        from spplus.bridge import session

        # A comparison can be saved, and opened where there is no R.
        found |= session.versions() if session.is_available() else {"R and mgcv": "unknown"}
    return found


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def _uses_env(design: Design) -> bool:
    """Whether the formula holds a name that the data do not explain."""
    known = {".", *BUILT_IN, *design.predictors.table, *design.recipe.schema.reference_systems}
    pending = list(parse_formula(design.formula.text))
    while pending:
        node = pending.pop()
        if isinstance(node, Call):
            pending.extend(node.arguments)
        elif isinstance(node, Name) and node.name not in known:
            return True
    return False
