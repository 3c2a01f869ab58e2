"""`crosscheck`, and the comparison of fits that exist already."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spplus.agreement.answers import MODEL, answer_of, as_answer, some_rows, stages_of
from spplus.agreement.explain import explained
from spplus.agreement.judge import judge
from spplus.agreement.pair import EnginePair
from spplus.agreement.result import Agreement
from spplus.agreement.tolerances import FIXED
from spplus.bridge import session
from spplus.bridge.names import numbered
from spplus.errors import InputError
from spplus.models.analysis import analyse
from spplus.models.request import MODELS
from spplus.results.fit import Fit


def crosscheck(
    formula: str, data: Any, model: str = "spatial_plus", *, newdata: Any = None, **options: Any
) -> Agreement:
    """Fit a model natively and in mgcv, and compare the two, quantity by quantity.

    `model` is "gam" or a key of `compare(...).fits`, and `options` are those of that model's
    function. Predictions are compared on `newdata`, or else on some rows of `data`. Needs R.

    >>> check = crosscheck("log(CMEDV) ~ NOX + s(x, y)", load_dataset("boston"))  # doctest: +SKIP
    >>> check.agrees  # doctest: +SKIP
    True
    """
    if model not in ("gam", *MODELS):
        raise InputError(f"There is no model {model!r}. Choose from: gam, {', '.join(MODELS)}.")
    if "engine" in options:
        raise InputError("crosscheck always runs both engines. Leave `engine` out.")
    model = "spatial" if model == "gam" else model
    native = analyse(formula, data, needs_spatial=model != "spatial", **options)
    new_rows = None if newdata is None else native.request.design.evaluate(newdata)
    if new_rows is not None and not new_rows.kept.any():
        raise InputError("`newdata` has no complete row, so there are no predictions to compare.")
    found = explained(EnginePair.with_mgcv_at_hand(native.request, new_rows), model)
    versions = session.versions()
    return replace(found, mgcv_version=versions["mgcv"], r_version=versions["R"])


def compare_fits(native: Fit, reference: Fit | Mapping[str, Any]) -> Agreement:
    """Compare a native fit with mgcv's, or with numbers that were saved from it.

    Saved numbers go by the names in the `quantity` column of `Agreement.table`, each a number, an
    array or a mapping by term. Fitted values are on the link scale. Only what is given is compared.
    """
    if native.engine != "native":
        raise InputError('The first fit must be made with engine="native".')
    request, stages = native._request, stages_of(native._solution)
    rows = some_rows(request.design.predictors)
    if isinstance(reference, Fit):
        theirs = stages_of(reference._solution)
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
