"""Summaries against closed forms, and files of earlier format versions."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy import stats

from spplus import (
    InputError,
    Scenario,
    open_study,
    run_study,
    simulate,
    spatial_plus,
    summarise_study,
)

FORMAT_1 = Path(__file__).with_name("study_format_1.nc")


def test_summaries_and_their_errors_match_normal_theory():
    count, bias, sd = 40_000, 0.3, 0.4
    rng = np.random.default_rng(0)
    one = open_study(FORMAT_1).isel(replicate=0, drop=True)
    study = one.expand_dims(replicate=range(count)).copy(deep=True)
    estimate = xarray.DataArray(rng.normal(3 + bias, sd, count), dims="replicate")
    study = study.assign(
        estimate=estimate,
        conf_low=estimate - 1.96 * sd,
        conf_high=estimate + 1.96 * sd,
        confounding_p_value=("replicate", rng.random(count)),
    )
    table = summarise_study(study)
    found, rmse = table.loc["augmented", "native"], np.hypot(bias, sd)
    coverage = stats.norm.cdf(1.96, bias / sd) - stats.norm.cdf(-1.96, bias / sd)
    for name, value, spread in [
        ("bias", bias, sd),
        ("sd", sd, sd / np.sqrt(2)),
        ("rmse", rmse, np.sqrt(2 * sd**4 + 4 * bias**2 * sd**2) / (2 * rmse)),
        ("coverage", coverage, np.sqrt(coverage * (1 - coverage))),
        ("rejection", 0.05, np.sqrt(0.05 * 0.95)),
    ]:
        error = spread / np.sqrt(count)
        assert found[name] == pytest.approx(value, abs=4 * error)
        assert found[f"{name}_mcse"] == pytest.approx(error, rel=0.05)
    assert np.isnan(table.loc["spatial", "native"]["rejection"])


@pytest.mark.filterwarnings("error")
def test_a_selection_or_a_study_with_no_good_fit_is_summarised():
    study = open_study(FORMAT_1)
    assert summarise_study(study.sel(model="spatial", replicate=0))["fits"].tolist() == [1]
    table = summarise_study(study.assign(failed=study.failed | True), "robust")
    assert table["failed"].tolist() == [4, 4]
    assert table[["bias", "rmse", "coverage"]].isna().all(axis=None)


def test_a_summary_names_what_it_needs():
    with pytest.raises(InputError, match="'bayes', 'robust'"):
        summarise_study(open_study(FORMAT_1), "sandwich")
    with pytest.raises(InputError, match="run_study"):
        summarise_study(str(FORMAT_1))
    with pytest.raises(InputError, match="no file"):
        open_study("absent.nc")


def test_a_file_of_format_version_1_opens_and_extends(tmp_path):
    old = open_study(FORMAT_1)
    assert old.attrs["format_version"] == 1
    assert dict(old.sizes) == {"replicate": 4, "model": 2, "engine": 1}
    extended = run_study(
        Scenario(n=60, k=12),
        replicates=5,
        seed=1,
        models=("spatial", "augmented"),
        cov_types="robust",
        n_jobs=1,
        store=shutil.copy(FORMAT_1, tmp_path),
    )
    assert open_study(tmp_path / FORMAT_1.name).attrs["format_version"] == 2
    xarray.testing.assert_equal(extended.head(replicate=4), old)
    assert np.isfinite(extended.estimate[4]).all()


def test_a_first_stage_is_stored_in_format_2(tmp_path):
    scenario = Scenario(n=100, k=15, first_stage="s(t1, t2, k=8, fx=TRUE)")
    store = tmp_path / "study.nc"
    store.write_bytes(FORMAT_1.with_name("study_format_2.nc").read_bytes())
    study = run_study(scenario, replicates=3, models="spatial_plus", store=store, n_jobs=1)
    assert study.attrs["format_version"] == 2
    for replicate in (0, 2):
        data = simulate(scenario, 0, replicate=replicate)
        fit = spatial_plus(scenario.formula, data, first_stage=scenario.first_stage)
        assert study.estimate[replicate].item() == pytest.approx(fit.params["x"], rel=1e-6)
    with pytest.raises(InputError, match="nowhere"):
        run_study(Scenario(n=100, k=15, first_stage="s(nowhere)"), replicates=1)
