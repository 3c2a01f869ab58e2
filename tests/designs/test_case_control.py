"""Cases and controls give the population's risks, by the closed forms of a two-by-two table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sample_data import MAP, cases_and_controls

import spplus
from spplus import CaseControl

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

SHARE = 0.04
KNOWN = {"family": "binomial", "sample": CaseControl(SHARE)}


@pytest.fixture(scope="module")
def data():
    return cases_and_controls()


def by_bayes(of_cases, of_controls):
    """The difference, the log ratio and the fraction, from the exposed share of each."""
    exposed = SHARE * of_cases + (1 - SHARE) * of_controls
    risks = SHARE * of_cases / exposed, SHARE * (1 - of_cases) / (1 - exposed)
    return np.array([risks[0] - risks[1], np.log(risks[0] / risks[1]), 1 - risks[1] / SHARE])


def test_effects_and_errors_are_those_of_bayes_rule_and_two_binomials(data, engine):
    shares, sizes = data.groupby("y").x.mean()[[1, 0]].to_numpy(), np.array([150, 250])
    slopes = [(by_bayes(*shares + h) - by_bayes(*shares - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    errors = np.sqrt(shares * (1 - shares) / (sizes - 1) @ np.square(slopes))
    fit = spplus.gam("y ~ x", data, engine=engine, **KNOWN)
    ratio = fit.effect("x", scale="ratio").eval("std_error = std_error / estimate")
    ours = pd.concat(
        [fit.effect("x"), ratio.eval("estimate = log(estimate)"), fit.attributable("x", 0)[1:]]
    )
    assert_allclose(ours[["estimate", "std_error"]].T, [by_bayes(*shares), errors], rtol=1e-5)
    assert fit.attributable("x", 0).estimate["cases"] == pytest.approx(150 * ours.estimate.iloc[2])
    assert fit.total().estimate.item() == pytest.approx(150)


def test_predictions_are_the_populations_and_odds_ratios_are_unchanged(data, tmp_path):
    formula = f"y ~ x + {MAP}"
    plain = spplus.spatial_plus(formula, data, family="binomial")
    spplus.spatial_plus(formula, data, **KNOWN).save(tmp_path / "fit")
    fit, shift = spplus.load(tmp_path / "fit"), np.log(150 / 250 * (1 - SHARE) / SHARE)
    assert_allclose(fit.tidy().loc["x"], plain.tidy().loc["x"], rtol=1e-5)
    assert_allclose(fit.effect("x", scale="link"), plain.effect("x", scale="link"), rtol=1e-5)
    assert_allclose(fit.predict(data), plain.predict(data) - shift, atol=1e-5)
    assert_allclose(fit.fittedvalues, fit.predict(data, "response"))
    people = fit.total(data, weights=1).estimate.item()
    assert people == pytest.approx(fit.fittedvalues.sum()) == fit.total(data).estimate.item()


def test_blocks_of_one_row_give_the_designs_errors(data):
    """So the clusters of `assess` also take the numbers of cases and controls as fixed."""
    fit = spplus.gam("y ~ x", data, **KNOWN)
    by_row = fit.effect("x", cov_type="cluster", groups=np.arange(len(data)))
    assert by_row.std_error.item() == pytest.approx(fit.effect("x").std_error.item(), rel=0.02)


def test_without_a_prevalence_only_odds_ratios_are_given(data):
    answer = spplus.assess(f"y ~ x + {MAP}", data, family="binomial", sample=CaseControl())
    fit = answer.fit
    assert answer.effect("x", scale="link").estimate.item() == pytest.approx(fit.params.x)
    assert fit.spatial_effect().notna().all()
    for call in (
        lambda: answer.effect("x"),
        lambda: fit.effect("x", scale="ratio"),
        lambda: fit.attributable("x", 0),
        fit.total,
        fit.predict,
        fit.simulate,
        lambda: fit.fittedvalues,
    ):
        with pytest.raises(spplus.InputError, match=r"only odds ratios.*CaseControl\(prevalence"):
            call()
    page = spplus.report.render_report(answer, changes={"x": 1})
    assert "Odds ratio, for x" in page
    assert "could not be computed" not in page


def test_weights_cannot_replace_the_prevalence(data):
    with pytest.raises(spplus.InputError, match="take no `weights`"):
        spplus.gam("y ~ x", data, **KNOWN).total(weights=1)


def test_a_risk_says_what_it_assumes_unless_the_design_is_given(data):
    plain = spplus.gam("y ~ x", data, family="binomial")
    assert "a sample of the population" in plain.effect("x").attrs["note"]
    assert "note" not in plain.effect("x", scale="link").attrs
    assert "note" not in spplus.gam("y ~ x", data, **KNOWN).effect("x").attrs


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x", "binomial(link=probit)", "logit link"),
        ("y ~ x", "poisson", "logit link"),
        ("cbind(2 * y, 2 - 2 * y) ~ x", "binomial", "a row for each person"),
    ],
)
def test_a_model_that_the_sampling_would_bias_is_refused(data, formula, family, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.gam(formula, data, family=family, sample=CaseControl(SHARE))


def test_a_prevalence_is_a_share():
    with pytest.raises(spplus.InputError, match="prevalence"):
        CaseControl(4)
