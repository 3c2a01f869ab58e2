import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.results import prediction

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

RIGHT = "scale(z) + soil + poly(v, 2) + offset(log(exposure)) + s(u, k=5) + s(x, y, k=15)"
RESPONSES = {"gaussian": "height", "poisson": "count", "binomial": "cbind(wins, 8 - wins)"}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("family", RESPONSES)
def test_every_model_predicts_its_fitted_values_whatever_the_batch(survey, engine, family):
    survey.iloc[[2, 40], survey.columns.get_loc("z")] = np.nan
    options = {"family": family, "covariates": ["scale(z)", "soil"], "engine": engine}
    fits = spplus.compare(f"{RESPONSES[family]} ~ {RIGHT}", survey, **options).fits
    new = survey.drop(columns=["height", "count", "wins"])
    for fit in [*fits.values(), fits["spatial_plus"].covariate_fits["soilloam"]]:
        batch = fit.predict(new, "response", se_fit=True)
        assert batch.index.equals(survey.index)
        complete = survey.z.notna()
        assert fit.fittedvalues.notna().equals(complete)
        assert_allclose(batch.fit[complete], fit.fittedvalues[complete], atol=1e-8)
        assert_allclose(fit.predict(type="response"), fit.fittedvalues, atol=1e-12)
        assert_allclose(fit.predict(new.iloc[[7]], "response", True), batch.iloc[[7]], atol=1e-10)

        terms = fit.predict(new, "terms")
        offset = 0 if fit.model == "first_stage" else np.log(survey.exposure)
        total = terms.sum(axis=1, skipna=False) + terms.attrs["constant"] + offset
        assert_allclose(total, fit.predict(new), atol=1e-9)


def test_spatial_effect_is_what_the_raw_covariates_leave(survey, engine):
    fits = spplus.compare("height ~ z + v + s(x, y, k=15)", survey, engine=engine).fits
    with pytest.raises(spplus.InputError, match="no single spatial smooth"):
        fits.pop("null").spatial_effect()
    for model, fit in fits.items():
        linear = fit.params.get("(Intercept)", 0) + survey[["z", "v"]] @ fit.params[["z", "v"]]
        where = survey if model == "rsr" else survey[["x", "y"]]
        assert_allclose(fit.spatial_effect(where), fit.fittedvalues - linear, atol=1e-9)
        centred = fit.spatial_effect(se_fit=True, centred=True)
        assert_allclose(centred.fit, fit.spatial_effect() - fit.spatial_effect().mean(), atol=1e-9)
    terms = fits["spatial"].predict(type="terms", se_fit=True)
    assert_allclose(fits["spatial"].spatial_effect(se_fit=True).se_fit, terms["se_fit"]["s(x,y)"])


def test_gsem_fits_the_response_with_its_offsets(survey, engine):
    formula = "height ~ z + offset(u) + s(x, y, k=15)"
    fit = spplus.gsem(formula, survey, offset="v", engine=engine)
    assert_allclose(fit.fittedvalues + fit.resid, survey.height)
    assert_allclose(fit.predict(survey) + survey.v, fit.fittedvalues)


@pytest.mark.r
def test_every_type_equals_predict_gam(survey, r):
    formula = "count ~ z * soil + offset(log(exposure)) + s(u, k=5) + s(x, y, k=15)"
    new = survey.iloc[:9].assign(x=lambda d: 1 - d.x)
    expected = r(
        f"""m <- gam({formula}, poisson, d, offset=v / 5, sp=c(0.1, 0.2))
        terms <- predict(m, new, type="terms", se.fit=TRUE)
        list(link=predict(m, new, se.fit=TRUE), response=predict(m, new, "response", se.fit=TRUE),
             terms=terms[1:2], labels=colnames(terms$fit), own=predict(m, d),
             names=colnames(predict(m, new, "lpmatrix")))""",
        d=survey,
        new=new,
    )
    fit = spplus.gam(formula, survey, family="poisson", offset=survey.v / 5, sp=[0.1, 0.2])
    for type in ("link", "response", "terms"):
        found = fit.predict(new, type, se_fit=True)
        assert_allclose(found["fit"], expected[type]["fit"], atol=1e-6)
        assert_allclose(found["se_fit"], expected[type]["se.fit"], atol=1e-6)
    assert list(fit.predict(new, "terms")) == expected["labels"]
    assert_allclose(fit.predict(), expected["own"], atol=1e-6)
    matrix = fit.predict(new, "lpmatrix")
    assert list(matrix) == expected["names"]
    assert_allclose(matrix @ fit.params + np.log(new.exposure), expected["link"]["fit"], atol=1e-6)


def test_blocks_of_rows_do_not_change_a_prediction(survey, engine, monkeypatch):
    fit = spplus.spatial_plus("height ~ z + soil + s(x, y, k=15)", survey, engine=engine)
    whole = fit.predict(survey, se_fit=True), fit.predict(survey, "lpmatrix")
    monkeypatch.setattr(prediction, "_BLOCK_ROWS", 13)
    assert_allclose(fit.predict(survey, se_fit=True), whole[0])
    assert_allclose(fit.predict(survey, "lpmatrix"), whole[1], atol=1e-12)


def test_no_complete_new_row_gives_gaps(survey, engine):
    fit = spplus.spatial_plus("height ~ z + s(x, y, k=15)", survey, engine=engine)
    assert fit.predict(survey.iloc[:3].assign(z=np.nan), se_fit=True).isna().all(axis=None)
    assert fit.predict(survey.iloc[:0]).empty


def test_new_rows_in_other_units_are_noticed(survey, engine):
    fit = spplus.spatial_plus("height ~ z + s(x, y, k=15)", survey, engine=engine)
    for predict in (fit.predict, fit.spatial_effect, fit.covariate_fits["z"].predict):
        with pytest.raises(spplus.InputError, match="units"):
            predict(survey.assign(x=1000 * survey.x))


def test_changing_a_result_does_not_change_the_fit(survey):
    fit = spplus.gam("height ~ z + s(x, y, k=15)", survey)
    readers = (lambda: fit.params, lambda: fit.fittedvalues, fit.predict, fit.cov_params)
    for read in (*readers, lambda: fit.predict(type="lpmatrix")):
        before, result = read().copy(), read()
        result.iloc[:] = 0
        assert pd.DataFrame(read()).equals(pd.DataFrame(before))
