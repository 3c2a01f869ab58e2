"""`spplus doctor` on this machine, and on pretended ones."""

import sys

import pytest

from spplus import doctor


@pytest.fixture
def machine(cli, monkeypatch, tmp_path):
    """Pretends an R, some Python packages and the outcome of the trial fits."""
    if sys.platform == "win32":
        pytest.skip("the pretended R is a shell script")
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))

    def examine(*, r=None, mgcv="1.9-1", rinterface=None, bridge=(True, ""), code):
        if r:
            script = tmp_path / "Rscript"
            script.write_text(f"#!/bin/sh\necho {r}; echo /opt/R; echo {mgcv}\n")
            script.chmod(0o755)
        versions = {"rpy2": "3.6.6", "rpy2-rinterface": rinterface} if rinterface else {}
        monkeypatch.setattr(doctor, "_version", versions.get)
        monkeypatch.setattr(doctor, "_trial", {"native": (True, ""), "mgcv": bridge}.get)
        return {
            item["subject"]: item for item in cli("doctor", "--json", code=code).json["findings"]
        }

    return examine


def test_an_install_with_no_extras_and_no_r_is_sound(machine):
    found = machine(code=0)
    assert "apt-get install r-base-core" in found["R"]["remedy"]
    assert 'pip install ".[r]"' in found["rpy2"]["remedy"]
    assert 'pip install ".[excel]"' in found["extra excel"]["remedy"]
    assert found["bridge to mgcv"]["state"] == "absent"


def test_old_and_new_r_take_the_same_extra(machine):
    for r in ("4.2.2", "4.10.1"):
        assert 'pip install ".[r]"' in machine(r=r, code=0)["rpy2"]["remedy"]
    assert machine(r="4.5.0", rinterface="3.6.7", code=0)["bridge to mgcv"]["state"] == "ok"


def test_an_rpy2_that_is_too_new_for_r(machine):
    found = machine(r="4.2.2", rinterface="3.6.7", code=2)["rpy2"]
    assert "needs R 4.5" in found["detail"]
    assert "rpy2-rinterface<3.6.6" in found["remedy"]


def test_rpy2_without_r_or_mgcv(machine):
    assert "waits for R" in machine(rinterface="3.6.5", code=2)["bridge to mgcv"]["detail"]
    found = machine(r="4.2.2", mgcv="", rinterface="3.6.5", code=2)
    assert 'install.packages("mgcv")' in found["mgcv"]["remedy"]


def test_an_r_home_that_is_wrong(machine, monkeypatch):
    monkeypatch.setenv("R_HOME", "gone")
    assert "R_HOME is gone" in machine(r="4.2.2", code=2)["R"]["detail"]


def test_a_bridge_that_crashes_or_disagrees(machine):
    found = machine(r="4.2.2", rinterface="3.6.5", bridge=(False, "exit status -11"), code=2)
    assert "--force-reinstall" in found["bridge to mgcv"]["remedy"]
    found = machine(r="4.2.2", rinterface="3.6.5", bridge=(False, ""), code=1)
    assert "spplus crosscheck" in found["bridge to mgcv"]["remedy"]


def test_a_fault_of_the_bridge_is_not_blamed_on_rpy2(machine):
    found = machine(r="4.5.3", rinterface="3.6.5", bridge=(False, "ValueError: zip()"), code=2)
    assert "fault is in spplus" in found["bridge to mgcv"]["remedy"]
    assert "reinstall" not in found["bridge to mgcv"]["remedy"]


@pytest.mark.parametrize(
    ("version", "told"),
    [("1.10-0", "newer than any"), ("1.8-33", "older than any"), ("1.9-1", 'mgcv_version="1.8"')],
)
def test_what_is_special_about_the_mgcv_at_hand_is_said(machine, version, told):
    found = machine(r="4.5.3", mgcv=version, code=0)["mgcv"]
    assert (found["state"], found["detail"]) == ("ok", version)
    assert told in found["remedy"]
    assert machine(r="4.5.3", mgcv="1.9-4", code=0)["mgcv"]["remedy"] == ""


def test_a_trial_that_fails_gives_its_last_words(monkeypatch):
    monkeypatch.setattr(doctor, "_TRIAL", "import a_package_that_is_gone")
    found = doctor._native_engine()
    assert found.state == "broken"
    assert found.detail == "ModuleNotFoundError: No module named 'a_package_that_is_gone'"


@pytest.mark.slow
@pytest.mark.r
def test_this_machine(cli, r):
    out = cli("doctor").out
    assert r('packageDescription("mgcv")$Version')[0] in out
    assert "both engines agree" in out
