"""The script that times one case in spplus. A separate process isolates the peak memory."""

import json
import re
import resource
import sys
import time
import warnings
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd

import spplus
from spplus.study.replicate import fit_replicate
from validation.benchmark.cases import CASES, Case, scattered

_PENALISED = ("spatial", "rsr", "gsem", "spatial_plus")
_NINE_MODELS = ("null", *_PENALISED, *(f"{model}_fx" for model in _PENALISED))


def estimate(case: Case, frame: pd.DataFrame, arguments: dict[str, Any]) -> float:
    """Do a case's task in spplus, and return the estimated effect of x.

    The task includes all that a user waits for: the basis, the fits and the standard errors.
    """
    if case.task == "summary":
        model = {"family": case.family, "method": case.method, "select": case.select}
        if "gamm" in case.rivals:
            fit = spplus.gamm(case.formula, frame, random="list(group=~1)", method=case.method)
        else:
            fitter: Any = spplus.bam if case.rivals == ("discrete",) else spplus.gam
            fit = fitter(case.formula, frame, **model, **arguments)
        str(fit.summary())
        return float(fit.params["x"])
    if case.task == "call":
        functions = {"correlation": spplus.gamm, "rho": spplus.bam}
        function: Any = functions.get(next(iter(case.options), ""), spplus.gam)
        options = {"family": case.family, "method": case.method, **case.options}
        fit = function(case.formula, frame, **options, **arguments)
        str(fit.summary())
        return float(fit.params["x"])
    if case.task == "report":
        spplus.report.render_report(comparison := spplus.compare(case.formula, frame))
        return float(comparison.fits["spatial_plus"].params["x"])
    if case.task == "study":
        records = fit_replicate(frame, spplus.Scenario(), _NINE_MODELS, "native")
        if failures := [record.failure for record in records.values() if record.failure]:
            raise RuntimeError(failures[0])
        return records["spatial_plus"].numbers["estimate"]
    fit = spplus.spatial_plus(
        case.formula, frame, family=case.family, method=case.method, **arguments
    )
    return float(fit.tidy().loc["x", "estimate"])


def main(name: str, data_file: str) -> None:
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    case, frame = CASES[name], pd.read_pickle(data_file)
    env, frame.attrs = frame.attrs, {}
    arguments = {"knots": env.pop("knots", None), "env": env}
    # A small fit comes first, so that imports are not timed, just as `library(mgcv)` is not.
    # Nothing else is kept between calls.
    spplus.spatial_plus("y ~ x + s(t1, t2, k=10)", scattered(50)).summary()
    seconds = []
    for _ in range(case.repeats):
        start = time.perf_counter()
        beta = estimate(case, frame, arguments)
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": median(seconds), "estimate": beta, "peak_bytes": peak_bytes()}))


def peak_bytes() -> int:
    """Return the peak memory of this process, in bytes.

    On Linux the peak is read from /proc, because there `ru_maxrss` is never less than the parent
    process's.
    """
    status = Path("/proc/self/status")
    if status.exists() and (match := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return 1024 * int(match[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


if __name__ == "__main__":
    main(*sys.argv[1:])
