"""The robust and clustered covariances against closed forms and refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.results import robust

FORMULA = "y ~ a + s(east, north, k=12)"


def least_squares(X, y):
    return np.linalg.lstsq(X, y, rcond=None)[0]


def jackknife(X, y, groups):
    """HC3 and CR3 are the sum of squares of the moves from leaving each group out."""
    moves = [
        least_squares(X[groups != g], y[groups != g]) - least_squares(X, y) for g in set(groups)
    ]
    return np.transpose(moves) @ moves


def test_hc3_without_a_penalty(survey, engine):
    fit = spplus.gam("y ~ a + s(east, north, k=8, fx=TRUE)", survey, weights="w", engine=engine)
    root = np.sqrt(survey["w"].to_numpy())
    X, y = root[:, None] * fit.predict(type="lpmatrix").to_numpy(), root * survey["y"].to_numpy()
    inverse = np.linalg.pinv(X)
    e, h = y - X @ inverse @ y, np.diag(X @ inverse)
    expected = inverse @ np.diag((e / (1 - h)) ** 2) @ inverse.T
    assert_allclose(fit.cov_params("robust"), expected, atol=1e-12)


@pytest.mark.parametrize("block_rows", [7, 45, 8192])
@pytest.mark.parametrize("terms", ["a", "a + b + s(east, north, k=20, fx=TRUE)"])
def test_cluster_without_a_penalty_is_the_jackknife(survey, engine, terms, block_rows, monkeypatch):
    monkeypatch.setattr(robust, "_BLOCK_ROWS", block_rows)
    fit = spplus.gam(f"y ~ {terms}", survey, engine=engine)
    X = fit.predict(type="lpmatrix").to_numpy()
    expected = jackknife(X, survey["y"].to_numpy(), survey["town"].to_numpy())
    assert_allclose(fit.cov_params("cluster", groups="town"), expected, atol=1e-9)


def test_cluster_with_a_penalty_is_the_jackknife_at_fixed_sp_plus_the_squared_bias(survey):
    fit = spplus.gam(FORMULA, survey)
    moves = [
        spplus.gam(FORMULA, survey, weights=1.0 * (survey["town"] != town), sp=fit.sp).params
        - fit.params
        for town in survey["town"].unique()
    ]
    expected = np.transpose(moves) @ moves + fit.cov_params() - fit.cov_params("frequentist")
    assert_allclose(fit.cov_params("cluster", groups="town"), expected, atol=1e-9)


@pytest.mark.parametrize("model", ["spatial_plus", "rsr", "gsem", "augmented"])
def test_groups_of_one_row_give_the_robust_covariance(survey, engine, model):
    fit = getattr(spplus, model)(FORMULA, survey, engine=engine)
    singles = fit.cov_params("cluster", groups=np.arange(len(survey)))
    assert_allclose(singles, fit.cov_params("robust"), atol=1e-12)


def test_a_row_that_is_fitted_exactly_counts_with_the_models_variance(survey):
    survey["alone"] = np.arange(len(survey)) == 0
    fit, others = spplus.gam("y ~ alone", survey), spplus.gam("y ~ 1", survey.iloc[1:])
    expected = fit.scale + others.cov_params("robust").iloc[0, 0]
    assert fit.cov_params("robust").iloc[1, 1] == pytest.approx(expected)


def test_an_effect_for_each_group_leaves_the_jackknife_of_the_within_estimate(survey):
    fit = spplus.gam("y ~ a + factor(town)", survey)
    within = survey[["a", "y"]] - survey.groupby("town")[["a", "y"]].transform("mean")
    expected = jackknife(
        within[["a"]].to_numpy(), within["y"].to_numpy(), survey["town"].to_numpy()
    )
    assert fit.cov_params("cluster", groups="town").loc["a", "a"] == pytest.approx(expected.item())


def test_groups_follow_the_rows_of_the_data_through_gaps(survey):
    survey.index = survey.index[::-1]
    survey["town"] = "t" + survey["town"].astype(str)
    survey.loc[[3, 50], ["a", "town"]] = np.nan
    with pytest.warns(spplus.DroppedRowsWarning):
        fit = spplus.gam(FORMULA, survey)
    expected = spplus.gam(FORMULA, survey.dropna()).cov_params("cluster", groups="town")
    for groups in ("town", survey["town"], survey["town"].tolist()):
        assert_allclose(fit.cov_params("cluster", groups=groups), expected, atol=1e-12)


def test_work_in_runs_of_rows_changes_nothing(survey, monkeypatch):
    def results(fit):
        covariances = fit.cov_params("robust"), fit.cov_params("cluster", groups="town")
        return *covariances, spplus.concurvity(fit), spplus.morans_i(fit).z

    whole = results(spplus.spatial_plus(FORMULA, survey, weights="w"))
    monkeypatch.setattr(robust, "_BLOCK_ROWS", 70)
    in_runs = results(spplus.spatial_plus(FORMULA, survey, weights="w"))
    for found, expected in zip(in_runs, whole, strict=True):
        assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("twon", "Did you mean 'town'"),
        ([1, 2, 3], "has 3 values"),
        (np.ones(240), "every row in one group"),
        (pd.Series([np.nan, *range(239)]), "missing in row 1"),
    ],
)
def test_bad_groups(survey, groups, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.gam("y ~ a", survey).cov_params("cluster", groups=groups)


def test_few_groups_are_warned_of(survey):
    with pytest.warns(spplus.SpplusWarning, match="only 3 groups"):
        spplus.gam("y ~ a", survey).cov_params("cluster", groups="soil")


def test_a_pickled_fit_asks_for_the_values_of_a_column_that_it_lacks(survey):
    fit = pickle.loads(pickle.dumps(spplus.gam("y ~ a", survey)))
    with pytest.raises(spplus.InputError, match=r"groups=data\['town'\]"):
        fit.cov_params("cluster", groups="town")
