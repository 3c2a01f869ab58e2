"""The families ziP and ocat, whose linear predictor is not the link of a mean."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import spplus
from spplus import plots
from spplus.bridge import session
from spplus.cli.outputs import fitted_table, prediction_table
from spplus.families import parse_family
from spplus.families.catalogue import family_text
from spplus.migration.families import saved_family_text
from spplus.report.methods import methods_paragraph
from spplus.results.effect_tables import change_tables, effects_of_changes
from spplus.results.fit import internals
from spplus.results.intervals import Intervals
from spplus.tables.serialised import unserialise

BOTH = [("catch", "ziP(b=0.2)"), ("grade", "ocat(R=4)")]
Z = special.ndtri(0.975)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    x, y, u, w = rng.uniform(size=(4, n := 300))
    z = np.sin(4 * x) + rng.normal(0, 0.7, n)
    eta = 0.4 + 0.5 * z + np.cos(4 * y) / 2
    positive = stats.poisson.ppf(rng.uniform(np.exp(-np.exp(eta)), 1), np.exp(eta))
    catch = positive * (rng.exponential(size=n) < np.exp(eta - 1))
    grade = np.searchsorted([-1, 0.5, 2], rng.logistic(2 * eta - 1)) + 1
    columns = {"x": x, "y": y, "z": z, "u": u, "w": 0.5 + w, "catch": catch, "grade": grade}
    return pd.DataFrame(columns).assign(side=np.where(x < 0.5, "west", "east"))


def chances(family, eta, theta):
    """Of each count up to 80, or of each class, by the help pages' definitions."""
    eta = np.asarray(eta)[:, np.newaxis]
    if family.startswith("ocat"):
        return np.diff(special.expit(np.r_[-np.inf, theta, np.inf] - eta))
    zero, rate = np.exp(-np.exp(theta[0] + theta[1] * eta)), np.exp(eta)
    return np.c_[zero, (1 - zero) * stats.poisson.pmf(range(1, 81), rate) / (1 - np.exp(-rate))]


def expected(family, eta, theta):
    own = chances(family, eta, theta)
    return own if family.startswith("ocat") else own @ np.arange(81)[:, np.newaxis]


