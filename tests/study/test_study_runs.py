"""What a study records, and that no way of running it changes the numbers."""

import contextlib
import dataclasses
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray

import spplus
from spplus import FitError, InputError, Scenario, SetupError, open_study, run_study, simulate
from spplus.models.analysis import Analysis
from spplus.study import workers
from spplus.study.storage import claim, save_study

SCENARIO = Scenario(n=80, k=15)
SETTINGS = {"replicates": 16, "seed": 7, "models": ("spatial", "spatial_plus")}


def run(scenario=SCENARIO, **changes):
    return run_study(scenario, **{**SETTINGS, "n_jobs": 1, **changes})


@pytest.fixture(scope="module")
def serial():
    return run()


@pytest.fixture
def started(monkeypatch):
    """The numbers of the replicates that this process runs."""
    numbers, real = [], workers.run_replicate

    def spy(plan, replicate):
        numbers.append(replicate)
        return real(plan, replicate)

    monkeypatch.setattr(workers, "run_replicate", spy)
    return numbers


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    ("family", "r_family", "basis"),
    [
        ("gaussian", "gaussian", "tp"),
        ("gaussian", "gaussian", "mrf"),
        ("poisson", "poisson", "gp"),
        ("exponential", "Gamma(link=log)", "tp"),
        ("binomial", "binomial", "tp"),
    ],
)
def test_a_study_records_what_the_models_give_on_the_simulated_frame(family, r_family, basis):
    scenario = dataclasses.replace(SCENARIO, family=family, basis=basis)
    study = run(scenario, replicates=2, models=None, cov_types="robust")
    frame = simulate(scenario, 7, replicate=1)
    assert ("gsem" in study.model) == (family == "gaussian")
    for model in study.model.values.tolist():
        formula, name = scenario.formula, model.removesuffix("_fx")
        if model == "null":
            formula = formula.partition(" + ")[0]
        elif model != name:
            formula = formula[:-1] + ", fx=TRUE)"
        function = spplus.gam if name in ("null", "spatial") else getattr(spplus, name)
        fit = function(formula, frame, family=r_family, env=frame.attrs)
        fitted = fit.fittedvalues * (10 if family == "binomial" else 1)
        if name == "gsem":  # the paper's: the response's trend, plus the last regression's fit
            residual = frame.x - fit.covariate_fits["x"].fittedvalues
            fitted = fit.response_fit.fittedvalues + fit.params["x"] * residual
        expected = {
            "estimate": fit.params["x"],
            "std_error": fit.bse["x"],
            "conf_low": fit.tidy().conf_low["x"],
            "conf_high_robust": fit.tidy(cov_type="robust").conf_high["x"],
            "mse": np.sum((fitted - frame.mu) ** 2),
            "edf": fit.edf,
            "score": fit.score,
        }
        found = study.sel(replicate=1, model=model, engine="native")
        assert {key: found[key].item() for key in expected} == pytest.approx(expected, rel=1e-6)


def test_the_recorded_test_is_the_confounding_test():
    study = run(replicates=1, models="augmented", cov_types="robust")
    for cov_type, name in [("bayes", ""), ("robust", "_robust")]:
        test = spplus.confounding_test(SCENARIO.formula, simulate(SCENARIO, 7), cov_type=cov_type)
        assert study[f"confounding_p_value{name}"].item() == pytest.approx(test.p_value["x"])


@pytest.mark.slow
@pytest.mark.r
def test_both_engines_fit_the_same_data(serial):
    study = run(replicates=2, models=None, engines=("mgcv", "native"))
    native, mgcv = (study.sel(engine=engine, drop=True) for engine in ("native", "mgcv"))
    assert (abs(native.estimate - mgcv.estimate) / mgcv.std_error).max(skipna=False) < 1e-4
    np.testing.assert_array_equal(study.checksum, serial.checksum[:2])
    assert "mgcv" in json.loads(study.attrs["versions"])


@pytest.mark.slow
def test_a_parallel_run_gives_the_same_numbers(serial):
    from joblib.externals.loky import get_reusable_executor

    try:
        xarray.testing.assert_identical(run_study(SCENARIO, **SETTINGS, n_jobs=2), serial)
    finally:
        get_reusable_executor().shutdown()


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def local_cluster(folder, n_workers):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
        silence_logs=50,
    )


@pytest.mark.slow
def test_a_cluster_with_no_worker_is_named_and_the_workers_versions_are_kept(tmp_path, monkeypatch):
    said, real = [], np.__version__
    monkeypatch.setattr("spplus.models.cluster._SECONDS_OF_SILENCE", 0.1)
    with local_cluster(tmp_path, n_workers=0) as cluster:
        monkeypatch.setattr(
            "spplus.models.cluster.warn", lambda text: (said.append(text), cluster.scale(1))
        )
        monkeypatch.setattr(np, "__version__", "2.0.99")  # in this process alone
        study = run(replicates=2, n_jobs=None, scheduler=cluster.scheduler_address)
        assert len(said) == 1
        assert f"dask worker {cluster.scheduler_address}" in said[0]
    assert json.loads(study.attrs["versions"])["numpy"] == real


