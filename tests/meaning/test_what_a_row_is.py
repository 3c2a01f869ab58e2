"""The event, the offset, the weights, the exposure and the map, against R or a closed form."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spplus
import spplus.plots
from spplus.cli import main
from spplus.report import render_report
from spplus.report.methods import methods_paragraph

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")
MAP = "s(x, y, k=12)"


def estimate(table):
    return table["estimate"].item()


def words(text):
    return " ".join(str(text).split())


@pytest.fixture
def clinic(survey):
    status = np.where(survey.wins > 3, "case", "control")
    return survey.assign(status=status, ill=survey.wins > 3, dose=(survey.u > 0.5).astype(int))


def test_a_text_response_is_refused_with_the_event_to_paste(clinic, engine):
    options = {"family": "binomial", "engine": engine}
    with pytest.raises(spplus.InputError, match=r'I\(status == "case"\)'):
        spplus.gam(f"status ~ z + {MAP}", clinic, **options)
    assert spplus.gam(f'I(status == "case") ~ z + {MAP}', clinic, **options).params["z"] > 0


@pytest.mark.parametrize(
    ("response", "event"),
    [
        ('I(status == "case")', 'status == "case"'),
        ("factor(status)", 'factor(status) is "control", and not "case"'),
        ("ill", "ill is TRUE"),
        ("dose", "dose is 1"),
        ("cbind(wins, 8 - wins)", "a trial counts in wins, and not in 8 - wins"),
    ],
)
def test_every_summary_names_the_event_the_weights_and_the_offset(clinic, response, event):
    call = f"{response} ~ z + {MAP}", clinic
    options = {"family": "binomial", "weights": "w", "offset": "log(exposure)"}
    options["allow"] = "binary_weights"
    answer, comparison = spplus.assess(*call, **options), spplus.compare(*call, **options)
    for result in answer, answer.fit, comparison:
        for line in f"Event: {event}", "Weights: w, as the number", "Offset: log(exposure)":
            assert line in words(result.summary())
    for phrase in f"The event was that {event}.", "The weights `w`", "offset was `log(exposure)`":
        assert phrase in methods_paragraph(answer)


def test_the_report_names_and_escapes_the_event(clinic):
    marked = clinic.replace({"status": {"case": "<b>"}})
    page = render_report(
        spplus.compare(f'I(status == "<b>") ~ z + {MAP}', marked, family="binomial")
    )
    assert "Event: status == &#34;&lt;b&gt;&#34;" in page
    assert '"<b>"' not in page


def test_the_commands_name_them_too(clinic, tmp_path, capsys):
    clinic.to_csv(path := tmp_path / "d.csv")
    call = [str(path), f'I(status == "case") ~ z + {MAP}', "--family", "binomial"]
    call += ["--allow", "binary_weights"]
    with pytest.raises(SystemExit):
        main(["fit", *call, "--weights", "w", "--offset", "log(exposure)", "--json"])
    found = json.loads(capsys.readouterr().out)
    expected = ['status == "case"', "w", "repeats", "log(exposure)"]
    assert [found[key] for key in ("event", "weights", "weights_are", "offset")] == expected


@pytest.mark.parametrize("stored", [False, True])
def test_only_the_mean_of_predict_leaves_the_offset_out(survey, engine, stored, tmp_path):
    options = {"family": "poisson", "offset": "log(exposure)", "engine": engine}
    fit = spplus.gam(f"count ~ z + {MAP}", survey, **options)
    if stored:
        fit.save(tmp_path / "fit.spplus")
        fit = spplus.load(tmp_path / "fit.spplus")
    assert_allclose(fit.predict(survey, "response") * survey.exposure, fit.fittedvalues, rtol=1e-6)
    twice = survey.assign(exposure=2 * survey.exposure)
    assert estimate(fit.total(twice)) == pytest.approx(2 * survey["count"].sum())
    assert fit.simulate(200, twice, seed=0).sum().mean() == pytest.approx(
        2 * survey["count"].sum(), rel=0.03
    )
    with pytest.raises(spplus.InputError, match="no column 'exposure'"):
        fit.total(survey.drop(columns="exposure"))


def test_plots_of_the_mean_have_the_offset_too(survey):
    term = spplus.gam(f"count ~ z + offset(log(exposure)) + {MAP}", survey, family="poisson")
    argument = spplus.gam(f"count ~ z + {MAP}", survey, family="poisson", offset="log(exposure)")

    def drawn(fit, **options):
        line = spplus.plots.plot_response(fit, "z", **options).axes[0].lines[0]
        surface = spplus.plots.plot_surface(fit, **options).axes[0].collections[0]
        return [*line.get_ydata(), *surface.get_clim()]

    for at in {}, {"exposure": 100}:
        assert_allclose(drawn(argument, at=at), drawn(term, at=at), rtol=1e-6)


def test_an_offset_of_bare_values_is_asked_for_by_name(survey):
    offset = np.log(survey.exposure)
    fit = spplus.gam("count ~ z", survey, family="poisson", offset=offset.to_numpy())
    with pytest.raises(spplus.InputError, match=r'assign\(\*\*\{"\(offset\)"'):
        fit.total(survey)
    total = fit.total(survey.assign(**{"(offset)": offset}))
    assert estimate(total) == pytest.approx(survey["count"].sum())


def test_a_precision_counts_once_and_sets_the_width_of_a_new_rows_interval(survey):
    fit = spplus.gam("height ~ z", survey, weights="w")
    assert estimate(fit.total()) == pytest.approx(fit.fittedvalues.sum())
    new = pd.DataFrame({"z": 0.0, "w": [0.25, 4]})
    ends = fit.predict(new, "response", se_fit=True, interval="prediction")
    reach = stats.t.ppf(0.975, fit.df_resid) * np.sqrt(ends.se_fit**2 + fit.scale / new.w)
    assert_allclose(ends.conf_high - ends.fit, reach, rtol=1e-6)


def test_repeats_set_the_quartiles_and_not_a_responses_distribution(survey):
    data = survey.assign(times=1 + np.arange(120) % 4)
    fit = spplus.gam("count ~ z", data, family="poisson", weights="times")
    quartiles = tuple(np.quantile(data.z.repeat(data.times), [0.25, 0.75]))
    assert estimate(fit.effect("z", "iqr")) == pytest.approx(estimate(fit.effect("z", quartiles)))
    binary = spplus.gam(
        "I(wins > 3) ~ z", data, family="binomial", weights="times", allow="binary_weights"
    )
    assert set(binary.simulate(5, data[["z"]], seed=0).stack()) == {0, 1}


def test_new_shares_are_of_their_own_trials(survey):
    data = survey.assign(share=survey.wins / 8, n=8)
    fit = spplus.gam("share ~ z", data, family="binomial", weights="n")
    new = pd.DataFrame({"z": 0.0, "n": [4, 100]})
    shares, p = fit.simulate(3000, new, seed=0), fit.predict(new, "response")
    assert_allclose(shares.mean(axis=1), p, rtol=0.03)
    assert_allclose(shares.var(axis=1), p * (1 - p) / new.n, rtol=0.1)


def test_a_column_of_zeros_and_ones_goes_from_one_to_the_other(clinic):
    fit = spplus.gam("ill ~ dose", clinic, family="binomial")
    risk = clinic.groupby("dose").ill.mean()
    assert estimate(fit.effect("dose", scale="ratio")) == pytest.approx(risk[1] / risk[0])
    assert list(fit.curve("dose").index) == [0, 1]
    assert estimate(fit.effect("dose", 1)) == pytest.approx(risk[1] - risk[0])
    with pytest.raises(spplus.InputError, match="only 0 or 1"):
        fit.effect("dose", 2)


def test_assess_compares_the_levels_of_an_ordered_factor(survey, engine):
    graded = survey.assign(grade=pd.qcut(survey.z, 3, labels=["low", "mid", "high"]))
    plain = graded.assign(grade=graded.grade.cat.as_unordered())
    formula = f"height ~ grade + {MAP}"
    ordered, expected = (spplus.assess(formula, own, engine=engine) for own in (graded, plain))
    assert list(ordered.effects.index) == ["grademid", "gradehigh"]
    pd.testing.assert_frame_equal(ordered.effects, expected.effects)
    assert "grade.L" in spplus.gam(formula, graded, engine=engine).params


@pytest.mark.r
def test_r_gets_the_compared_levels_too(survey, r, tmp_path):
    graded = survey.assign(grade=pd.qcut(survey.z, 3, labels=["low", "mid", "high"]))
    answer = spplus.assess(f"height ~ grade + {MAP}", graded)
    answer.fit.to_r(tmp_path / "fit.rds")
    found = r("coef(readRDS(path))[c('grademid', 'gradehigh')]", path=str(tmp_path / "fit.rds"))
    assert_allclose(found, answer.effects["estimate"], rtol=1e-4)


def test_totals_by_two_columns_and_with_an_expression(clinic):
    fit = spplus.gam(f"count ~ z + {MAP}", clinic, family="poisson")
    expected = (fit.fittedvalues * clinic.w * 2).groupby([clinic.soil, clinic.dose]).sum()
    for rows in None, clinic:
        found = fit.total(rows, by=["soil", "dose"], weights="2 * w")["estimate"]
        assert list(found.index) == list(expected.index)
        assert_allclose(found, expected)
    mean = fit.total(weights="w / sum(w)")
    assert estimate(mean) == pytest.approx(np.average(fit.fittedvalues, weights=clinic.w))


@pytest.mark.r
@pytest.mark.parametrize(
    "term",
    [
        'I(day == "2020-01-05")',
        'I(day >= "2020/01/05")',
        'I("2020-01-03" < day & day != "2020-01-07")',
        "ifelse(u > 0.5, gappy, 0)",
        "I(u > 0.5 & gappy > 0)",
        "I(u <= 0.5 | gappy > 0)",
    ],
)
def test_dates_beside_text_and_gaps_that_are_not_needed(survey, r, engine, term):
    data = survey.assign(days=np.arange(120) % 9, gappy=survey.v.where(survey.u > 0.5))
    data.loc[data.u.idxmax(), "gappy"] = np.nan
    code = f'd$day <- as.Date("2020-01-01") + d$days; m <- lm(height ~ z + {term}, d)'
    expected = r(f"{code}; c(nobs(m), coef(m))", d=data)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.days, "D")
    fit = spplus.gam(f"height ~ z + {term}", data, engine=engine)
    assert_allclose([fit.nobs, *fit.params], expected)
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("limit", ['"2020-03-01"', 'as.Date("2020-03-01")'])
def test_dates_in_the_weights_of_a_total(survey, zone, limit, tmp_path):
    data = survey.assign(day=pd.date_range("2020-01-01 05:00", periods=120, tz=zone))
    fit = spplus.gam("height ~ z + I(day / 1e6)", data)
    fit.save(tmp_path / "fit.spplus")
    for own in fit, spplus.load(tmp_path / "fit.spplus"):
        found = estimate(own.total(weights=f"day >= {limit}"))
        assert found == pytest.approx(fit.fittedvalues[data.day >= "2020-03-01"].sum())


def test_the_commands_take_several_groups(clinic, tmp_path, capsys):
    clinic.to_csv(path := tmp_path / "d.csv")
    with pytest.raises(SystemExit):
        main(
            [
                "fit",
                str(path),
                f"height ~ z + {MAP}",
                "--change",
                "z",
                "--by",
                "soil",
                "--by",
                "dose",
            ]
        )
    assert capsys.readouterr().out.count("soil, dose = ") == 6


def test_a_new_level_has_the_variance_of_its_random_effect(survey):
    group = np.arange(120) % 20
    effects = np.random.default_rng(0).normal(size=20)[group]
    data = survey.assign(g=pd.Categorical(group.astype(str)), height=survey.height + 2 * effects)
    fit = spplus.gam('height ~ z + s(g, bs="re")', data, method="REML")
    spread = fit.variance_components().iloc[0, 0]
    new = pd.DataFrame({"z": [0.0, 0.0], "g": ["new", "new"]})
    ends = fit.predict(new, "response", se_fit=True, interval="prediction").iloc[0]
    variance = ends.se_fit**2 + spread**2 + fit.scale
    reach = stats.t.ppf(0.975, fit.df_resid) * np.sqrt(variance)
    assert ends.conf_high - ends.fit == pytest.approx(reach, rel=1e-6)
    shared = np.cov(fit.simulate(4000, new, seed=0))
    assert_allclose(shared, variance - fit.scale * (1 - np.eye(2)), rtol=0.08)


@pytest.mark.r
@pytest.mark.parametrize("term", ['s(g, u, bs="re")', 's(u, g, bs="fs", k=4)'])
def test_a_new_levels_slope_or_curve_has_the_variance_of_mgcvs_prior(survey, r, engine, term):
    rng, group = np.random.default_rng(0), np.arange(120) % 10
    a, b, c = rng.normal(size=(3, 10))[:, group]
    curves = a + 3 * b * survey.u + c * np.sin(6 * survey.u)
    data = survey.assign(g=pd.Categorical(group.astype(str)), height=survey.height + curves)
    prior = r(
        f"""m <- gam(height ~ z + {term}, data = d, method = "REML"); own <- m$smooth[[1]]
        X <- PredictMat(own, d[1:3, ])
        m$sig2 * diag(X %*% solve(Reduce(`+`, Map(`*`, m$sp, own$S)), t(X)))""",
        d=data,
    )
    fit = spplus.gam(f"height ~ z + {term}", data, method="REML", engine=engine)
    ends = fit.predict(data[:3].assign(g="new"), se_fit=True, interval="confidence")
    errors = (ends.conf_high - ends.fit) / stats.t.ppf(0.975, fit.df_resid)
    assert_allclose(errors**2 - ends.se_fit**2, prior, rtol=0.02)


@pytest.fixture
def panel():
    """Longitude and year have the same range."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"lon": rng.uniform(0, 4, 60), "lat": rng.uniform(0, 30, 60)})
    data = sites.assign(site=range(60)).merge(pd.DataFrame({"year": range(5)}), how="cross")
    z = rng.normal(size=300)
    return data.assign(z=z, v=z + np.sin(data.lat / 5) + rng.normal(size=300))