def slopes(f, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.stack([(f(at + move) - f(at - move)) / (2 * step) for move in moves], axis=-1)


@pytest.mark.r
@pytest.mark.parametrize(
    ("response", "family", "weights", "method"),
    [
        ("catch", "ziP()", None, "REML"),
        ("catch", "ziP(b=0.3)", None, "ML"),
        ("catch", "ziP(c(-1, 0.2), b=0.1)", None, "REML"),
        ("grade", "ocat(R=4)", "w", "REML"),
        ("grade", "ocat(theta=c(-1, 2))", None, "ML"),
        ("grade", "ocat(theta=c(1, 2))", None, "REML"),
    ],
)
def test_every_reported_number_is_mgcvs(r, data, response, family, weights, method):
    formula = f"{response} ~ z + s(x, y, k=12) + offset(u / 3)"
    fit = spplus.gam(formula, data, family=family, weights=weights, method=method)
    theirs = r(
        f"""m <- gam({formula}, {family}, d, weights = {weights or "NULL"}, method = "{method}")
        p <- predict(m, d, type = "response", se.fit = TRUE)
        list(label = m$family$family, aic = AIC(m), null_deviance = m$null.deviance,
          deviance = deviance(m), score = m$gcv.ubre, theta = m$family$getTheta(TRUE),
          working_weights = m$weights, fittedvalues = fitted(m), resid = residuals(m, "response"),
          residual = residuals(m), working = residuals(m, "working"), fit = c(p$fit),
          se_fit = c(p$se.fit), unconditional = diag(vcov(m, unconditional = TRUE))[1:2])""",
        d=data,
    )
    assert fit.family == theirs.pop("label")[0]
    assert np.isnan(fit.r_squared)
    predicted = fit.predict(data, "response", se_fit=True)
    ours = {
        "residual": fit.residuals(),
        "working": fit.residuals("working"),
        "unconditional": np.diag(fit.cov_params("unconditional"))[:2],
        **{name: predicted[name].to_numpy().ravel("F") for name in ("fit", "se_fit")},
    }
    for name, values in theirs.items():
        own = ours[name] if name in ours else getattr(fit, name)
        assert_allclose(own, values, rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.sweep(1)
@pytest.mark.r
@pytest.mark.parametrize(("response", "family"), BOTH)
def test_the_engines_agree_and_their_fits_are_saved(data, tmp_path, response, family):
    formula = f"{response} ~ z + s(x, y, k=12)"
    assert spplus.crosscheck(formula, data, family=family).agrees
    ours = spplus.spatial_plus(formula, data, family=family)
    theirs = spplus.spatial_plus(formula, data, family=family, engine="mgcv")
    theirs.save(tmp_path / "fit.spplus")
    for other in (theirs, spplus.load(tmp_path / "fit.spplus")):
        assert np.isnan(other.r_squared)
        assert_allclose(other.effect("z"), ours.effect("z"), rtol=1e-5, atol=1e-9)
        assert_allclose(other.residuals("pearson"), ours.residuals("pearson"), atol=1e-6)


@pytest.mark.parametrize(("response", "family"), BOTH)
def test_intervals_are_those_of_maximum_likelihood_in_all_parameters(data, response, family):
    """With no smooth, by numerical derivatives of the definitions. ziP's information is the
    expected one, and ocat's the observed."""
    fit, is_ocat = spplus.gam(f"{response} ~ z", data, family=family), response == "grade"
    z, rows, y = data.z.to_numpy(), np.arange(len(data)), data[response].to_numpy(int)

    def of(f, p, shift=0):
        theta = np.r_[-1, -1 + np.cumsum(np.exp(p[2:]))] if is_ocat else p[2:]
        return f(family, p[0] + p[1] * (z + shift), theta)

    at = np.r_[fit.params, np.log(np.diff(fit.theta)) if is_ocat else fit.theta]
    if is_ocat:
        information = -slopes(
            lambda p: slopes(lambda q: np.log(of(chances, q)[rows, y - 1]).sum(), p, 1e-4), at, 1e-4
        )
    else:
        scores = slopes(lambda p: np.log(of(chances, p)), at)
        information = np.einsum("ik,ika,ikb->ab", of(chances, at), scores, scores)

    def with_error(f):
        gradient = slopes(f, at)
        return f(at), np.sqrt(np.sum(gradient @ np.linalg.inv(information) * gradient, axis=-1))

    def mean(p, shift=0):
        return of(expected, p, shift).mean(axis=0)

    for table, f in [
        (fit.effect("z"), lambda p: mean(p, 1) - mean(p)),
        (fit.effect("z", scale="ratio"), lambda p: mean(p, 1) / mean(p)),
        (fit.total(), lambda p: len(z) * mean(p)),
        (fit.total(by="side").loc[["west"]], lambda p: of(expected, p)[data.x < 0.5].sum(axis=0)),
        (fit.attributable("z", 0).loc[["fraction"]], lambda p: 1 - mean(p, -z) / mean(p)),
    ]:
        assert_allclose(table[["estimate", "std_error"]].T, with_error(f), rtol=1e-5)
    forth, back = (special.logit, special.expit) if is_ocat else (np.log, np.exp)
    centre, error = with_error(lambda p: forth(of(expected, p)))
    band = fit.predict(data, "response", interval="confidence")
    for end, sign in [("conf_low", -1), ("conf_high", 1)]:
        assert_allclose(band[end], back(centre + sign * Z * error).squeeze(), rtol=1e-5)
    without = fit.predict(data, "response", interval="confidence", exclude="z")
    assert_allclose(without, fit.predict(data.assign(z=0), "response", interval="confidence"))
    if not is_ocat:
        centre, error = with_error(lambda p: np.log(len(z) * mean(p)))
        assert_allclose(fit.total().conf_low, np.exp(centre - Z * error), rtol=1e-6)
    # That covariance has the parameters' share in the coefficients already.
    twice = fit.total(cov_type="unconditional")
    assert_allclose(twice.std_error, fit.total().std_error, rtol=0.05)
    assert_allclose(fit.effect("z", scale="link").std_error, fit.bse["z"])


@pytest.mark.r
@pytest.mark.parametrize(("response", "family"), BOTH)
def test_the_r_code_predicts_as_mgcv_does(data, response, family):
    formula = f"{response} ~ z + s(x, y, k=12) + offset(u / 3)"
    fit = spplus.spatial_plus(formula, data, family=family, engine="mgcv")
    in_r = session.call(
        "predict", internals(fit).solution._gam(), type="response", **{"se.fit": True}
    )
    ours = fit.predict(type="response", se_fit=True)
    assert_allclose(in_r["fit"], ours["fit"])
    assert_allclose(in_r["se.fit"], ours["se_fit"])


@pytest.mark.r
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("catch", "ziP(b=0.3)"),
        ("catch", "ziP(theta=c(-1, 0.2), b=0.3)"),
        ("grade", "ocat(R=4)"),
        ("grade", "ocat(theta=c(1, 1), R=4)"),
    ],
)
def test_a_saved_models_family_is_read(r, data, tmp_path, response, family):
    r(
        f'saveRDS(gam({response} ~ z, {family}, d), "{tmp_path / "m.rds"}", compress = FALSE)',
        d=data,
    )
    assert saved_family_text(unserialise((tmp_path / "m.rds").read_bytes())["family"]) == family


