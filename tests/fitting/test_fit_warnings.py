"""A fit that cannot be trusted says why."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from fitting_data import responses

import spplus
from spplus import errors
from spplus.fitting import pirls, search


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
@pytest.mark.parametrize("smooth", ["", " + s(u, v, k=10)"])
def test_perfect_separation_names_the_term(link, smooth):
    data = responses().assign(sick=lambda d: d.x > 0.5)
    with pytest.warns(errors.ConvergenceWarning, match="separation.*`x`"):
        fit = spplus.gam(f"sick ~ x{smooth}", data, family=f"binomial({link})")
    assert not fit.converged


def test_a_level_with_no_counts_names_the_level():
    data = responses().assign(counts=lambda d: d.counts.where(d.g != "c", 0))
    with pytest.warns(errors.ConvergenceWarning, match="separation in the model: `gc` can"):
        spplus.gam("counts ~ x + g + s(u, v, k=10)", data, family="poisson")


def test_a_column_that_a_smooth_already_holds_is_named():
    with pytest.warns(errors.AliasingWarning, match=r"`t` and `s\(t\)` are collinear"):
        spplus.gam("y ~ t + s(t)", responses())


def test_a_common_smooth_beside_one_for_each_level_is_pointed_out_with_remedies_that_work():
    data = responses().assign(f=lambda d: pd.Categorical(d.o > 0))
    with pytest.warns(errors.AliasingWarning, match="share a linear part"):
        spplus.gam("y ~ f + s(t, k=5) + s(t, by=f, k=5)", data)
    for formula, frame, select in [
        ("y ~ f + s(t, k=5) + s(t, by=f, k=5)", data.assign(f=data.f.cat.as_ordered()), False),
        ('y ~ f + s(t, k=5) + s(t, by=f, k=5, bs="ts")', data, False),
        ("y ~ f + s(t, k=5) + s(t, by=f, k=5)", data, True),
    ]:
        with warnings.catch_warnings(action="error"):
            assert spplus.gam(formula, frame, select=select, method="REML").converged


def test_more_unpenalised_coefficients_than_rows_is_refused():
    with pytest.raises(errors.InputError, match="than the 30 rows"):
        spplus.gam("y ~ x + s(t, fx=TRUE) + s(u, v, k=25, fx=TRUE)", responses(n=30))


@pytest.mark.parametrize("method", ["GCV.Cp", "REML"])
def test_a_search_that_runs_out_says_so(monkeypatch, method):
    for limit in ("_MOST_ITERATIONS", "_MOST_DIRECT_ITERATIONS"):
        monkeypatch.setattr(search, limit, 2)
    call = partial(spplus.gam, "y ~ x + s(u, v)", responses(), method=method)
    with pytest.raises(errors.InputError, match=r"search .* did not converge"):
        call()
    with pytest.warns(errors.ConvergenceWarning, match="search .* did not converge"):
        assert not call(allow="no_convergence").converged


def test_pirls_that_runs_out_says_so(monkeypatch):
    monkeypatch.setattr(pirls, "_MOST_STEPS", 1)
    call = partial(spplus.gam, "counts ~ x", responses(), family="poisson")
    with pytest.raises(errors.InputError, match=r"coefficients .* did not converge"):
        call()
    with pytest.warns(errors.ConvergenceWarning, match="coefficients .* did not converge"):
        assert not call(allow="no_convergence").converged


@pytest.mark.sweep(1)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_lower_minimum_is_reported_when_a_grid_finds_one_and_only_then(family):
    formula, warned = "y ~ s(u, k=15)", []
    for seed in range(24):
        generator = np.random.default_rng(seed)
        u = generator.random(60)
        eta = 0.25 * np.sin(30 * u) + 0.2 * np.sin(3 * u)
        y = generator.normal(eta, 0.5) if family == "gaussian" else generator.poisson(4 * np.e**eta)
        data = pd.DataFrame({"u": u, "y": y})
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = spplus.gam(formula, data, family=family)
        told = [re.search(r"sp=\[(.*)\]", str(warning.message)) for warning in caught]
        grid = [fit._solution.refit({"s(u)": sp}).score for sp in np.logspace(-7, 5, 19)]
        warned.append(any(told))
        if any(told):
            assert (
                spplus.gam(formula, data, family=family, sp=[float(told[0][1])]).score < fit.score
            )
        else:
            assert min(grid) > fit.score - 2e-3
    assert 0 < sum(warned) < len(warned)


@pytest.mark.filterwarnings("error")
def test_a_fixed_sp_warns_on_a_square_grid_and_not_on_an_oblong_one():
    u, v = np.indices((20, 20)).reshape(2, -1)
    square = pd.DataFrame({"u": u, "v": v, "y": np.sin(u * v)})
    spplus.gam("y ~ s(u, v, k=31)", square)
    spplus.gam("y ~ s(u, v, k=31)", square.query("v < 15"), sp=[0.1])
    with pytest.warns(errors.TiedEigenvaluesWarning, match="scale of its sp"):
        spplus.gam("y ~ s(u, v, k=31)", square, sp=[0.1])
