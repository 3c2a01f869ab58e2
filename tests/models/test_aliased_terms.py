"""Terms that repeat part of each other, which mgcv fits all the same."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spplus

pytestmark = pytest.mark.filterwarnings("ignore::spplus.AliasingWarning")
VARYING = "z + s(x, y, by=z, k=10)"


@pytest.mark.sweep(7)
@pytest.mark.r
@pytest.mark.parametrize(
    ("response", "family", "method"),
    [("height", "gaussian", method) for method in ("GCV.Cp", "REML", "ML")]
    + [("count", "poisson", "GCV.Cp"), ("count", "nb", "REML")],
)
@pytest.mark.parametrize(
    "terms",
    [
        VARYING,
        f"{VARYING} + s(x, y, k=12)",
        "soil + s(u, k=5) + s(u, by=soil, k=5)",
        "x + s(x, y, k=12)",
        'u + s(u, bs="cr", k=5)',
        "z + I(2 * z) + s(x, y, k=12)",
    ],
)
def test_the_fit_its_edf_and_its_score_are_mgcvs(survey, terms, response, family, method):
    found = spplus.crosscheck(f"{response} ~ {terms}", survey, "gam", family=family, method=method)
    assert found.agrees, found
    table = found.table.set_index(["quantity", "term"]).tolerance
    assert table[[("edf", "total"), ("score", ""), ("fitted values", "")]].notna().all()


@pytest.mark.r
def test_by_gcv_even_the_coefficients_are_mgcvs(survey):
    fits = (spplus.gam(f"height ~ {VARYING}", survey, engine=e) for e in ("native", "mgcv"))
    assert_allclose(*(fit.tidy() for fit in fits), rtol=1e-5)


def test_the_warning_names_the_coefficient_that_is_zero(survey):
    with pytest.warns(spplus.AliasingWarning, match="`z` was set to zero"):
        fit = spplus.gam(f"height ~ {VARYING}", survey, method="ML")
    alone = spplus.gam("height ~ s(x, y, by=z, k=10)", survey, method="ML")
    assert (fit.params.z, fit.bse.z) == (0, 0)
    assert_allclose(fit.predict(survey, se_fit=True), alone.predict(survey, se_fit=True), 1e-6)
    assert fit.edf == pytest.approx(alone.edf)
    assert np.isfinite(fit.cov_params("robust")).all(axis=None)
    assert "s(x,y):z" in str(fit.summary())


def test_adjusters_may_be_aliased_beside_a_treated_covariate(survey, engine):
    formula = "height ~ z + soil + s(u, k=5) + s(u, by=soil, k=5) + s(x, y, k=12)"
    assert 0.4 < spplus.spatial_plus(formula, survey, engine=engine).params.z < 0.8


@pytest.mark.parametrize("terms", ["x", "z + I(2 * z)", "I(0 * z + 1)", "u + s(u)"])
def test_a_treated_covariate_with_no_variation_left_is_refused(survey, terms):
    with pytest.raises(spplus.InputError, match=r"no variation|collinear|constant"):
        spplus.spatial_plus(f"height ~ {terms} + s(x, y, k=12)", survey)


def test_a_treated_covariate_whose_effect_varies_has_no_coefficient_to_quote(survey, engine):
    formula = "height ~ z + s(x, y, by=z, k=8) + s(x, y, k=12)"
    with pytest.raises(spplus.InputError, match=r"`z` is collinear with s\(x,y\):z"):
        spplus.spatial_plus(formula, survey, spatial="s(x,y)", engine=engine)


def test_a_treated_covariate_is_refused_beside_its_own_smooth_unless_that_has_no_line(survey):
    with pytest.raises(spplus.InputError, match=r"`u` is collinear with s\(u\)"):
        spplus.gsem("height ~ u + s(u) + s(x, y, k=12)", survey)
    assert spplus.gsem("height ~ u + s(u, m=c(2, 0)) + s(x, y, k=12)", survey).converged


@pytest.mark.filterwarnings("error::spplus.AliasingWarning")
def test_near_collinearity_is_told_from_exact_and_centring_mends_it(survey):
    data = survey.assign(year=2000 + np.arange(120) % 25)

    def fit(terms):
        return spplus.gam(f"height ~ z + {terms} + s(x, y, k=12)", data, method="REML")

    with pytest.raises(spplus.InputError, match=r"nearly collinear.*poly\(year, 3\)"):
        fit("year + I(year^2) + I(year^3)")
    with pytest.warns(spplus.AliasingWarning, match="leaves the fitted values as they are"):
        fit("year + I(year / 3 + 1)")
    centred = fit("year + I((year - 2000)^2) + I((year - 2000)^3)")
    assert_allclose(centred.fittedvalues, fit("poly(year, 3)").fittedvalues, atol=1e-6)


def test_a_warning_for_several_models_of_a_comparison_comes_once(survey):
    with pytest.warns(spplus.AliasingWarning) as caught:
        spplus.compare("height ~ z + u + I(2 * u) + s(x, y, k=12)", survey, covariates=["z"])
    messages = [str(warning.message) for warning in caught]
    assert len(messages) == 1, messages
    assert all(model in messages[0] for model in ("null", "spatial"))
