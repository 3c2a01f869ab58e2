"""What only maps of a thousand areas or more meet, against the same by dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.diagnostics import moran_moments
from spplus.matrices import spans
from spplus.results import robust
from spplus.smooths import plan

FIELD = 's(area, bs="mrf", xt=list(nb=nb))'


def lattice(side, islands=0, seed=0):
    rng, cells = np.random.default_rng(seed), list(np.ndindex(side, side))
    steps = ((-1, 0), (1, 0), (0, -1), (0, 1))
    nb = {
        f"{i}_{j}": [f"{i + a}_{j + b}" for a, b in steps if 0 <= i + a < side > j + b >= 0]
        for i, j in cells
    } | {f"isle{i}": [] for i in range(islands)}
    x, y = np.array(cells + [(0, 0)] * islands).T + rng.uniform(0, 0.5, (2, len(nb)))
    data = pd.DataFrame({"area": list(nb), "x": x, "y": y, "u": rng.uniform(size=len(nb))})
    data["z"] = np.sin(5 * x / side) + rng.normal(size=len(nb))
    data["c"] = rng.poisson(np.exp(1 + 0.3 * data.z + 0.5 * np.cos(6 * y / side)))
    return data, {"env": {"nb": nb}, "family": "poisson", "method": "REML"}


@pytest.fixture
def both(monkeypatch):
    """The dense fit, and then the sparse one, to which every shortcut for large maps applies."""

    def fit(formula, data, **options):
        dense = spplus.gam(formula, data, **options)
        monkeypatch.setattr(plan, "MANY_LEVELS", 20)
        monkeypatch.setattr(spans, "_WIDE", 20)
        return dense, spplus.gam(formula, data, **options)

    return fit


@pytest.mark.filterwarnings("ignore::spplus.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_an_island_with_no_cases_changes_only_its_own_likelihood(monkeypatch, seed):
    """Its level is free, so with one case the rest is the same, and its log-likelihood is −1."""
    data, options = lattice(9, islands=2, seed=seed)
    data.loc[81:, "c"] = [1, 3]
    dense = spplus.gam(f"c ~ z + {FIELD}", data, **options)
    data.loc[81, "c"] = 0
    monkeypatch.setattr(plan, "MANY_LEVELS", 20)
    sparse = spplus.gam(f"c ~ z + {FIELD}", data, **options)
    assert sparse.aic == pytest.approx(dense.aic - 2, abs=0.01)
    errors = [fit.tidy(cov_type="unconditional").std_error["z"] for fit in (dense, sparse)]
    # The second-order term goes through a Cholesky factor, in which the island's weight has a part.
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)


@pytest.mark.parametrize(("term", "weights"), [("", "1 - isle"), ("+ isle", None)])
def test_an_island_that_the_data_leave_free_changes_no_effect(both, term, weights):
    data, options = lattice(7, islands=1)
    data = data.assign(isle=1.0 * (data.area == "isle0"), c=data.c + 1)
    with pytest.warns(spplus.AliasingWarning, match="An island or separate group"):
        fits = both(f"c ~ z + {FIELD} {term}", data, weights=weights, sp=[2], **options)
    # An island's free level fits its row exactly, just as if that row had a weight.
    expected = spplus.gam(f"c ~ z + {FIELD}", data, sp=[2], **options).params["z"]
    assert [fit.params["z"] for fit in fits] == pytest.approx([expected] * 2, rel=1e-6)


@pytest.mark.filterwarnings("error::spplus.SpplusWarning")
def test_a_field_that_interpolates_is_pointed_out_and_a_smaller_k_mends_it(both):
    data, options = lattice(12)
    walk = np.random.default_rng(0).normal(size=(12, 12)).cumsum(0).cumsum(1).ravel()
    data, env = data.assign(v=0.3 * data.z + walk / 10), options["env"]
    with pytest.warns(spplus.BasisWarning, match="interpolates.*k=36") as caught:
        both(f"v ~ z + {FIELD}", data, env=env)
    assert len(caught) == 2
    fit = spplus.gam(f"v ~ z + {FIELD[:-1]}, k=37)", data, env=env)
    assert abs(fit.params["z"] - 0.3) < 2 * fit.bse["z"]


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("terms", ["z", "z + state", "z + lone"])
def test_large_groups_are_left_out_by_iteration(both, monkeypatch, terms):
    data, options = lattice(12, islands=2)
    data = data.assign(
        state=[f"s{int(x) // 3}" for x in data.x], lone=data.index == 5, c=data.c + 1
    )
    dense, sparse = both(f"c ~ {terms} + {FIELD}", data, sp=[3], **options)
    expected = dense.cov_params("cluster", "state").to_numpy()
    monkeypatch.setattr(robust, "_LARGE_GROUP", 5)
    monkeypatch.setattr(robust, "_MANY", 5)
    monkeypatch.setattr(robust, "left_out", None)  # which only the other way calls
    assert_allclose(sparse.cov_params("cluster", "state"), expected, atol=1e-8)


def test_morans_moments_from_probes_are_near_the_exact_ones(monkeypatch):
    data, options = lattice(32)
    fit = spplus.gam(f"c ~ z + {FIELD}", data, **options)
    exact = spplus.morans_i(fit, options["env"]["nb"])
    monkeypatch.setattr(moran_moments, "MOST_DENSE", 100)
    estimated = spplus.morans_i(fit, options["env"]["nb"])
    assert estimated.expected != exact.expected
    assert estimated.z == pytest.approx(exact.z, abs=0.05)
    assert estimated.variance == pytest.approx(exact.variance, rel=0.01)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("by_term", [False, True])
@pytest.mark.parametrize("other", ["s(u, k=5) + s(x, y, k=8)", 's(who, bs="re")'])
def test_concurvity_of_wide_terms(both, other, by_term):
    data, options = lattice(8)
    rng = np.random.default_rng(1)
    data = data.sample(300, replace=True, random_state=rng).reset_index(drop=True)
    data = data.assign(
        z=data.z + rng.normal(size=300),
        u=rng.uniform(size=300),
        who=rng.integers(30, size=300).astype(str),
    )
    fits = both(f"c ~ z + {other} + {FIELD}", data, sp=[1] * (1 + other.count("s(")), **options)
    for full in (True, False):
        dense, sparse = (spplus.concurvity(fit, full, by_term=by_term) for fit in fits)
        for measure in ("worst", "observed", "estimate"):
            pair = [(own.loc if full else own)[measure] for own in (dense, sparse)]
            is_sampled = measure == "estimate" and "who" in other
            assert_allclose(*pair, atol=0.02 if is_sampled else 1e-5)


def test_anova_of_sparse_fits_allows_for_sp_as_the_dense_one_does(both):
    data, options = lattice(9)
    dense, sparse = both(f"c ~ z + {FIELD}", data, **options)
    smaller = spplus.gam("c ~ z", data, **options)
    assert_allclose(spplus.anova(smaller, sparse), spplus.anova(smaller, dense), rtol=1e-3)
