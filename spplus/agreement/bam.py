"""How far R's `bam`, `gamm` or `gamm4` ends from the exact fit that it approximates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from spplus.agreement.answers import MODEL, fitted_errors
from spplus.agreement.differences import Row
from spplus.agreement.pair import EnginePair
from spplus.agreement.result import Agreement
from spplus.bridge.engine import MgcvEngine
from spplus.errors import FitError
from spplus.matrices.arrays import FloatArray
from spplus.results.fit import Fit, internals

# In standard errors. Further than this, a saved fit is more likely of another model or other data.
NEAR = 1.0


def with_bam_run(found: Agreement, pair: EnginePair) -> Agreement:
    try:
        numbers = cast(MgcvEngine, pair.mgcv.engine).bam_numbers()
    except FitError as error:
        failure = f"{pair.request.fitter}() failed: {error}"
        return replace(found, explanation=f"{found.explanation} {failure}".strip())
    return with_bam(found, pair.native.fit("spatial"), numbers)


def with_bam(found: Agreement, exact: Fit, numbers: Mapping[str, FloatArray]) -> Agreement:
    distances = {row.quantity: row.difference for row in rows_from_bam(exact, numbers)}
    return replace(found, bam_distance=distances, _fitter=internals(exact).request.fitter)


def rows_from_bam(exact: Fit, numbers: Mapping[str, FloatArray]) -> list[Row]:
    """The farthest slope and fitted value. The intercept depends on how bam centres."""
    solution, rows = internals(exact).solution, internals(exact).request.design.predictors
    table = exact.tidy().assign(bam=numbers["parametric"]).drop("(Intercept)", errors="ignore")
    sides = {"coefficients": table[["estimate", "bam", "std_error"]].to_numpy().T}
    if "link" in numbers:
        errors = fitted_errors(solution, rows)
        sides["fitted values"] = np.array([solution.linear_predictor, numbers["link"], errors])
    found = []
    for quantity, (ours, theirs, errors) in sides.items():
        if np.any(errors > 0):
            gaps = np.abs(ours - theirs) / np.where(errors > 0, errors, np.inf)
            i, unit = int(gaps.argmax()), "std. errors"
            gap = float(gaps[i])
            found.append(Row(MODEL, quantity, "", ours[i], theirs[i], gap, unit, NEAR, gap <= NEAR))
    return found
