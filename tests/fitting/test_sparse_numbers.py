"""What a sparse fit reports, against mgcv and refits. The dense solver is no reference."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from private_names import ESTIMATED, sparse

import spplus

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")


def grid(side):
    """A square map: its areas, the matrix of which share an edge, and those as a formula's env."""
    line = np.eye(side, k=1) + np.eye(side, k=-1)
    rook = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    areas = [f"a{i:03}" for i in range(side**2)]
    links = {area: np.compress(row, areas).tolist() for area, row in zip(areas, rook, strict=True)}
    return areas, rook, {"links": links}


SIDE, ROWS = 6, 220
AREAS, ROOK, ENV = grid(SIDE)
FIELD = 's(area, bs="mrf", xt=list(nb=links))'
TOLERANCES = {name: value for name, (_, value) in ESTIMATED.by_quantity(ROWS).items()}

MODELS = {
    "gaussian": (f"y ~ x + offset(5 * w) + s(t, k=8) + {FIELD}", "gaussian", "REML"),
    "poisson": (f"count ~ x + s(t, k=8) + {FIELD}", "poisson", "GCV.Cp"),
    "nb": (f"count ~ x + s(t, k=8) + {FIELD}", "nb()", "REML"),
    "gamma": (f"size ~ x + s(t, k=8) + {FIELD}", "Gamma(link=log)", "ML"),
    "convolution": (f'y ~ x + s(t, k=8) + {FIELD} + s(area, bs="re")', "gaussian", "REML"),
    "crossed": ('y ~ x + s(t, k=8) + s(area, bs="re") + s(rater, bs="re")', "gaussian", "REML"),
}

IN_R = """
    links <- setNames(apply(rook == 1, 1, which), levels(d$area))
    m <- gam({}, {}, d, weights = w, method = "{}")
    X <- model.matrix(m); mu <- fitted(m); information <- solve(m$Vp / m$sig2)
    score <- m$prior.weights * (m$y - mu) * m$family$mu.eta(m$linear.predictors) /
      m$family$variance(mu)
    jackknife <- function(groups) m$Vp - m$Ve + tcrossprod(
      sapply(split(seq_along(mu), groups), function(g) solve(
        information - crossprod(sqrt(m$weights[g]) * X[g, , drop = FALSE]),
        crossprod(X[g, , drop = FALSE], score[g]))))
    V <- list(bayes = m$Vp, frequentist = m$Ve, unconditional = vcov(m, unconditional = TRUE),
              robust = jackknife(seq_along(mu)), cluster = jackknife(d$batch))
    L <- predict(m, new, "lpmatrix")
    list(errors = lapply(V, function(V) sqrt(diag(V))[1:2]),
         prediction_errors = lapply(V, function(V) sqrt(rowSums(L %*% V * L))),
         terms = predict(m, new, "terms", se.fit = TRUE),
         smooths = summary(m)$s.table, aic = AIC(m), score = m$gcv.ubre, scale = m$sig2)"""