def test_given_cut_points_add_no_uncertainty(data):
    fit = spplus.gam("grade ~ z", data, family="ocat(c(1.5, 1.5))")
    row = data.head(1)
    assert_allclose(fit.total(row).std_error, fit.predict(row, "response", True)["se_fit"].iloc[0])


@pytest.mark.parametrize(("response", "family"), BOTH)
def test_draws_and_residuals_follow_the_definition(data, response, family):
    fit = spplus.gam(f"{response} ~ z", data, family=family)
    own = chances(family, fit.fittedvalues, fit.theta)
    values, y = np.arange(own.shape[1]) + (response == "grade"), data[response].to_numpy()
    mean = own @ values
    assert_allclose(fit.residuals("pearson"), (y - mean) / np.sqrt(own @ values**2 - mean**2))
    below, upto = (
        np.sum(own * test(values, y[:, np.newaxis]), 1) for test in (np.less, np.less_equal)
    )
    uniform = np.random.default_rng(1).uniform(size=len(y))
    scores = special.ndtri(below + uniform * (upto - below))
    assert_allclose(fit.residuals("quantile", seed=1), scores, atol=1e-7)
    draws = fit.simulate(20_000, data.head(1), seed=1).to_numpy()
    assert_allclose(np.mean(values == draws.T, axis=0), own[0], atol=4 * 0.5 / np.sqrt(20_000))
    check = spplus.gam_check(fit, seed=1).table
    assert check.statistic["dispersion"] == pytest.approx(1, abs=0.2)


def test_the_variogram_of_a_true_model_has_a_sill_of_one(data):
    fit = spplus.gam("grade ~ z + s(y, k=5)", data, family="ocat(c(1.5, 1.5))")
    pairs = spplus.variogram(fit, location=["w", "u"], seed=1).table.tail(5)
    assert_allclose(pairs[["semivariance", "expected"]], 1, atol=0.2)


def test_a_prediction_interval_holds_the_counts_quantiles(data):
    fit, row = spplus.gam("catch ~ z", data, family="ziP"), pd.DataFrame({"z": [3.0]})
    eta, error = fit.predict(row, se_fit=True).iloc[0]
    etas = eta + error * special.ndtri((np.arange(999) + 0.5) / 999)
    ends = np.searchsorted(chances("ziP", etas, fit.theta).mean(axis=0).cumsum(), [0.25, 0.75])
    found = fit.predict(row, "response", interval="prediction", level=0.5).iloc[0]
    assert_allclose(found, [expected("ziP", [eta], fit.theta).item(), *ends])


def test_cross_validation_predicts_mean_counts(data):
    result = spplus.cross_validate("catch ~ z", data, family="ziP", folds="side")
    fit, west = spplus.gam("catch ~ z", data[data.x >= 0.5], family="ziP"), data[data.x < 0.5]
    means = expected("ziP", fit.predict(west), fit.theta)[:, 0]
    assert_allclose(result.predictions[west.index], means, rtol=1e-6)


