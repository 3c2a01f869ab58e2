"""The stored results, the commands that write them, and the docs' tables."""

from pathlib import Path

import pytest
import xarray as xr
from typer.testing import CliRunner

import spplus
from spplus.native.engine import NativeEngine
from validation import recorded, store, summary
from validation.__main__ import app
from validation.catalogue import CASES, sources
from validation.sweep import random_case

SAMPLES = Path(__file__).with_name("samples")


def test_results_of_format_version_1_still_open():
    results = store.load(SAMPLES / "results_v1.nc")
    assert results.attrs["mgcv"] == "1.8-41"
    assert "| splines | 2 | 4 | 2 | 2 tied eigenvalues |" in summary.by_group(results)


def test_answers_of_format_version_1_still_open():
    (recording,) = recorded.recordings(SAMPLES / "answers_v1.json.gz").values()
    assert [check.agrees for check in recording.check().values()] == [True, True]


def test_results_of_a_later_format_are_refused(tmp_path):
    later = store.load(SAMPLES / "results_v1.nc").assign_attrs(format_version=99)
    store.save(later, tmp_path / "later.nc")
    with pytest.raises(spplus.InputError, match="format version 99"):
        store.load(tmp_path / "later.nc")


def test_the_docs_show_the_stored_results():
    assert summary.PAGE.read_text(encoding="utf-8") == summary.updated_page()


def test_the_stored_results_cover_the_catalogue_and_leave_nothing_unexplained():
    catalogue, sweep = store.load(summary.CATALOGUE), store.load(summary.SWEEP)
    assert set(catalogue.case.values) == set(CASES)
    assert sweep.sizes["check"] >= 1000
    assert not {*catalogue.verdict.values, *sweep.verdict.values} & {"unexplained", "failed"}


def test_at_least_eight_data_sets_come_from_r_and_none_of_them_is_recorded():
    from_r = {case.inputs for case in CASES.values() if case.group == "real"} - {*sources.SHIPPED}
    assert len(from_r) >= 8
    assert not any(CASES[name].inputs in from_r for name in recorded.recordings())


def test_a_random_case_depends_on_its_seed_alone():
    first, other, again = random_case(7), random_case(8), random_case(7)
    assert str(first) == str(again)
    assert first.inputs().data.equals(again.inputs().data)
    assert not first.inputs().data.equals(other.inputs().data)


@pytest.mark.slow
@pytest.mark.r
def test_a_sweep_writes_a_file_that_plain_xarray_opens(tmp_path):
    path = tmp_path / "sweep.nc"
    run = CliRunner().invoke(app, ["sweep", "2", "--start", "3", "--output", str(path)])
    assert run.exit_code == 0, run.output
    results = xr.load_dataset(path, engine="scipy")
    assert results.case.values.tolist() == ["sweep/3", "sweep/4"]
    assert {"format_version", "R", "mgcv", "numpy", "scipy"} <= set(results.attrs)
    assert (results.difference <= results.tolerance).sel(quantity="score").all()


@pytest.mark.r
def test_a_crash_is_recorded_and_fails_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(NativeEngine, "fit", lambda self, model: 1 / 0)
    path = tmp_path / "results.nc"
    run = CliRunner().invoke(app, ["catalogue", "splines/order-3", "--output", str(path)])
    assert run.exit_code == 1
    assert store.load(path).verdict.values.tolist() == ["failed", "failed"]