def hold_file(monkeypatch, name, refusals):
    """As on Windows, where a file that a reader has open cannot be replaced."""
    replace, left = os.replace, iter(range(refusals))

    def refusing(source, target):
        if os.path.basename(target) == name and next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr("spplus.tables.write._PAUSES", (0.0, 0.0))


@pytest.mark.slow
@pytest.mark.parametrize("refusals", [1, 4])
def test_a_study_outlasts_a_reader_that_holds_its_file(serial, tmp_path, monkeypatch, refusals):
    hold_file(monkeypatch, "study.nc", refusals)
    run(store=tmp_path / "study.nc")
    xarray.testing.assert_identical(open_study(tmp_path / "study.nc"), serial)


@pytest.mark.slow
def test_a_file_that_is_held_to_the_end_loses_no_result(serial, tmp_path, monkeypatch):
    hold_file(monkeypatch, "study.nc", 10**6)
    with pytest.raises(InputError, match="All the results are in") as told:
        run(store=tmp_path / "study.nc")
    (spare,) = tmp_path.glob("study-*.nc")
    assert spare.name in str(told.value)
    xarray.testing.assert_identical(open_study(spare), serial)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_numbers(serial, tmp_path):
    from distributed import Client, WorkerPlugin

    store, victim = tmp_path / "study.nc", tmp_path / "victim"

    class Assassin(WorkerPlugin):
        """Kills the first worker to start a third replicate, and no other."""

        started = 0

        def transition(self, key, start, finish, **details):
            self.started += finish == "executing"
            if self.started == 3:
                with contextlib.suppress(FileExistsError):
                    victim.mkdir()
                    os.kill(os.getpid(), signal.SIGKILL)

    with local_cluster(tmp_path, n_workers=2) as cluster:
        with Client(cluster, set_as_default=False) as client:
            client.register_plugin(Assassin())
        before = set(cluster.scheduler.workers)
        study = run(store=store, n_jobs=None, scheduler=cluster.scheduler_address)
        assert len(before - set(cluster.scheduler.workers)) == 1
    xarray.testing.assert_identical(study, serial)
    xarray.testing.assert_identical(open_study(store), serial)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_same_numbers(serial, tmp_path, started):
    store = tmp_path / "study.nc"
    code = f"""
import os, signal
from spplus.study import Scenario, run_study, workers

real = workers.run_replicate
workers.run_replicate = lambda plan, replicate: (
    real(plan, replicate) if replicate < 9 else os.kill(os.getpid(), signal.SIGKILL)
)
run_study({SCENARIO!r}, n_jobs=1, store={str(store)!r}, **{SETTINGS!r})
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    saved = open_study(store).sizes["replicate"]
    assert 1 <= saved <= 9
    xarray.testing.assert_identical(run(store=store), serial)
    assert started == list(range(saved, 16))


def test_an_interrupt_saves_all_that_is_done(serial, tmp_path, monkeypatch):
    real = workers.run_replicate

    def interrupted(plan, replicate):
        if replicate == 3:
            raise KeyboardInterrupt
        return real(plan, replicate)

    monkeypatch.setattr(workers, "run_replicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(store=tmp_path / "study.nc")
    xarray.testing.assert_identical(open_study(tmp_path / "study.nc"), serial.head(replicate=3))


def test_a_study_fills_its_gaps_extends_and_never_shrinks(serial, tmp_path, started):
    store = tmp_path / "study.nc"
    save_study(serial.sel(replicate=[1, 3]), store)
    reordered = run(store=store, replicates=6, models=("spatial_plus", "spatial"))
    assert started == [0, 2, 4, 5]
    xarray.testing.assert_identical(reordered, serial.isel(replicate=range(6), model=[1, 0]))
    xarray.testing.assert_identical(run(store=store, replicates=2), serial.head(replicate=2))
    with xarray.open_dataset(store, engine="scipy") as plain:
        xarray.testing.assert_equal(plain, serial.head(replicate=6))
        assert plain.converged.dtype == bool


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 8}, "seed=7, not 8"),
        ({"scenario": dataclasses.replace(SCENARIO, beta=2)}, "beta=3.0, not 2.0"),
        ({"scenario": Scenario(k=15, sites=np.random.default_rng(0).random((80, 2)))}, "sites"),
        ({"models": "spatial"}, "models="),
        ({"engines": "mgcv"}, "engines="),
        ({"cov_types": "robust"}, "cov_types="),
    ],
)
def test_a_different_study_is_not_overwritten(serial, tmp_path, changes, message):
    store = tmp_path / "study.nc"
    save_study(serial, store)
    before = store.read_bytes()
    with pytest.raises(InputError, match=f"different study.*{message}"):
        run(store=store, **changes)
    assert store.read_bytes() == before


def test_other_files_are_not_overwritten(serial, tmp_path):
    def as_bytes(dataset):
        return bytes(dataset.to_netcdf(engine="scipy"))

    store, start = tmp_path / "study.nc", serial.head(replicate=2)
    for content, message in [
        (b"", "not a stored study"),
        (b"x,y\n1,2\n", "not a stored study"),
        (as_bytes(serial)[:-200], "damaged"),
        (as_bytes(xarray.Dataset({"rain": ("day", [1.0])})), "not a study"),
        (as_bytes(start.assign_attrs(format_version=99)), "Upgrade spplus"),
        (as_bytes(start.drop_vars("estimate")), "lacks estimate"),
        (as_bytes(start.assign_coords(checksum=start.checksum + 1e-4)), "no longer gives the data"),
    ]:
        store.write_bytes(content)
        with pytest.raises(InputError, match=message):
            run(store=store)
        assert store.read_bytes() == content


def test_a_save_that_fails_leaves_the_last_one(serial, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    store = tmp_path / "study.nc"
    save_study(serial.head(replicate=2), store)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        run(store=store)
    assert open_study(store).sizes["replicate"] == 2


def test_two_runs_cannot_share_a_file(tmp_path):
    store = tmp_path / "study.nc"
    with claim(store), pytest.raises(InputError, match="Another run"):
        run(store=store)
    run(store=store, replicates=1)
    assert os.listdir(tmp_path) == ["study.nc"]


def test_a_failed_fit_is_recorded_and_counted(serial, tmp_path, monkeypatch):
    real, doomed = Analysis.fit, simulate(SCENARIO, 7, replicate=2).y

    def fit(self, model):
        if model == "spatial_plus" and np.array_equal(self.request.design.response, doomed):
            raise FitError("no step lowers the déviance")
        return real(self, model)

    monkeypatch.setattr(Analysis, "fit", fit)
    with pytest.warns(spplus.SpplusWarning, match="1 of 8 fits failed.*replicate 2"):
        run(store=tmp_path / "study.nc", replicates=4)
    study = open_study(tmp_path / "study.nc")
    assert np.argwhere(study.failed.values).tolist() == [[2, 1, 0]]
    assert json.loads(study.attrs["failures"]) == [
        [2, "spatial_plus", "native", "FitError: no step lowers the déviance"]
    ]
    np.testing.assert_array_equal(study.converged, ~study.failed)
    np.testing.assert_array_equal(study.estimate, serial.estimate[:4].where(~study.failed))
    counts = spplus.summarise_study(study)[["fits", "failed", "not_converged"]]
    assert counts.to_numpy().tolist() == [[4, 0, 0], [3, 1, 0]]


def test_a_missing_r_stops_the_study_and_is_not_stored_as_failed_fits(tmp_path, monkeypatch):
    monkeypatch.setattr("spplus.bridge.session._start", lambda: "there is no R")
    with pytest.raises(SetupError, match="there is no R"):
        run(engines="mgcv", store=tmp_path / "study.nc")
    assert not (tmp_path / "study.nc").exists()


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    class Unanswered:
        def __init__(self, address, **options):
            raise OSError("Timed out")

    monkeypatch.setattr("distributed.Client", Unanswered)
    with pytest.raises(SetupError, match="No Dask scheduler answers at somewhere"):
        run(n_jobs=None, scheduler="somewhere")


def test_a_scheduler_without_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(SetupError, match=r"\[dask\]"):
        run(n_jobs=None, scheduler="unused")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenario": "paper"}, "spplus.Scenario"),
        ({"replicates": 0}, "`replicates`"),
        ({"seed": 1.5}, "`seed`"),
        ({"models": ["spatial+"]}, "spatial_plus_fx"),
        ({"models": []}, "`models` is empty"),
        ({"models": "gsem", "scenario": Scenario(family="poisson")}, "Gaussian response"),
        ({"engines": ["R"]}, "'native', 'mgcv'"),
        ({"cov_types": ["cluster"]}, "`cov_types`"),
        ({"n_jobs": 0}, "`n_jobs`"),
        ({"scheduler": "unused"}, "not both"),
        ({"scheduler": 8786, "n_jobs": None}, "scheduler's address"),
        ({"store": 3}, "name of a file"),
        ({"store": "no/such/folder/study.nc"}, "folder does not exist"),
        ({"store": "."}, "is a folder"),
    ],
)
def test_bad_arguments_are_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        run(**changes)