@pytest.mark.parametrize(
    ("term", "coords"),
    [
        ("te(lon, lat, year, k=3)", None),
        ("te(year, lon, lat, k=3)", None),
        ("te(lon, lat, year, d=c(2, 1), k=c(8, 3))", None),
        ("s(lon, year, lat, k=20)", None),
        ("s(year, k=3)", ("lon", "lat")),
    ],
)
def test_no_site_is_in_two_folds(panel, term, coords):
    found = spplus.cross_validate(f"v ~ z + {term}", panel, model="gam", folds=4, coords=coords)
    assert found.folds.groupby(panel.site).nunique().max() == 1


def test_where_nothing_repeats_the_map_is_asked_for(panel):
    rng, formula = np.random.default_rng(1), "v ~ z + te(lon, lat, year, k=3)"
    loose = panel.assign(**{name: rng.uniform(size=300) for name in ("lon", "lat", "year")})
    with pytest.raises(spplus.InputError, match=r"coords=\('lon', 'lat'\)"):
        spplus.assess(formula, loose)
    told = spplus.gam(formula, loose, coords=("lon", "lat"))
    assert "Map: lon and lat" in str(told.summary())
    folds = spplus.cross_validate(formula, loose, model="gam", coords=("lon", "lat")).folds
    assert folds.equals(spplus.cross_validate("v ~ s(lon, lat, k=8)", loose, model="gam").folds)


@pytest.mark.parametrize("cov_type", ["bayes", "frequentist", "robust"])
def test_gsem_with_no_penalty_has_the_errors_of_the_spatial_model(survey, engine, cov_type):
    """By the theorem of Frisch, Waugh and Lovell."""
    formula = "height ~ z + u + s(x, y, k=40, fx=TRUE)"
    ours, expected = (
        model(formula, survey, engine=engine).tidy(cov_type=cov_type).loc[["z", "u"]]
        for model in (spplus.gsem, spplus.gam)
    )
    assert_allclose(ours, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.r
def test_t2s_unconditional_errors_are_the_same_in_both_engines(survey):
    native, mgcv = (
        spplus.gam("count ~ z + t2(x, y, k=4)", survey, family="poisson", method="REML", engine=own)
        for own in ("native", "mgcv")
    )
    assert_allclose(*(own.total(cov_type="unconditional") for own in (native, mgcv)), rtol=1e-3)
    # The total of a Poisson fit is that of the data at any sp, so its error is the root of that.
    error = mgcv.total(cov_type="unconditional").std_error.item()
    assert error == pytest.approx(np.sqrt(survey["count"].sum()), rel=0.02)
