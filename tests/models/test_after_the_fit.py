"""Predictions of some terms and at new levels, and the analysis of deviance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spplus

FORMULA = 'height ~ z + soil + s(x, y, k=12) + s(site, bs="re") + s(u, by=soil, k=4) + offset(v)'


@pytest.fixture
def data(survey):
    site = np.arange(len(survey)) % 10
    data = survey.assign(site=[f"s{i}" for i in site], height=survey.height + np.sin(site))
    return data.astype({"site": "category", "soil": "category"})


@pytest.mark.sweep(3)
@pytest.mark.r
@pytest.mark.parametrize(
    "chosen",
    [
        {"exclude": ["s(site)"]},
        {"exclude": ["(Intercept)", "soil", "s(u):soilclay"]},
        {"terms": ["s(x,y)"]},
        {"terms": ["z", "(Intercept)", "s(site)"], "exclude": ["z"]},
    ],
)
def test_terms_and_exclude_are_predict_gams(r, data, engine, chosen):
    in_r = ", ".join(f"{name} = c({str(labels)[1:-1]})" for name, labels in chosen.items())
    theirs = r(
        f"""m <- gam({FORMULA}, data = d, method = "REML")
        suppressWarnings(c(predict(m, d, se.fit = TRUE, {in_r}),
          list(X = predict(m, d, "lpmatrix", {in_r}),
          labels = colnames(predict(m, d, "terms", {in_r})))))""",
        d=data,
    )
    fit = spplus.gam(FORMULA, data, method="REML", engine=engine)
    for rows in (data, None):
        ours = fit.predict(rows, se_fit=True, **chosen)
        assert_allclose(ours.T, [theirs["fit"], theirs["se.fit"]], atol=1e-5)
        assert_allclose(fit.predict(rows, **chosen), theirs["fit"], atol=1e-5)
    assert_allclose(abs(fit.predict(data, "lpmatrix", **chosen)), abs(theirs["X"]), atol=1e-6)
    if "(Intercept)" not in str(chosen):  # which mgcv's type="terms" takes for a slip
        assert list(fit.predict(data, "terms", **chosen)) == theirs["labels"]


@pytest.mark.filterwarnings("error::spplus.ExtrapolationWarning")
@pytest.mark.parametrize("model", ["gam", "spatial_plus", "augmented", "rsr", "gsem"])
def test_what_is_excluded_needs_no_columns(data, engine, model):
    fit = getattr(spplus, model)(FORMULA, data, method="REML", engine=engine)
    parts = fit.predict(data, "terms").filter(regex=r"^s\((site|u|x)").sum(axis=1)
    fewer = data.drop(columns=["site", "u"])
    without = fit.predict(fewer, exclude=["s(site)", "s(u):soil", "s(x, y)"])
    assert_allclose(without + parts, fit.predict(data), atol=1e-9)
    with pytest.raises(spplus.InputError, match=r"Did you mean 's\(site\)'"):
        fit.predict(data, exclude="s(sites)")


@pytest.mark.parametrize(
    "term", ['s(site, bs="re")', 's(u, site, bs="re")', 's(u, site, bs="fs", k=3)']
)
def test_a_new_level_of_a_random_effect_is_zero(data, engine, term):
    fit = spplus.gam(f"height ~ z + {term}", data, method="REML", engine=engine)
    new = data.head(2).assign(site=["new", "s1"])
    with pytest.warns(spplus.ExtrapolationWarning, match="'new'"):
        found = fit.predict(new)
    assert found.iloc[0] == pytest.approx(fit.params.iloc[0] + fit.params.z * new.z.iloc[0])
    assert found.iloc[1] == pytest.approx(fit.predict(data).iloc[1])


def test_a_new_level_of_a_fixed_effect_is_still_refused(data):
    fit = spplus.gam('height ~ s(soil, bs="re") + s(u, by=soil, k=4)', data, method="REML")
    with pytest.warns(spplus.ExtrapolationWarning), pytest.raises(spplus.InputError, match="peat"):
        fit.predict(data.assign(soil="peat"))


@pytest.mark.sweep(4)
@pytest.mark.r
@pytest.mark.parametrize("test", ["F", "Chisq"])
@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("gaussian", "GCV.Cp"),
        ("quasipoisson", "REML"),
        ("poisson", "ML"),
        ("nb", "ML"),
        ("tw", "ML"),
    ],
)
def test_the_analysis_of_deviance_is_anova_gams(r, data, engine, family, method, test):
    formulas = [f"count ~ z + s(x, y, k=12){more}" for more in (" + soil", "", " + s(u) + w")]
    calls = ", ".join(f'gam({f}, {family}, d, method = "{method}")' for f in formulas)
    theirs = r(f'as.matrix(suppressWarnings(anova({calls}, test = "{test}")))', d=data)
    fits = (spplus.gam(f, data, family=family, method=method, engine=engine) for f in formulas)
    ours = spplus.anova(*fits, test=test)
    assert_allclose(ours.iloc[:, :4], theirs[:, :4], rtol=1e-5, atol=1e-3)
    assert_allclose(ours.p_value, theirs[:, -1], rtol=1e-3)


@pytest.mark.parametrize(
    ("other", "rows", "options", "message"),
    [
        ("count ~ z", 100, {}, "has 100 rows"),
        ("wins ~ z", 120, {}, "another response"),
        ("count ~ z", 120, {"family": "poisson"}, "another family"),
    ],
)
def test_fits_of_other_data_are_not_compared(data, other, rows, options, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.anova(spplus.gam("count ~ 1", data), spplus.gam(other, data.head(rows), **options))
