"""`spplus study`, and what needs a process of its own: start-up, Ctrl-C and a closed pipe."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import xarray

import spplus

SMALL = ("study", "--n", "60", "--k", "10", "--jobs", "1", "--models", "spatial,spatial_plus")
COMMAND = (sys.executable, "-m", "spplus")


def test_options_make_the_scenario(cli):
    flags = (
        "--replicates 3 --seed 5 --beta 2 --sigma-x 0.3 --sigma-y 2 --confounding 0.5 "
        "--method REML --set smooth_fields=FALSE --set broad_covariance=spherical "
        "--sites nc_sids --coordinates x,y --cov-type robust --json"
    )
    scenario = spplus.Scenario(
        **{"n": 60, "k": 10, "beta": 2, "sigma_x": 0.3, "sigma_y": 2, "confounding": 0.5},
        **{"method": "REML", "smooth_fields": False, "broad_covariance": "spherical"},
        sites=spplus.load_dataset("nc_sids")[["x", "y"]],
    )
    models = ["spatial", "spatial_plus"]
    study = spplus.run_study(
        scenario, replicates=3, seed=5, models=models, n_jobs=1, cov_types=["robust"]
    )
    expected = spplus.summarise_study(study, "robust")
    found = pd.DataFrame(cli(*SMALL, *flags.split()).json["summary"])
    for column in ("mean", "std_error", "mse"):
        assert found[column].tolist() == pytest.approx(expected[column].tolist(), rel=1e-9)


@pytest.mark.slow
def test_a_stored_study_is_extended_shown_and_never_replaced(cli):
    cli(*SMALL, "--replicates", "2", "--store", "s.nc")
    out = cli(*SMALL, "--replicates", "3", "--store", "s.nc").out
    stored = Path("s.nc").read_bytes()
    mean = xarray.load_dataset("s.nc")["estimate"].sel(model="spatial_plus").mean().item()
    assert out.startswith("3 replicates")
    assert f"{mean:.3f}" in out.splitlines()[-1]
    assert cli("study", "--show", "s.nc").out == out
    assert "different study" in cli(*SMALL, "--store", "s.nc", "--seed", "1", code=2).err
    assert Path("s.nc").read_bytes() == stored


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("--set sigmax=1", "sigma_x"),
        ("--k 5 --set k=6", "twice"),
        ("--family gamma", "exponential"),
        ("--sites boston", "--coordinates"),
        ("--sites boston --coordinates x,Y", "Did you mean"),
        ("--coordinates x,y", "--sites"),
        ("--models splus", "spatial_plus"),
        ("--replicates 0", "replicates"),
        ("--show absent.nc", "absent.nc"),
        ("--show s.nc --n 50", "runs nothing"),
    ],
)
def test_study_mistake(cli, flags, told):
    assert told in cli("study", *flags.split(), code=2).err


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "spplus", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "compare" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"rpy2", "matplotlib", "xarray", "dask", "distributed", "pandas", "scipy"}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_cleanly_and_keeps_the_replicates(tmp_path):
    store = tmp_path / "s.nc"
    with subprocess.Popen(
        [*COMMAND, *SMALL, "--replicates", "1000000", "--store", store],
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs ignore the signal, and so would their children.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not store.exists() and process.poll() is None:
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            told = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in told
    assert "resumes" in told
    assert spplus.open_study(store).sizes["replicate"] >= 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="closes a POSIX pipe")
def test_a_closed_pipe_is_neither_an_error_nor_a_disagreement():
    command = [*COMMAND, "fit", "nc_sids", "SID74 ~ BIR74", "--model", "gam"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141
