"""Where rounding decides some number, crosscheck says so, and still catches a fault beside it."""

from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from planted_faults import plant_in_smooths, plant_search_result
from scipy import special

import spplus
from spplus.bridge import session
from spplus.bridge.engine import MgcvFault
from validation.simulated import simulate_table
from validation.sweep import random_case

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")


def field_data(seed, n):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["x", "y"])
    data["field"] = np.sin(4 * data.x) + np.cos(3 * data.y)
    data["z"] = 0.5 * data.field + rng.normal(0, 0.7, n)
    data["v"] = 1 + 0.5 * data.z + data.field + rng.normal(0, 0.5, n)
    return data, rng


def counties(*islands, response="I(SID74 / BIR74)", without_data=(), **options):
    data, nb = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
    nb = {a: [b for b in others if not {a, b} & set(islands)] for a, others in nb.items()}
    data["z"] = (data.NWBIR74 / data.BIR74).mask(data.county.isin(without_data))
    formula = f'{response} ~ z + s(county, bs="mrf", k=20, xt=list(nb=nb))'
    return formula, data, {"env": {"nb": nb}, "method": "REML", **options}


def near_duplicates():
    data, rng = field_data(0, 300)
    places = rng.uniform(size=(25, 2))[np.arange(300) % 25]
    data[["x", "y"]] = places + rng.normal(0, 1e-6, (300, 2))
    return "v ~ z + s(x, y)", data.assign(v=data.v + np.sin(5 * data.x)), {}


def sharp_edge(seed=7, **options):
    data, rng = field_data(seed, 600)
    data["b"] = rng.binomial(1, special.expit(25 * (data.field - 0.6) + data.z))
    return "b ~ z + s(x, y, k=30)", data, {"family": "binomial", **options}


def one_patch():
    data, _ = field_data(106, 1000)
    inside = np.hypot(data.x - data.x[0], data.y - data.y[0]) < 0.2
    data["c"] = np.random.default_rng(106).poisson(np.exp(1 + 0.3 * data.z) * inside)
    return "c ~ z + s(x, y)", data, {"family": "quasipoisson", "model": "gam"}


def level_with_no_events():
    data = simulate_table(np.random.default_rng(1), 120)
    data["count"] *= data.g != "g1"
    return "count ~ a + g + s(x, y, k=10)", data, {"family": "poisson", "covariates": "a"}


def huge_counts():
    data, rng = field_data(5, 600)
    data["c"] = rng.poisson(np.exp(20 + 0.4 * data.z + 0.5 * data.field + rng.normal(0, 0.3, 600)))
    return "c ~ z + s(x, y)", data, {"family": "nb", "model": "gam"}


def removed_terms():
    data, rng = field_data(17, 400)
    data[["u0", "u1", "u2"]] = rng.uniform(size=(400, 3))
    return "v ~ z + s(u0) + s(u1) + s(u2) + s(x, y)", data, {"select": True}


def tied_nesting(seed):
    data = simulate_table(np.random.default_rng(seed), 200, dimension=3)
    formula = "normal ~ a + s(x, y, k=15) + te(x, y, t, d=c(2, 1), k=c(10, 4))"
    return formula, data, {"model": "gam", "method": "REML"}


# Each problem, and the cause that it may be given. With None, the engines must agree.
PROBLEMS = {
    "two islands": (lambda: counties("Wake", "Robeson"), None),
    "islands with no data": (lambda: counties("Dare", "Hyde", without_data=["Dare", "Hyde"]), None),
    "islands and a fixed sp": (lambda: counties("Wake", "Robeson", sp=[5.0]), "tied eigenvalues"),
    "islands with no cases": (
        lambda: counties("Dare", "Hyde", response="SID74", family="poisson"),
        "separation",
    ),
    "near-duplicate sites": (near_duplicates, None),
    "a sharp edge by REML": (lambda: sharp_edge(method="REML"), None),
    "a sharp edge by UBRE": (lambda: sharp_edge(8), "separation"),
    "counts in one patch": (one_patch, "separation"),
    "a level with no events": (level_with_no_events, "separation"),
    "huge counts": (huge_counts, "huge counts"),
    "terms that select removes": (removed_terms, None),
    "tied nesting": (lambda: tied_nesting(0), "nested smooths"),
    "tied nesting again": (lambda: tied_nesting(1), "nested smooths"),
}


def crosscheck(name):
    formula, data, options = PROBLEMS[name][0]()
    return spplus.crosscheck(formula, data, **options)


@pytest.mark.sweep(1)
@pytest.mark.r
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_engines_agree_or_the_cause_is_named(name):
    check = crosscheck(name)
    assert check.cause in (None, PROBLEMS[name][1]), check


@pytest.mark.slow
@pytest.mark.r
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_wrong_basis_is_caught_all_the_same(name, monkeypatch):
    def bent(smooth):
        columns = smooth.columns[:]
        return replace(smooth, columns=columns + 0.02 * columns**2 / np.abs(columns).max())

    plant_in_smooths(monkeypatch, bent)
    assert crosscheck(name).cause == "unexplained"


@pytest.mark.slow
@pytest.mark.r
@pytest.mark.parametrize("name", ["two islands", "near-duplicate sites", "counts in one patch"])
def test_a_wrong_sp_is_caught_all_the_same(name, monkeypatch):
    plant_search_result(monkeypatch, lambda sp: 1.5 * sp)
    assert crosscheck(name).cause == "unexplained"


@pytest.mark.slow
@pytest.mark.r
def test_a_gaussian_process_agrees_whatever_the_order_of_its_linear_columns():
    # Of so many samples, one or two have a centred variable whose mean is exactly zero.
    for seed in range(60):
        data = field_data(seed, 30)[0]
        check = spplus.crosscheck('v ~ s(x, y, bs="gp", k=6)', data, "gam", sp=[0.1])
        assert check.agrees, f"{seed}\n{check}"


@pytest.mark.slow
@pytest.mark.r
def test_mgcvs_step_failure_is_named():
    # On some processors, mgcv 1.8 gives up altogether.
    with suppress(MgcvFault) if session.mgcv_version().startswith("1.8") else nullcontext():
        cause = random_case(216).check()["augmented"].cause
        assert cause in (None, "step failure", "flat criterion")


@pytest.mark.r
def test_a_failure_of_mgcvs_iteration_points_to_the_native_engine(monkeypatch):
    keep = session.keep

    def failing(function, *arguments, **named):
        if function == "bridge_problem":
            return keep(function, *arguments, **named)
        raise spplus.FitError("inner loop 3; can't correct step size")

    monkeypatch.setattr(session, "keep", failing)
    with pytest.raises(MgcvFault, match=r"inner loop 3.*native engine"):
        spplus.gam("v ~ s(x, y)", field_data(0, 50)[0], engine="mgcv")


def test_near_separation_is_pointed_out_with_no_claim_to_be_at_mgcvs_minimum():
    formula, data, _ = one_patch()
    with pytest.warns(spplus.ConvergenceWarning, match="near separation") as said:
        spplus.gam(formula, data, family="quasipoisson")
    assert not any("that mgcv finds" in str(each.message) for each in said)


@pytest.mark.filterwarnings("error::spplus.ConvergenceWarning")
def test_a_smaller_k_ends_near_separation():
    _, data, options = sharp_edge(8)
    assert spplus.gam("b ~ z + s(x, y, k=5)", data, **options).converged


@pytest.mark.slow
@pytest.mark.r
def test_a_penalty_that_only_rounding_keeps_is_named():
    assert random_case(544).check()["augmented"].cause in (None, "nested smooths")
