"""Each R script in examples/ and its Python twin print the same numbers."""

import io
import os
import runpy
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus

CHECKOUT = Path(__file__).parents[2]
EXAMPLES = CHECKOUT / "examples"
NAMES = sorted(path.stem for path in EXAMPLES.glob("*.R"))


@pytest.mark.sweep(2)
@pytest.mark.r
@pytest.mark.parametrize("name", NAMES)
def test_twins_agree(name, r, monkeypatch):
    monkeypatch.chdir(CHECKOUT)
    twin = EXAMPLES / f"{name}.py"
    if "statsmodels" in twin.read_text() and not os.environ.get("CI"):
        pytest.importorskip("statsmodels")
    with redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(twin))
    lines = r("capture.output(source(path, local = TRUE))", path=f"examples/{name}.R")
    ours, theirs = (
        pd.read_csv(io.StringIO(text), index_col=0)
        for text in (printed.getvalue(), "\n".join(lines))
    )
    assert list(ours.index) == list(theirs.index)
    assert list(ours.columns) == list(theirs.columns)
    assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.r
def test_shapefile_becomes_a_rate_ratio_and_a_map(r, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    made = runpy.run_path("examples/disease_map.py")
    assert (tmp_path / "disease_map.png").read_bytes().startswith(b"\x89PNG")
    if r('packageVersion("mgcv") >= "1.9"')[0]:  # earlier ones refuse a full-rank field
        fit = made["fit"]
        options = {"family": "poisson", "method": "REML", "first_stage": "s(x, y, k=30, fx=TRUE)"}
        assert spplus.crosscheck(fit.formula, made["counties"], **options).agrees


def test_polygon_and_points_become_a_rate_ratio_and_a_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = runpy.run_path(str(EXAMPLES / "estuary.py"))
    (effect,) = made["fit"].effect("salinity", scale="ratio").itertuples()
    assert 1.1 < effect.conf_low < 1.2 < effect.conf_high < 1.3
    assert (tmp_path / "estuary.png").read_bytes().startswith(b"\x89PNG")
