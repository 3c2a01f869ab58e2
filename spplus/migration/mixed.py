"""What a saved gamm or gamm4 has beside its gam: the random effects, and the criterion."""

import numpy as np

from spplus.errors import InputError
from spplus.formula.deparse import deparse
from spplus.formula.syntax import Call, Constant, Name, Node
from spplus.matrices.arrays import FloatArray
from spplus.migration.language import as_node
from spplus.migration.saved import as_matrix
from spplus.tables.serialised import RValue

_OF_SMOOTHS = ("pdIdnot", "pdTens")


def fitter_of(whole: RValue) -> str:
    return "gamm" if whole["lme"] else "gamm4"


def method_of(whole: RValue) -> str:
    """gamm4 labels its `$gam` as REML even where it was not, so lme4's own fit is asked."""
    if whole["lme"]:
        return str(whole["lme"]["method"].first)
    return "REML" if whole["mer"].attribute("devcomp")["dims"].by_name()["REML"] else "ML"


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
    is_gaussian = whole["gam"]["family"]["family"].first == "gaussian"
    if is_gaussian and structure.attribute("fixedSigma").first:
        raise InputError("spplus lacks lmeControl's `sigma`. Use gam() with `scale` as its square.")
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


def fixed_weights(whole: RValue) -> Node | None:
    """Return the weights that `varFixed(~v)` stands for, 1 / v. PQL makes one of its own."""
    variance = whole["lme"]["modelStruct"]["varStruct"]
    if "varFixed" not in variance.classes or whole["gam"]["method"].first == "PQL":
        return None
    match covariate := as_node(variance.attribute("formula").items[-1]):
        case Call("/", (Constant(1.0), precision)):
            return precision
    divisor = covariate if isinstance(covariate, Name) else Call("(", (covariate,), (None,))
    return Call("/", (Constant(1.0), divisor), (None, None))


def whole_predictor(whole: RValue) -> FloatArray:
    """Return η with the random effects, which `$gam` leaves out."""
    if not whole["lme"]:
        response = whole["mer"].attribute("resp").attribute(".xData")
        return np.asarray((response[".->eta"] or response[".->mu"]).items)
    frame = whole["gam"]["model"].by_name()
    offsets = [own.items for name, own in frame.items() if name.startswith("offset(")]
    return np.asarray(as_matrix(whole["lme"]["fitted"])[:, -1] + sum(offsets))


def _effects(columns: list[str]) -> str:
    slopes = [name for name in columns if name != "(Intercept)"]
    return " + ".join(["1" if len(slopes) < len(columns) else "0", *slopes])
