"""How R is started and spoken to."""

import io
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.bridge import session

FORMULA = "height ~ z + s(x, y, k=15)"
WITHOUT_R = "import sys; sys.modules['rpy2'] = None\nimport pickle, spplus\n"


def run_python(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_without_r_the_error_points_to_the_doctor():
    call = "spplus.gam('CMEDV ~ NOX', spplus.load_dataset('boston'), engine='mgcv')"
    last_line = run_python(WITHOUT_R + call).stderr.splitlines()[-1]
    assert last_line.startswith("spplus.errors.SetupError: R with mgcv is needed")
    assert "spplus doctor" in last_line


@pytest.mark.slow
@pytest.mark.r
def test_a_pickled_fit_gives_its_summary_without_r(survey, tmp_path):
    fit = spplus.spatial_plus(FORMULA, survey, engine="mgcv")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(fit))
    script = "print(pickle.load(open(sys.argv[1], 'rb')).summary())"
    result = run_python(WITHOUT_R + script, tmp_path / "fit.pickle")
    assert result.stdout.strip() == str(fit.summary())


@pytest.mark.r
def test_warnings_of_r_arrive_as_ours_and_nothing_is_printed(survey, capfd):
    with pytest.warns(spplus.RWarning, match="R warned: non-integer #successes"):
        spplus.gam("u ~ z", survey, family="binomial", engine="mgcv", allow="fractional_counts")
    assert capfd.readouterr() == ("", "")


@pytest.mark.r
def test_errors_of_r_arrive_as_ours_and_r_carries_on(survey):
    with pytest.raises(spplus.FitError, match="R stopped: no such thing"):
        session.call("stop", "no such thing")
    assert spplus.gam(FORMULA, survey, engine="mgcv").converged


@pytest.mark.r
def test_rank_deficiency_in_mgcv_is_not_passed_over(survey):
    with pytest.warns(spplus.SpplusWarning, match="only 15 of the 16 coefficients"):
        spplus.gam("height ~ x + s(x, y, k=15)", survey, engine="mgcv")


@pytest.mark.r
def test_threads_take_turns(survey):
    def estimate(k, engine="mgcv"):
        return spplus.spatial_plus(f"height ~ z + s(x, y, k={k})", survey, engine=engine).params[
            "z"
        ]

    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(estimate, range(10, 16)))
    assert_allclose(found, [estimate(k, "native") for k in range(10, 16)], atol=1e-5)


@pytest.mark.slow
@pytest.mark.r
def test_the_reference_code_runs_from_rscript_alone(survey, tmp_path):
    survey.to_csv(tmp_path / "survey.csv")
    models = ("spatial_plus", "rsr", "gsem", "augmented")
    script = f"""
        source(commandArgs(TRUE))
        d <- read.csv("survey.csv")
        fits <- lapply(c({", ".join(models)}), function(model) model({FORMULA}, d, weights = "w"))
        write.csv(data.frame(
          z = sapply(fits, function(fit) summary(fit)$p.table["z", "Estimate"]),
          gap = sapply(fits, function(fit) max(abs(predict(fit, d) - fitted(fit))))
        ))"""
    (tmp_path / "script.R").write_text(script)
    command = ["Rscript", "script.R", str(session.reference_folder() / "spplus.R")]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    table = pd.read_csv(io.StringIO(result.stdout))
    native = [getattr(spplus, model)(FORMULA, survey, weights="w").params["z"] for model in models]
    assert_allclose(table.z, native, atol=1e-5)
    assert np.all(table.gap < 1e-9)


@pytest.mark.slow
@pytest.mark.r
def test_r_can_start_in_a_thread_and_leaves_the_library_path_alone():
    script = """
import os, threading, spplus
path, boston = os.environ.get("LD_LIBRARY_PATH"), spplus.load_dataset("boston")
thread = threading.Thread(target=lambda: print(spplus.gam("RM ~ NOX", boston, engine="mgcv").nobs))
thread.start()
thread.join()
print(spplus.gam("RM ~ x", boston, engine="mgcv").nobs, os.environ.get("LD_LIBRARY_PATH") == path)
"""
    result = run_python(script)
    assert (result.stdout.split(), result.stderr) == (["506", "506", "True"], "")


@pytest.mark.r
def test_more_coefficients_than_rows_agree_or_get_the_remedy(survey):
    if session.mgcv_version().startswith("1.8"):
        with pytest.raises(spplus.FitError, match=r"more coefficients than data.*native engine"):
            spplus.gam(FORMULA, survey.iloc[:15], engine="mgcv")
    else:
        assert spplus.crosscheck(FORMULA, survey.iloc[:15], "gam", method="REML").agrees


@pytest.mark.slow
@pytest.mark.r
def test_starting_r_keeps_the_callers_handler_for_ctrl_c():
    script = """
import signal, spplus
signal.signal(signal.SIGINT, lambda *_: print("mine"))
spplus.gam("RM ~ NOX", spplus.load_dataset("boston"), engine="mgcv")
signal.raise_signal(signal.SIGINT)
"""
    result = run_python(script)
    assert (result.stdout, result.stderr) == ("mine\n", "")
