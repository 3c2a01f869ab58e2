"""Numbers that are mgcv's, or the method's, but would mislead with no word of warning."""

import warnings

import numpy as np
import pytest

import spplus

COUNTS = "deaths ~ z + offset(log(BIR74)) + s(x, y, k=15)"


@pytest.fixture(scope="module")
def counties():
    return spplus.load_dataset("nc_sids").eval("z = NWBIR74 / BIR74\ndeaths = 1.37 * SID74")


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_fractional_counts_have_no_likelihood_to_maximise(counties, method):
    with pytest.raises(spplus.InputError, match=r"deaths is not a whole number.*quasipoisson"):
        spplus.spatial_plus(COUNTS, counties, family="poisson", method=method)
    assert spplus.spatial_plus(COUNTS, counties, family="quasipoisson", method=method).converged


@pytest.mark.parametrize("options", [{}, {"method": "REML", "sp": [1]}])
def test_fractional_counts_can_be_allowed_where_no_likelihood_is_needed(counties, options):
    with pytest.raises(spplus.InputError, match=r"not a whole number.*quasipoisson"):
        spplus.gam(COUNTS, counties, family="poisson", **options)
    fit = spplus.gam(COUNTS, counties, family="poisson", allow="fractional_counts", **options)
    assert fit.converged


def test_the_sandwich_is_refused_only_where_it_leaves_weights_out(counties):
    trials = spplus.gam("cbind(SID74, BIR74 - SID74) ~ z + s(x, y)", counties, family="binomial")
    with pytest.raises(spplus.InputError, match=r'leaves out prior weights.*"robust"'):
        trials.tidy(cov_type="sandwich")
    with warnings.catch_warnings(action="error"):
        spplus.gam("deaths ~ z + s(x, y)", counties).tidy(cov_type="sandwich")
        assert trials.tidy(cov_type="robust").std_error["z"] > 0.7 * trials.bse["z"]


def test_gsem_shows_no_effect_for_an_untreated_covariate():
    boston = spplus.load_dataset("boston")
    comparison = spplus.compare("log(CMEDV) ~ RM + NOX + s(x, y)", boston, covariates="RM")
    tables = {part.title[:3]: part for part in comparison.summary().parts if hasattr(part, "rows")}
    assert "gSEM" in [row[0] for row in tables["RM,"].rows]
    assert "gSEM" not in [row[0] for row in tables["NOX"].rows]
    gsem = comparison.fits["gsem"]
    assert [row[0] for row in gsem.summary().parts[1].rows] == ["RM"]
    assert all("no effect for `NOX`" in str(each.summary()) for each in (gsem, comparison))
    assert np.isfinite(gsem.params["NOX"])


@pytest.mark.sweep(4)
@pytest.mark.parametrize("island", ["Dare", "Hyde", "Tyrrell", "Camden", "Clay", "Graham"])
def test_an_island_with_no_cases_leaves_the_effect_to_the_other_areas(counties, island):
    nb = spplus.load_neighbours("nc_sids")
    nb = {a: [b for b in bs if island not in (a, b)] for a, bs in nb.items()}
    formula = 'SID74 ~ z + offset(log(BIR74)) + s(county, bs="mrf", xt=list(nb=nb))'
    options = {"family": "poisson", "method": "REML"}
    with pytest.warns(spplus.ConvergenceWarning, match="an island or separate group"):
        whole = spplus.gam(formula, counties, env={"nb": nb}, **options)
    del nb[island]
    rest = spplus.gam(formula, counties[counties.county != island], env={"nb": nb}, **options)
    assert abs(whole.params["z"] - rest.params["z"]) < 0.05 * rest.bse["z"]
    assert whole.bse["z"] == pytest.approx(rest.bse["z"], rel=0.05)


def test_the_report_calls_fixed_smoothing_fixed_and_a_missing_trend_harmless(counties):
    with pytest.warns(spplus.ConfoundingWarning, match="no trend term") as caught:
        comparison = spplus.compare("deaths ~ z + s(x, y, k=10, fx=TRUE)", counties)
    page = spplus.report.render_report(comparison, warnings=caught)
    assert "smoothing fixed" in page
    assert "No trend term was needed" in page
    assert "hard to tell apart" not in page