@pytest.mark.parametrize(("response", "family"), BOTH)
def test_tables_and_plots_are_on_the_scale_of_the_response(data, response, family):
    fit = spplus.gam(f"{response} ~ z", data, family=family)
    means = expected(family, fit.fittedvalues, fit.theta)
    assert_allclose(fitted_table(fit, data).filter(like="fitted"), means)
    table = prediction_table(fit, data, Intervals())
    assert_allclose(table.filter(regex="^fit"), means)
    errors = fit.predict(data, "response", True)["se_fit"]
    assert_allclose(table.filter(regex="^se_fit").squeeze(), errors)
    lines = plots.plot_response(fit, "z").axes[0].lines[: means.shape[1]]
    eta = fit.predict(pd.DataFrame({"z": lines[0].get_xdata()}))
    assert_allclose(
        np.transpose([own.get_ydata() for own in lines]), expected(family, eta, fit.theta)
    )
    dots = plots.plot_residuals(fit).axes[2].lines[0].get_xdata()
    assert_allclose(dots, means @ ([1] if response == "catch" else [1, 2, 3, 4]))


def test_effects_are_shown_by_class(data):
    fit = spplus.gam("grade ~ z", data, family="ocat(R=4)")
    effects = effects_of_changes(fit, internals(fit), {"z": 1}, "side")
    differences, ratios = change_tables(effects, "side", 0.95)
    assert internals(fit).family.ratio_name == "Odds ratio"
    assert ratios.title.startswith("Ratio of the probabilities")
    assert [row[0] for row in differences.rows[3:5]] == [
        "side = east, class = 4",
        "side = west, class = 1",
    ]


def test_the_methods_paragraph_names_the_scale_and_no_identity_link(data):
    answer = spplus.assess("grade ~ z + s(x, y, k=10)", data[:100], family="ocat(R=4)")
    assert "linear predictor is the log odds of a higher class." in methods_paragraph(answer)


def test_too_many_zeros_point_to_zip_which_mends_them(data):
    formula = "catch ~ z + s(y, k=6)"
    poisson, hurdle, nb = (spplus.gam(formula, data, family=f) for f in ("poisson", "ziP", "nb"))
    assert 'family="ziP"' in str(spplus.gam_check(poisson, seed=1))
    assert "no fault" in str(spplus.gam_check(hurdle, seed=1))
    assert hurdle.aic < nb.aic


@pytest.mark.parametrize(
    "text", ["ziP", "ziP(theta=c(-1, 0.2), b=0.3)", "ocat(R=4)", "ocat(theta=c(1, 2.5), R=4)"]
)
def test_a_family_is_written_as_it_was_given(text):
    assert family_text(parse_family(text)[0]) == text


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("grade", {"family": "ocat"}, "number of classes"),
        ("grade", {"family": "ocat(R=2)"}, "binomial"),
        ("grade", {"family": "ocat(R=3)"}, "from 1 to 3, but grade has '4'"),
        ("side", {"family": "ocat(R=3)"}, "Number them"),
        ("grade", {"family": "ocat(R=5)"}, "No row of grade is in class 5"),
        ("grade", {"family": "ocat(theta=1, R=4)"}, "must be 2 number"),
        ("u", {"family": "ziP"}, "whole number"),
        ("grade", {"family": "ziP"}, "no zeros"),
        ("pmin(catch, 1)", {"family": "ziP"}, "binomial"),
        ("catch", {"family": "ziP", "weights": "w"}, "takes no `weights`"),
        ("catch", {"family": "ziP(1)"}, "must be 2 numbers"),
        ("catch", {"family": "ziP(b=-1)"}, "zero or positive"),
        ("catch", {"family": "ziP(link=log)"}, "not supported for the ziP family"),
    ],
)
def test_refusals(data, response, options, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.gam(f"{response} ~ z", data, **options)


def test_what_has_no_meaning_is_refused(data):
    grades = spplus.gam("grade ~ z + u", data, family="ocat(R=4)")
    with pytest.raises(spplus.InputError, match="no prediction interval"):
        grades.predict(type="response", interval="prediction")
    with pytest.raises(spplus.InputError, match="a surface each"):
        plots.plot_surface(grades, type="response")
    with pytest.raises(spplus.InputError, match="is for a response"):
        spplus.gam("catch ~ z", data, family="ziP").predict(interval="prediction")
