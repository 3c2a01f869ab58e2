"""What a saved gamm or gamm4 has beside its gam: the random effects, and the criterion."""

from spplus.errors import InputError
from spplus.formula.deparse import deparse
from spplus.formula.syntax import Name
from spplus.migration.language import as_node
from spplus.tables.serialised import RValue

_OF_SMOOTHS = ("pdIdnot", "pdTens")


def fitter_of(whole: RValue) -> str:
    return "gamm" if whole["lme"] else "gamm4"


def method_of(whole: RValue) -> str:
    method = (whole["lme"] or whole["gam"])["method"].first
    return "REML" if str(method).endswith("REML") else "ML"


def random_text(whole: RValue) -> str | None:
    """As `random` takes it. The smooths' own random effects are left out."""
    if not whole["lme"]:
        columns = whole["mer"].attribute("cnms")
        bars = [
            f"({_effects(list(own.items))} | {group})"
            for group, own in zip(columns.names, columns.items, strict=True)
            if not str(group).startswith("Xr")
        ]
        return f"~{' + '.join(bars)}" if bars else None
    structure = whole["lme"]["modelStruct"]
    if structure["corStruct"]:
        raise InputError(
            "spplus lacks gamm's argument `correlation`. Put a smooth of location or time in the "
            'formula, and for the intervals use cov_type="spatial", or "cluster" with the groups.'
        )
    if structure["varStruct"] and "varFixed" not in structure["varStruct"].classes:
        raise InputError('spplus lacks the variance functions of gamm. Use cov_type="robust".')
    entries = []
    for group, own in reversed(structure["reStruct"].by_name().items()):
        if own.classes[0] not in _OF_SMOOTHS:
            formula = own.attribute("formula")
            if "formula" not in formula.classes:
                raise InputError(f"spplus lacks the {own.classes[0]} of `{group}` in `random`.")
            side = f"~{deparse(as_node(formula.items[-1]))}"
            side = f"pdDiag({side})" if own.classes[0] == "pdDiag" else side
            entries.append(f"{deparse(Name(group))}={side}")
    return f"list({', '.join(entries)})" if entries else None


def _effects(columns: list[str]) -> str:
    slopes = [name for name in columns if name != "(Intercept)"]
    return " + ".join(["1" if len(slopes) < len(columns) else "0", *slopes])
