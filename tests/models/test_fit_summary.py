"""What a fit reports, against `summary.gam` and its relatives."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spplus

RIGHT = "z + soil + s(u, k=6) + s(x, y, k=15)"
CASES = {
    "gaussian": ("height", "GCV.Cp"),
    "poisson": ("count", "GCV.Cp"),
    "quasipoisson": ("count", "REML"),
    "nb": ("count", "REML"),
    "binomial": ("cbind(wins, 8 - wins)", "ML"),
}


def words_of(text):
    """All but the formula and the key to the stars, whose spacing and quotation marks vary."""
    text = re.sub(r"Formula:\s+.*|---|Signif. codes.*", "", text)
    return re.findall(r"[^\s=<]+", text.replace("%", ""))


def last_place(number):
    mantissa, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))


def as_number(word):
    try:
        return float(word)
    except ValueError:
        return None


@pytest.mark.sweep(6)
@pytest.mark.r
@pytest.mark.parametrize("family", CASES)
def test_summary_holds_all_that_summary_gam_prints(survey, r, engine, family):
    response, method = CASES[family]
    if family == "nb":
        survey["count"] *= np.random.default_rng(0).integers(1, 4, len(survey))
    formula = f"{response} ~ {RIGHT}"
    printed = r(
        f'capture.output(summary(gam({formula}, {family}, d, method="{method}")))', d=survey
    )
    fit = spplus.gam(formula, survey, family=family, method=method, engine=engine)
    ours = words_of(str(fit.summary()).split("\n", 1)[1])
    theirs = words_of("\n".join(printed))
    assert len(ours) > len(theirs)
    for i, (found, expected) in enumerate(zip(ours, theirs, strict=False)):
        if as_number(expected) is None:
            assert found == expected
            continue
        allowed = max(last_place(found), last_place(expected))
        if engine == "native" and theirs[i - 4].startswith("s("):
            allowed = max(allowed, 2e-5)  # mgcv finds a smooth's p-value to this: see ?psum.chisq
        assert float(found) == pytest.approx(float(expected), abs=allowed * 1.001)


@pytest.mark.r
@pytest.mark.parametrize(("family", "response"), [("gaussian", "height"), ("poisson", "count")])
def test_members_have_the_meanings_of_mgcv(survey, r, family, response):
    if family == "poisson":
        survey["w"] = np.where(np.arange(len(survey)) < 4, 0, survey.w)
    formula = f"{response} ~ {RIGHT}"
    expected = r(
        f"""m <- gam({formula}, {family}, d, weights=w, method="REML"); s <- summary(m)
        list(aic=AIC(m), bic=BIC(m), llf=c(logLik(m)), nobs=nobs(m), df_resid=df.residual(m),
             r_squared=s$r.sq, deviance_explained=s$dev.expl, deviance=deviance(m), scale=s$scale,
             null_deviance=m$null.deviance, edf=sum(m$edf), score=m$gcv.ubre, bse=s$se,
             working_weights=m$weights, resid=residuals(m, "response"), p=s$p.table,
             residuals=residuals(m), bayes=diag(vcov(m)), frequentist=diag(vcov(m, freq=TRUE)),
             unconditional=diag(vcov(m, unconditional=TRUE)),
             sandwich=diag(vcov(m, sandwich=TRUE)))""",
        d=survey,
    )
    options = {"weights": "w", "method": "REML", "allow": "sandwich_weights"}
    fit = spplus.gam(formula, survey, family=family, **options)
    assert_allclose(fit.tidy().iloc[:, :4], expected.pop("p"), rtol=1e-4, atol=1e-9)
    assert_allclose(fit.residuals(), expected.pop("residuals"), atol=1e-4)
    for cov_type in ("bayes", "frequentist", "unconditional", "sandwich"):
        assert_allclose(np.diag(fit.cov_params(cov_type)), expected.pop(cov_type), rtol=1e-3)
    for name, value in expected.items():
        assert_allclose(getattr(fit, name), value, rtol=1e-4, atol=1e-5, err_msg=name)


def test_intervals_of_a_linear_model_are_the_textbook_ones(survey):
    line = stats.linregress(survey.z, survey.height)
    reach = stats.t.ppf(0.95, len(survey) - 2) * line.stderr
    fit = spplus.gam("height ~ z", survey)
    expected = [line.slope - reach, line.slope + reach]
    assert_allclose(fit.conf_int(alpha=0.1).loc["z"], expected)
    assert_allclose(fit.tidy(level=0.9).loc["z", ["conf_low", "conf_high"]], expected)
    assert fit.pvalues["z"] == pytest.approx(line.pvalue)
    assert (fit.model, fit.smooth_table().empty, fit.sp.empty) == ("null", True, True)


def test_groups_may_name_a_column_that_the_formula_does_not_use(survey):
    survey["village"] = np.arange(len(survey)) % 12
    fit = spplus.spatial_plus("height ~ z + s(x, y, k=15)", survey)
    by_values = fit.tidy(cov_type="cluster", groups=survey.village.to_numpy())
    survey["village"] = 0  # the fit keeps the table as it was
    row = fit.tidy(cov_type="cluster", groups="village").loc["z"]
    assert row.equals(by_values.loc["z"])
    assert row.conf_high - row.estimate == pytest.approx(stats.t.ppf(0.975, 11) * row.std_error)
    assert "cluster covariance" in str(fit.summary("cluster", "village"))


def test_names_are_text_in_html(survey):
    data = survey.rename(columns={"z": "<b>z</b>", "x": "<i>"})
    formula = "height ~ `<b>z</b>` + s(`<i>`, y, k=15)"
    comparison = spplus.compare(formula, data)
    for result in (comparison, comparison.fits["spatial_plus"], spplus.residualize(formula, data)):
        html = result._repr_html_()
        assert "&lt;b&gt;z&lt;/b&gt;" in html
        assert "<b>" not in html
        assert "<i>" not in html
