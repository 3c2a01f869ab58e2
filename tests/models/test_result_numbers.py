"""A fit's criteria, tests and errors where weights, scales and stages make a difference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from private_names import ESTIMATED

import spplus

SPACE = "s(x, y, k=15)"


def test_bic_counts_only_the_rows_that_have_weight(survey):
    fit = spplus.gam("count ~ z + u", survey, family="poisson", weights=1.0 * (survey.w > 1))
    assert fit.bic == pytest.approx(-2 * fit.llf + 3 * np.log(np.sum(survey.w > 1)))


@pytest.mark.r
@pytest.mark.parametrize(("response", "family"), [("height", "gaussian"), ("count", "poisson")])
def test_smooths_with_and_without_an_unpenalised_part_get_mgcvs_tests(r, survey, response, family):
    """The effects are weak, so that the p-values are far from 0."""
    rng = np.random.default_rng(1)
    data = survey.assign(side=np.resize(list("abcdefg"), len(survey)))
    data = data.astype({"soil": "category", "side": "category"})
    eta = 0.15 * data.soil.cat.codes + 0.2 * np.sin(6 * data.u) + 0.1 * data.side.cat.codes
    data = data.assign(height=rng.normal(5 * eta, 3), count=rng.poisson(np.exp(1 + eta)))
    formula = f'{response} ~ z + s(u, k=6) + s(soil, bs="re") + s(side, bs="re")'
    expected = r(f'summary(gam({formula}, {family}, d, method = "REML"))$s.table', d=data)
    found = spplus.gam(formula, data, family=family, method="REML").smooth_table()
    quantities = ["edf", "reference df", "smooth statistics", "smooth p-values"]
    for column, quantity, own in zip(found, quantities, expected.T, strict=True):
        unit, tolerance = ESTIMATED.by_quantity(len(data))[quantity]
        assert_allclose(found[column], own, atol=tolerance, rtol=tolerance * (unit != "absolute"))


def test_gsems_prediction_has_the_variances_of_both_its_regressions(survey):
    fit = spplus.gsem(f"height ~ z + {SPACE}", survey)
    trend, left = (spplus.gam(f"{name} ~ {SPACE}", survey) for name in ("height", "z"))
    last = spplus.gam("a ~ b - 1", {"a": trend.resid, "b": left.resid})
    error = last.bse.b * np.sqrt(last.df_resid / (last.df_resid - trend.edf))
    variances = trend.predict(se_fit=True).se_fit ** 2 + (left.resid * error) ** 2
    assert_allclose(fit.predict(se_fit=True).se_fit, np.sqrt(variances), rtol=1e-6)


def test_a_centred_spatial_effect_is_the_smooth_less_the_centred_trend(survey):
    survey["z"] += 3
    fit = spplus.spatial_plus(f"height ~ z + {SPACE}", survey)
    trend = spplus.gam(f"z ~ {SPACE}", survey).fittedvalues
    L = fit.predict(type="lpmatrix").assign(**{"(Intercept)": 0.0, "z": trend.mean() - trend})
    found = fit.spatial_effect(se_fit=True, centred=True)
    assert_allclose(found.fit, L @ fit.params, atol=1e-7)
    assert_allclose(found.se_fit**2, (L @ fit.cov_params() * L).sum(axis=1), rtol=1e-6)