@pytest.fixture(scope="module")
def panel():
    """Batches of uneven size cut across the areas, in no order. The scale is far from 1."""
    rng = np.random.default_rng(4)
    area, rater = rng.permutation(ROWS) % SIDE**2, rng.permutation(ROWS) % 25
    t, w = rng.uniform(size=ROWS), rng.uniform(0.5, 2, ROWS)
    field = np.sin(area // SIDE) + np.cos(area % SIDE / 2) + rng.normal(0, 0.5, SIDE**2)[area]
    x = field / 2 + rng.normal(size=ROWS)
    eta = 0.3 * x + 0.5 * field + 0.3 * np.sin(6 * t) + rng.normal(0, 0.2, 25)[rater]
    columns = {
        "area": pd.Categorical.from_codes(area, AREAS),
        "rater": pd.Categorical.from_codes(rater, [f"r{i:02}" for i in range(25)]),
        "batch": rng.integers(14, size=ROWS),
        "y": 10 * eta + rng.normal(0, 4 / np.sqrt(w)),
        "count": rng.negative_binomial(8, 8 / (8 + np.exp(2 + eta))),
        "size": rng.gamma(6, np.exp(eta) / 6),
    }
    return pd.DataFrame(columns).assign(x=x, t=t, w=w)


@pytest.fixture(scope="module")
def new(panel):
    """Some pairs of an area and a rater are in the data, and most are not."""
    return panel[:40].assign(rater=np.r_[panel.rater[:10], panel.rater[100:130]])


@pytest.fixture(scope="module", params=MODELS)
def both(request, r, panel, new):
    formula, family, method = model = MODELS[request.param]
    fit = sparse(spplus.gam, formula, panel, family=family, method=method, weights="w", env=ENV)
    return fit, r(IN_R.format(*model), d=panel, new=new, rook=ROOK)


@pytest.mark.sweep(1)
@pytest.mark.r
def test_each_covariance_gives_mgcvs_errors(both, new):
    fit, expected = both
    for kind, errors in expected["errors"].items():
        chosen = {"cov_type": kind, "groups": "batch" if kind == "cluster" else None}
        close = {"rtol": TOLERANCES["standard errors"], "err_msg": kind}
        assert_allclose(fit.tidy(**chosen).std_error, errors, **close)
        found = fit.predict(new, se_fit=True, **chosen).se_fit
        assert_allclose(found, expected["prediction_errors"][kind], **close)


@pytest.mark.r
def test_each_term_has_mgcvs_values_and_errors(both, new):
    fit, expected = both[0], both[1]["terms"]
    found = fit.predict(new, "terms", se_fit=True)
    differences = (found["fit"] - expected["fit"]) / expected["se.fit"]
    assert_allclose(differences, 0, atol=TOLERANCES["predictions"])
    assert_allclose(found["se_fit"], expected["se.fit"], rtol=TOLERANCES["basis standard errors"])


@pytest.mark.r
def test_the_table_of_smooths_is_mgcvs(both):
    fit, expected = both
    table, (_, ref_df, statistic, p_value) = fit.smooth_table(), expected["smooths"][0]
    assert_allclose(table.edf, expected["smooths"][:, 0], atol=TOLERANCES["edf"])
    own = table.loc["s(t)"]
    assert own.ref_df == pytest.approx(ref_df, abs=TOLERANCES["reference df"])
    assert own.statistic == pytest.approx(statistic, rel=TOLERANCES["smooth statistics"])
    assert own.p_value == pytest.approx(p_value, abs=TOLERANCES["smooth p-values"])


@pytest.mark.r
def test_the_criteria_and_the_scale_are_mgcvs(both):
    fit, expected = both
    assert fit.aic == pytest.approx(expected["aic"].item(), abs=TOLERANCES["AIC"])
    assert fit.score == pytest.approx(expected["score"].item(), rel=TOLERANCES["score"])
    assert fit.scale == pytest.approx(expected["scale"].item(), rel=TOLERANCES["scale"])


@pytest.mark.r
def test_aic_charges_for_the_choice_of_sp_no_more_than_the_reference_df_do(r, panel):
    """The raters' F ratio is 1.1, so their sp is very uncertain."""
    noise = pd.Series(np.random.default_rng(0).normal(size=ROWS))
    means = noise.groupby(panel.rater, observed=True).transform("mean")
    ratio = (means.var() / 24) / ((noise - means).var() / (ROWS - 25))
    data = panel.assign(y=noise - means + means * np.sqrt(1.1 / ratio))
    formula = 'y ~ s(rater, bs="re")'
    code = f'm <- gam({formula}, data = d, method = "REML"); c(AIC(m), sum(m$edf1 - m$edf2))'
    aic, room = r(code, d=data)
    assert room == pytest.approx(0, abs=1e-10)
    fit = sparse(spplus.gam, formula, data, method="REML")
    assert fit.aic == pytest.approx(aic, abs=TOLERANCES["AIC"])


def test_clusters_are_the_jackknife_at_fixed_sp_plus_the_squared_bias(panel):
    def fitted(weights):
        return sparse(spplus.gam, f"y ~ x + {FIELD}", panel, weights=weights, sp=[0.5], env=ENV)

    fit = fitted(panel.w)
    moves = [fitted(panel.w * (panel.batch != b)).params - fit.params for b in set(panel.batch)]
    expected = np.transpose(moves) @ moves + fit.cov_params() - fit.cov_params("frequentist")
    assert_allclose(fit.cov_params("cluster", groups="batch"), expected, atol=1e-8)


@pytest.mark.parametrize("gam", [partial(sparse, spplus.gam), spplus.gam], ids=["sparse", "dense"])
def test_what_one_cluster_alone_determines_counts_with_the_models_variance(panel, gam):
    """Without batch 0, its own effect is not defined. The others move as in the jackknife."""
    data = panel.assign(own=1.0 * (panel.batch == 0))
    fit = gam(f"y ~ x + own + {FIELD}", data, weights="w", sp=[0.5], env=ENV)
    root, A = np.sqrt(data.w.to_numpy()), fit.cov_params().to_numpy() / fit.scale
    Z, e = root[:, None] * fit.predict(type="lpmatrix").to_numpy(), root * fit.resid.to_numpy()
    expected = fit.scale * (A - A @ Z.T @ Z @ A)
    expected[2, 2] += fit.scale / data.w[data.batch == 0].sum()
    for rows in data.groupby("batch").indices.values():
        M = np.eye(len(rows)) - Z[rows] @ A @ Z[rows].T
        move = A @ Z[rows].T @ np.linalg.pinv(M, 1e-9) @ e[rows]
        expected += np.outer(move, move)
    assert_allclose(fit.cov_params("cluster", groups="batch"), expected, atol=1e-8)


def test_errors_of_a_field_too_large_for_one_block_are_those_of_the_full_inverse():
    """The inverse is found 64 columns at a time, each run from those after it."""
    rng, side = np.random.default_rng(0), 15
    areas, links, env = grid(side)
    data = pd.DataFrame(rng.normal(size=(2 * side**2, 2)), columns=["x", "y"]).assign(
        area=areas * 2
    )
    fit = sparse(spplus.gam, f"y ~ x + {FIELD}", data, sp=[8.0], env=env)

    # The field with no constraint holds the intercept. mgcv divides its penalty by its 1-norm.
    X = np.column_stack([data.x, np.tile(np.eye(side**2), (2, 1))])
    S = np.diag(links.sum(axis=1)) - links
    hat = X @ np.linalg.solve(X.T @ X + 8.0 * np.pad(S, (1, 0)) / np.linalg.norm(S, 1), X.T)
    found = fit.predict(data, se_fit=True)
    assert_allclose(found.fit, hat @ data.y, atol=1e-9)
    assert_allclose(found.se_fit, np.sqrt(fit.scale * np.diag(hat)), rtol=1e-9)
    assert fit.edf == pytest.approx(np.trace(hat), rel=1e-9)


def test_with_thousands_of_levels_aic_allows_for_sp_to_first_order():
    """In a balanced layout, REML leaves the share 1 / F of each level's mean in the residuals.

    The two mean squares are independent, so log F has the variance 2 / df₁ + 2 / df₂. The fitted
    values move with it by 1 / F of the levels' means, whose sum of squares is df₁ F σ².
    """
    rng, levels = np.random.default_rng(0), 4100
    y = rng.normal(0, 3, (levels, 2)) + rng.normal(0, 2, (levels, 1))
    F, df1, df2 = 2 * y.mean(axis=1).var(ddof=1) / y.var(axis=1, ddof=1).mean(), levels - 1, levels
    data = {"y": y.ravel(), "level": pd.Categorical(np.arange(levels).repeat(2))}
    fit = spplus.gam('y ~ s(level, bs="re")', data, method="REML")
    with pytest.warns(spplus.SpplusWarning, match="first order"):
        charged = fit.aic / 2 + fit.llf - fit.edf
    assert charged == pytest.approx(1 + df1 / F * (2 / df1 + 2 / df2), abs=TOLERANCES["edf"])
