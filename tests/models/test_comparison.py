import numpy as np
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.native import engine as native

FORMULA = "height ~ z + v + s(x, y, k=20)"


def test_each_model_is_the_one_that_its_own_function_fits(survey):
    comparison = spplus.compare(FORMULA, survey, method="REML")
    assert list(comparison.fits) == ["null", "spatial", "rsr", "gsem", "spatial_plus", "augmented"]
    alone = {
        "null": spplus.gam("height ~ z + v", survey, method="REML"),
        "spatial": spplus.gam(FORMULA, survey, method="REML"),
    }
    for model in list(comparison.fits)[2:]:
        alone[model] = getattr(spplus, model)(FORMULA, survey, method="REML")
    table = comparison.model_table()
    for model, fit in alone.items():
        assert_allclose(comparison.tidy(0.9).loc[model], fit.tidy(0.9))
        if model != "gsem":
            assert_allclose(table.loc[model].iloc[2:], [fit.deviance_explained, fit.scale, fit.aic])
    assert_allclose(
        table.loc["rsr"].iloc[:2], alone["rsr"].smooth_table()[["edf", "p_value"]].iloc[0]
    )
    assert table.loc["gsem"].isna().all()
    assert "its response is a residual" in " ".join(str(comparison).split())


def test_the_basis_is_built_once(survey, monkeypatch):
    calls, build = [], native.built
    monkeypatch.setattr(native, "built", lambda *a, **k: calls.append(a) or build(*a, **k))
    spplus.compare(FORMULA, survey)
    assert len(calls) == 1


def test_share_explained_is_that_of_the_trend(survey):
    comparison = spplus.compare(FORMULA, survey, covariates=["z"])
    residual = spplus.gam("z ~ s(x, y, k=20)", survey).resid
    share = 1 - np.sum(residual**2) / np.sum((survey.z - survey.z.mean()) ** 2)
    assert comparison.explained_by_location.to_dict() == {"z": pytest.approx(share)}
    assert f"z, of which location explains {share:.1%}" in str(comparison)
    assert "v, not treated" in str(comparison)


@pytest.mark.parametrize("family", ["poisson", "gaussian(link=log)"])
def test_gsem_needs_least_squares(survey, engine, family):
    formula, options = "I(count + 1) ~ z + s(x, y, k=15)", {"family": family, "engine": engine}
    comparison = spplus.compare(formula, survey, **options)
    assert "gsem" not in comparison.fits
    assert "needs a Gaussian response" in comparison.omitted["gsem"]
    assert "Left out: gSEM" in str(comparison.summary())
    with pytest.raises(spplus.InputError, match="needs a Gaussian response"):
        spplus.gsem(formula, survey, **options)


def test_gsem_is_left_out_where_a_factor_stands_in_for_the_intercept(survey, engine):
    formula = "height ~ 0 + soil + z + s(x, y, k=15)"
    comparison = spplus.compare(formula, survey, covariates="z", engine=engine)
    assert list(comparison.omitted) == ["gsem"]
    assert "Keep the intercept" in comparison.omitted["gsem"]
