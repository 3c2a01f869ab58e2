"""A large call of `bam` leaves mgcv's path, and ends at the optimum of `gam`'s criterion."""

import numpy as np
import pytest
from fitting_data import responses
from numpy.testing import assert_allclose

import spplus
from spplus.fitting import estimate, optimum, penalties
from spplus.request import request

TERMS = "x + s(t, k=6) + s(w, k=5) + s(u, v, k=15)"  # w has no effect, so its sp runs to infinity
TIGHT = {"newton": {"conv.tol": 1e-11}}
TIGHT_IN_R = {"epsilon": 1e-9, "newton": {"conv.tol": 1e-9}}  # below that, its search can break
MODELS = {
    "nb": (f"spread ~ {TERMS}", {"family": "nb", "offset": "o"}),
    "gaussian": (f"y ~ {TERMS}", {"weights": "w"}),
    "binomial": (f"cbind(hits, 8 - hits) ~ {TERMS}", {"family": "binomial(link=probit)"}),
    "tweedie": (f"size ~ {TERMS}", {"family": "tw", "gamma": 1.4}),
    "ml": (f"counts ~ {TERMS}", {"family": "quasipoisson", "method": "ML", "select": True}),
    "shared": ("counts ~ h + s(t, by=h, id=1, k=5) + s(g, bs='re')", {"family": "poisson"}),
    "fixed": (f"size ~ {TERMS}", {"family": "Gamma(link=log)", "sp": [-1, 2, -1]}),
}


@pytest.fixture
def routes(monkeypatch):
    """Counts 500 rows as large, and lists whether each search kept to its own route."""
    monkeypatch.setattr(request, "_ROWS_OF_LARGE_BAM", 500)
    arrived, search = [], estimate.to_optimum

    def watched(*arguments):
        arrived.append((result := search(*arguments)) is not None)
        return result

    monkeypatch.setattr(estimate, "to_optimum", watched)
    return arrived


@pytest.mark.r
@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", MODELS)
def test_it_ends_where_mgcvs_gam_does_with_a_tight_tolerance(routes, name):
    formula, options = MODELS[name]
    options, data = {"method": "REML", **options}, responses(n=1500)
    fit = spplus.bam(formula, data, **options)
    assert routes == [True]
    expected = spplus.gam(formula, data, engine="mgcv", control=TIGHT_IN_R, **options)
    link = expected.predict(se_fit=True)
    assert np.max(abs(fit.predict() - link.fit) / link.se_fit) < 1e-4
    assert_allclose(fit.predict(se_fit=True).se_fit, link.se_fit, rtol=1e-3)
    assert fit.edf == pytest.approx(expected.edf, abs=1e-3)
    assert fit.score == pytest.approx(expected.score, rel=1e-6)


def test_it_goes_on_where_gam_stops_short_and_gam_keeps_its_path(routes):
    data, (formula, options) = responses(n=4000), MODELS["nb"]
    loose, tight = (spplus.gam(formula, data, control=c, **options) for c in (None, TIGHT))
    assert not routes
    assert abs(loose.edf - tight.edf) > 1e-3  # so the two rules can be told apart
    assert spplus.bam(formula, data, **options).edf == pytest.approx(tight.edf, abs=1e-4)
    few = data[:499]
    assert spplus.bam(formula, few, **options).edf == spplus.gam(formula, few, **options).edf


@pytest.mark.r
@pytest.mark.slow
def test_crosscheck_compares_at_gams_sp_and_fails_a_search_that_ends_worse(routes, monkeypatch):
    data, (formula, options) = responses(n=10_000), MODELS["gaussian"]
    agreement = spplus.crosscheck(
        formula, data, "bam", **options, control={"newton": {"conv.tol": 1e-4}}
    )
    assert agreement.agrees
    assert "compared at R's sp" in agreement.explanation
    monkeypatch.setattr(optimum, "_AT_OPTIMUM", 0.1)
    assert not spplus.crosscheck(formula, data, "bam", **options).agrees


def test_separation_is_reported_as_gam_reports_it(routes):
    data = responses(n=600).assign(event=lambda d: 1.0 * (d.g != "a") * (d.y > 0))
    with pytest.warns(spplus.ConvergenceWarning, match="perfect separation"):
        assert not spplus.bam("event ~ g + s(t)", data, family="binomial").converged


@pytest.mark.r
@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("te(u, v, k=c(11, 10))", {"method": "REML"}),
        ("ti(u, v, t, d=c(2, 1), k=c(26, 6))", {"method": "ML"}),
        ("s(u, v, k=110)", {"select": True, "method": "REML"}),
        ("te(u, v, k=c(11, 10))", {}),
    ],
)
def test_two_large_penalties_that_are_made_diagonal_give_mgcvs_fit(monkeypatch, term, options):
    splits, diagonalise = [], penalties._both_diagonal

    def watched(*arguments):
        splits.append(diagonalise(*arguments))
        return splits[-1]

    monkeypatch.setattr(penalties, "_both_diagonal", watched)
    assert spplus.crosscheck(f"y ~ x + {term}", responses(n=400), "gam", **options).agrees
    assert splits[0] is not None


def test_penalties_that_rounding_blurs_are_not_made_diagonal():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    first, second = (axes * sizes @ axes.T for sizes in (np.logspace(-14, 0, 100), np.ones(100)))
    assert penalties.PenaltySet((first, second), (100, 100)).coordinates.penalties[0].ndim == 2
