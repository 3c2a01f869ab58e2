"""Times one case in a process of its own, so that the peak memory is that case's."""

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


def estimate(case: Case, frame: pd.DataFrame, given: dict[str, Any]) -> float:
    """That of x, after all that a user waits for: basis, fits and standard errors."""
    if case.task == "summary":
        model = {"family": case.family, "method": case.method, "select": case.select}
        if "gamm" in case.rivals:
            fit = spplus.gamm(case.formula, frame, random="list(group=~1)", method=case.method)
        else:
            fit = spplus.gam(case.formula, frame, **model, **given)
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
    fit = spplus.spatial_plus(case.formula, frame, family=case.family, method=case.method, **given)
    return float(fit.tidy().loc["x", "estimate"])


def main(name: str, data_file: str) -> None:
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    case, frame = CASES[name], pd.read_pickle(data_file)
    env, frame.attrs = frame.attrs, {}
    given = {"knots": env.pop("knots", None), "env": env}
    # Imports are left out, as `library(mgcv)` is. Nothing else is kept between calls.
    spplus.spatial_plus("y ~ x + s(t1, t2, k=10)", scattered(50)).summary()
    seconds = []
    for _ in range(case.repeats):
        start = time.perf_counter()
        beta = estimate(case, frame, given)
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": median(seconds), "estimate": beta, "peak_bytes": peak_bytes()}))


def peak_bytes() -> int:
    """Linux's `ru_maxrss` is never less than the parent process's, so there the status is read."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return 1024 * int(found[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


if __name__ == "__main__":
    main(*sys.argv[1:])
