"""The sparse solver against the dense one, which the catalogue holds to mgcv, and against mgcv."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.agreement.tolerances import ESTIMATED
from spplus.results.fit import internals
from spplus.smooths import plan
from validation.benchmark.areas import counts_by_area

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

FIELD = 's(area, bs="mrf", xt=list(nb=nb))'
COUNTS = f"y ~ x + offset(log(E)) + {FIELD}"
STAGE = 's(area, bs="mrf", k=8, fx=TRUE)'


@pytest.fixture
def always_sparse(monkeypatch):
    return lambda: monkeypatch.setattr(plan, "MANY_LEVELS", 20)


@pytest.fixture(scope="module")
def panel():
    """Three rows an area. One area is an island, and one has no rows."""
    areas, nb = counts_by_area(50)
    nb = {a: [] if a == "a7" else [b for b in others if b != "a7"] for a, others in nb.items()}
    rng, data = np.random.default_rng(1), pd.concat([areas[1:]] * 3, ignore_index=True)
    t, own = rng.uniform(size=len(data)), np.tile(rng.normal(0, 0.3, 49), 3)
    data = data.assign(t=t, x=data.x + rng.normal(0, 0.3, len(data)), w=rng.uniform(0.5, 2, len(t)))
    mean = (data.y + 1) * np.exp(own + np.sin(5 * t) / 2)
    return data.assign(y=rng.poisson(rng.gamma(20, mean / 20)) + 1), {"nb": nb}


def is_sparse(fit):
    return type(internals(fit).solution).__name__ == "SparseSolution"


def assert_same(fit, expected, new_rows):
    close = {"rtol": ESTIMATED.coefficients}
    assert_allclose((fit.params - expected.params) / expected.bse, 0, atol=ESTIMATED.coefficients)
    assert_allclose(fit.bse, expected.bse, rtol=ESTIMATED.sp)
    assert fit.edf == pytest.approx(expected.edf, abs=ESTIMATED.edf)
    assert fit.score == pytest.approx(expected.score, rel=ESTIMATED.score)
    assert fit.aic == pytest.approx(expected.aic, abs=4 * ESTIMATED.edf, nan_ok=True)
    for cov_type in ("bayes", "frequentist", "unconditional", "sandwich", "robust"):
        errors = (own.tidy(cov_type=cov_type).std_error for own in (fit, expected))
        assert_allclose(*errors, **close)
    assert_allclose(*(own.predict(new_rows, se_fit=True) for own in (fit, expected)), **close)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("family", "method", "terms"),
    [
        ("poisson", "REML", FIELD),
        ("poisson", "GCV.Cp", f"s(t, k=6) + {FIELD}"),
        ("gaussian", "ML", f"s(t, k=6) + {FIELD}"),
        ("quasipoisson", "REML", f'{FIELD} + s(area, bs="re")'),
        ("Gamma(link=log)", "GCV.Cp", FIELD),
        ("nb", "REML", f"s(t, k=6) + {FIELD}"),
        ("tw", "ML", FIELD),
        ("scat(link=log)", "REML", f"s(t, k=6) + {FIELD}"),
        ("poisson", "ML", 's(area, bs="re") + s(area, t, bs="re")'),
    ],
)
def test_every_family_and_criterion(panel, always_sparse, family, method, terms):
    data, env = panel
    options = {"family": family, "method": method, "env": env, "weights": "w"}
    options["allow"] = ["sandwich_weights", "scat_weights"]
    dense = spplus.gam(f"y ~ x + {terms}", data, **options)
    always_sparse()
    fit = spplus.gam(f"y ~ x + {terms}", data, **options)
    assert (is_sparse(fit), is_sparse(dense)) == (True, False)
    assert_same(fit, dense, data[::9])


@pytest.mark.parametrize("first_stage", [None, STAGE])
def test_every_model(panel, always_sparse, first_stage):
    data, env = panel
    options = {"method": "REML", "env": env, "first_stage": first_stage}
    dense = spplus.compare(f"log(y) ~ x + {FIELD}", data, **options).fits
    always_sparse()
    fits = spplus.compare(f"log(y) ~ x + {FIELD}", data, **options).fits
    assert is_sparse(fits["spatial_plus"])
    for model, fit in fits.items():
        assert_same(fit, dense[model], data[::9])


@pytest.mark.r
@pytest.mark.parametrize("model", ["spatial", "spatial_plus", "augmented"])
def test_crosscheck(panel, always_sparse, model):
    always_sparse()
    data, env = panel
    options = {"family": "poisson", "method": "REML", "env": env, "first_stage": STAGE}
    agreement = spplus.crosscheck(COUNTS, data, model, newdata=data[::9], **options)
    assert agreement.agrees, agreement


def test_a_sparse_fit_is_saved_and_pickled(panel, always_sparse, tmp_path):
    always_sparse()
    data, env = panel
    fit = spplus.spatial_plus(COUNTS, data, family="poisson", env=env)
    fit.save(tmp_path / "fit.spplus")
    for copy in (spplus.load(tmp_path / "fit.spplus"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        assert_same(copy, fit, data[::9])


@pytest.mark.sweep(1)
@pytest.mark.parametrize("side", [None, 40], ids=["irregular", "grid"])
def test_the_smoothest_patterns_of_a_large_map(monkeypatch, side):
    data, nb = counts_by_area(1600)
    if side:  # whose eigenvalues come in pairs, and k=4 splits none
        steps = lambda i: [(i - side, 1), (i + side, 1), (i - 1, i % side), (i + 1, (i + 1) % side)]  # noqa: E731
        nb = {f"a{i}": [f"a{j}" for j, ok in steps(i) if ok and 0 <= j < 1600] for i in range(1600)}
    adjacent = np.array([data.area.isin(nb[area]) for area in data.area], float)
    patterns = np.linalg.eigh(np.diag(adjacent.sum(axis=1)) - adjacent)[1][:, :4]
    fit = spplus.gam('x ~ s(area, bs="mrf", k=4, fx=TRUE, xt=list(nb=nb))', data, env={"nb": nb})
    assert_allclose(fit.fittedvalues, patterns @ (patterns.T @ data.x), atol=1e-8)


@pytest.mark.slow
def test_no_matrix_of_areas_by_areas_is_formed():
    data, nb = counts_by_area(n := 6000)
    tracemalloc.start()
    try:
        options = {"family": "poisson", "method": "REML", "env": {"nb": nb}}
        fit = spplus.spatial_plus(COUNTS, data, first_stage=STAGE, **options)
        fit.tidy(cov_type="robust")
        effect = fit.spatial_effect(se_fit=True)
        summary = str(fit.summary())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n**2 / 4
    assert np.isfinite(effect).all(axis=None)
    assert "left out" in summary
    with pytest.raises(spplus.InputError, match="unconditional"):
        fit.tidy(cov_type="unconditional")
