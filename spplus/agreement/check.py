"""`crosscheck`, and the comparison of fits that exist already."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from spplus.agreement.answers import MODEL, answer_of, as_answer, some_rows, stages_of
from spplus.agreement.bam import with_bam_run
from spplus.agreement.explain import explained
from spplus.agreement.judge import judge
from spplus.agreement.pair import EnginePair
from spplus.agreement.result import Agreement
from spplus.agreement.tolerances import FIXED
from spplus.bridge import session
from spplus.bridge.names import numbered
from spplus.errors import InputError
from spplus.models.analysis import analyse
from spplus.request.arguments import as_gam, with_keywords
from spplus.request.model_table import ModelName, model_named
from spplus.request.options import CrosscheckOptions
from spplus.results.fit import Fit, internals


@with_keywords
def crosscheck(
    formula: str,
    data: Any,
    model: ModelName = "spatial_plus",
    *,
    newdata: Any = None,
    **options: Unpack[CrosscheckOptions],
) -> Agreement:
    """Fit a model natively and in mgcv, and compare the two, quantity by quantity. Needs R.

    Args:
        formula, data: As in `gam`.
        model: "gam", "bam", "gamm", "gamm4", or a key of `compare(...).fits`.
        newdata: The rows on which to compare predictions. By default, some rows of `data`.
        options: Those of the model's own function.

    Returns:
        An `Agreement`: a table of the differences, `agrees`, and the `cause` if they do not.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> spplus.crosscheck("log(CMEDV) ~ NOX + s(x, y)", boston).agrees
        True
    """
    entry = model_named(model)
    if "engine" in options:
        raise InputError("crosscheck always runs both engines. Leave `engine` out.")
    formula, data, given = as_gam(model, formula, data, options)
    native = analyse(
        formula,
        data,
        needs_spatial=entry.needs_location,
        treats_smooths=bool(entry.trends),
        chooses_stages=bool(entry.trends) and not entry.regresses_response,
        **given,
    )
    new_rows = None if newdata is None else native.request.design.evaluate(newdata)
    if new_rows is not None and not new_rows.kept.any():
        raise InputError("`newdata` has no complete row, so there are no predictions to compare.")
    pair = EnginePair.with_mgcv_at_hand(native.request, new_rows)
    found = judged_in_r(pair, entry.name)
    return found if native.request.fitter == "gam" else with_bam_run(found, pair)


def judged_in_r(pair: EnginePair, model: str) -> Agreement:
    found, versions = explained(pair, model), session.versions()
    return replace(found, mgcv_version=versions["mgcv"], r_version=versions["R"])


def compare_fits(native: Fit, reference: Fit | Mapping[str, Any]) -> Agreement:
    """Compare a native fit with mgcv's, or with numbers that were saved from it.

    Saved numbers go by the names in the `quantity` column of `Agreement.table`, each a number, an
    array or a mapping by term. Fitted values are on the link scale. Only what is given is compared.
    """
    if native.engine != "native":
        raise InputError('The first fit must be made with engine="native".')
    request, stages = internals(native).request, stages_of(internals(native).solution)
    rows = some_rows(request.design.predictors)
    if isinstance(reference, Fit):
        theirs = stages_of(internals(reference).solution)
        if list(theirs) != list(stages):
            raise InputError("The two fits are not of the same model and covariates.")
        answers = {name: answer_of(stage, rows) for name, stage in theirs.items()}
        return judge(request, stages, answers, rows)
    known = FIXED.by_quantity(0)
    answer = as_answer(reference)
    answer["sp"] = numbered(answer.get("sp", {}))
    if set(answer) - set(known) or not any(answer.values()):
        raise InputError(f"The saved numbers must be some of: {', '.join(known)}.")
    return judge(request, stages, {MODEL: answer}, rows, complete=False)
