"""`assess`: its numbers against closed forms, and each doubt against a fault that was planted."""

import ast
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import spplus
from spplus.assessment import bandwidth
from spplus.assessment.working import WorkingModel
from validation.studies import realistic
from validation.studies.advice import followed
from validation.studies.published import Replicate

FORMULA = "y ~ x + s(u, v, k=40)"


def sample(effect=lambda d: d.x, n=400, wave=3, seed=0):
    """The covariate and the response share a wave."""
    random = np.random.default_rng(seed)
    d = pd.DataFrame(random.uniform(size=(n, 2)), columns=["u", "v"])
    field = np.sin(wave * d.u) * np.cos(wave * d.v)
    d["x"], d["t"] = field + random.normal(0, 0.5, n), random.uniform(size=n)
    d["eta"] = effect(d) - field
    return d.assign(y=d.eta + random.normal(0, 0.3, n))


def failed(answer):
    return dict(answer.checks.query("not passed")[["check", "wording"]].to_numpy())


@pytest.fixture(scope="module")
def sound():
    with warnings.catch_warnings(action="error"):
        return spplus.assess(FORMULA, sample())


def test_the_answer_is_the_augmented_models_with_spatial_intervals(sound):
    expected = spplus.augmented(FORMULA, sample()).tidy(cov_type="spatial").loc[["x"]]
    pd.testing.assert_frame_equal(sound.effects, expected)
    assert set(sound.fits) == {"augmented", "spatial_plus", "spatial_fx"}
    assert sound.doubts == []
    assert sound.checks["passed"].all()
    assert not sound.unchecked
    estimate, low, high = sound.effects.loc["x", ["estimate", "conf_low", "conf_high"]]
    words = f"gives a change of {estimate:.4g} in `y` (95% interval {low:.4g} to {high:.4g})."
    assert str(sound).startswith(f"One unit more of `x` {words}")
    assert len(str(sound).splitlines()) <= 24
    assert len(str(sound).splitlines()) < 36


def test_the_published_method_can_be_assessed_instead():
    answer = spplus.assess(FORMULA, sample(), model="spatial_plus", level=0.9)
    expected = spplus.spatial_plus(FORMULA, sample()).tidy(0.9, "spatial").loc[["x"]]
    pd.testing.assert_frame_equal(answer.effects, expected)
    with pytest.raises(spplus.InputError, match="model"):
        spplus.assess(FORMULA, sample(), model="rsr")


def test_each_scale_is_the_fit_with_no_penalty_beside_the_other_smooths():
    data, others = sample(lambda d: d.x + np.sin(6 * d.t)), "y ~ x + s(t, sp=0.01)"
    answer = spplus.assess(f"{others} + s(u, v, k=40)", data, weights="1 + t")
    assert answer.scales["k"].tolist() == [1, 10, 20, 40, 80, 160, 298]
    for row in answer.scales.itertuples():
        space = f" + s(u, v, k={row.k}, fx=TRUE)" if row.k > 1 else ""
        expected = spplus.gam(others + space, data, weights="1 + t").params["x"]
        assert row.estimate == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("at_once", [3000, 10**7])
def test_the_distance_is_keller_and_szpiros_effective_bandwidth(monkeypatch, at_once):
    monkeypatch.setattr(bandwidth, "_AT_ONCE", at_once)
    sound = spplus.assess(FORMULA, data := sample())
    B = spplus.gam("y ~ s(u, v, k=40, fx=TRUE)", data).predict(type="lpmatrix").to_numpy()
    projection, distances = B @ np.linalg.pinv(B), cdist(data[["u", "v"]], data[["u", "v"]])
    nearest = [row[column < 0].min() for row, column in zip(distances, projection, strict=True)]
    assert sound.scales.set_index("k")["distance"][40] == pytest.approx(np.median(nearest))


@pytest.mark.parametrize("family", ["gaussian", "Gamma", "Gamma(link=log)", "tw", "scat"])
def test_a_coefficient_is_its_influence_times_the_working_response(family):
    data = sample().assign(y=lambda d: np.exp(d.y / 4) + 1)
    fit = spplus.augmented(FORMULA, data, family=family, offset="t / 50")
    model = WorkingModel(fit)
    assert model.influence("x") @ model.z == pytest.approx(fit.params["x"], rel=1e-5)


@pytest.mark.slow
def test_the_test_of_added_columns_is_uniform_under_uneven_noise():
    data, random, p_values = sample(n=200), np.random.default_rng(1), []
    for _ in range(150):
        data["y"] = data.x + random.normal(0, 0.1 + abs(data.x))
        model = WorkingModel(spplus.gam("y ~ x + s(u, v, k=10, fx=TRUE)", data))
        p_values.append(model.test_of_added(np.column_stack([data.x**2, data.x * data.u])))
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_basis_that_is_too_small_is_told_a_k_that_serves():
    data = sample(wave=9)
    advice = failed(spplus.assess("y ~ x + s(u, v, k=10)", data))["scale"]
    k = re.search(r"Set k=(\d+) in s\(u,v\)", advice)[1]
    again = spplus.assess(f"y ~ x + s(u, v, k={k})", data)
    assert "scale" not in failed(again)
    assert again.effects.conf_low["x"] < 1 < again.effects.conf_high["x"]


def mean_effect(advice, formula, data, **options):
    """As the doubt gives it, and the fit that it names."""
    found = re.search(
        r"mean, (\S+) \((\S+) to (\S+)\)\. .* with (.*) added and spatial='(.*?)'", advice
    )
    fit = spplus.augmented(f"{formula} + {found[4]}", data, spatial=found[5], **options)
    return [float(number) for number in found.groups()[:3]], fit


@pytest.mark.parametrize(
    "intervals", [{"cov_type": "spatial"}, {"cov_type": "cluster", "groups": "g"}]
)
def test_a_varying_effect_gets_its_mean_from_the_fit_that_is_named(intervals):
    data = sample(lambda d: d.x * 2 * d.u).assign(g=np.arange(400) % 40)
    answer = spplus.assess(FORMULA, data, level=0.8, **intervals)
    shown, fit = mean_effect(failed(answer)["varying effect"], FORMULA, data)
    assert shown[0] == pytest.approx(2 * data.u.mean(), abs=0.1)
    local = fit.predict(data.assign(x=1), "terms").filter(like="ti(").iloc[:, 0]
    error = np.hypot(fit.tidy(**intervals).std_error.x, local.std(ddof=0) / np.sqrt(400))
    assert_allclose(shown, [fit.params.x, *stats.t.interval(0.8, 39, fit.params.x, error)], 6e-3)
    expected = spplus.gam("y ~ x", data).tidy(cov_type="cluster", groups="g").std_error["x"]
    assert "groups" not in intervals or answer.scales["std_error"][0] == pytest.approx(expected)


def test_a_curve_is_not_taken_for_a_varying_effect_and_its_advice_keeps_the_confounder_out():
    data = sample(lambda d: d.x**2)
    (doubt,) = spplus.assess(FORMULA, data).doubts
    assert "s(x, k=7, fx=TRUE) in its place and covariates='s(x)'" in doubt
    low, high = followed(doubt, Replicate(data, 0, FORMULA))
    assert low < data.x.quantile([0.25, 0.75]).sum() < high


def test_a_curve_of_few_values_is_a_factor_that_stays_treated():
    data = sample().assign(x=lambda d: d.x.round().clip(-1, 1), y=lambda d: d.y + 2 * d.x**2)
    doubt = failed(spplus.assess(f"{FORMULA} + t", data))["linearity"]
    assert "factor(x) in its place and covariates=['factor(x)', 't']" in doubt


def test_a_covariate_that_is_nearly_all_location_is_doubted_and_not_warned_of():
    data = sample().assign(far=lambda d: np.hypot(d.u + 1, d.v))
    with warnings.catch_warnings(action="error"):
        answer = spplus.assess(FORMULA + " + far", data)
    assert "covariates=['x']" in failed(answer)["variation left"]
    assert not spplus.assess(FORMULA + " + far", data, covariates=["x"]).doubts


def test_a_slip_in_one_row_is_found_by_its_number():
    data = sample().rename(index="r{}".format)
    data.loc[data.x.idxmax(), "y"] += 25
    advice = failed(spplus.assess(FORMULA, data))["decisive rows"]
    places = ast.literal_eval(re.search(r"drop=True\)\.drop\(index=(\[.*?\])", advice)[1])
    assert places == [data.x.argmax()]
    assert not spplus.assess(FORMULA, data.reset_index(drop=True).drop(index=places)).doubts


def test_overdispersion_is_pearsons_ratio_and_a_doubt_only_for_the_models_own_intervals():
    data, random = sample(), np.random.default_rng(0)
    data["y"] = random.poisson(np.exp(2 + data.eta) * random.gamma(2, 1 / 2, len(data)))
    answer = spplus.assess(FORMULA, data, family="poisson", cov_type="bayes")
    fit, row = answer.fits["augmented"], answer.checks.set_index("check").loc["overdispersion"]
    assert row["statistic"] == pytest.approx((fit.residuals("pearson") ** 2).sum() / fit.df_resid)
    assert "family='quasipoisson', cov_type='spatial'" in row["wording"]
    assert not row["passed"]
    assert "overdispersion" not in failed(spplus.assess(FORMULA, data, family="poisson"))


@pytest.mark.parametrize(
    ("made", "check"),
    [
        (realistic.households(1), "shared sites"),
        (realistic.fine_errors(1, 300, 20), "residual pattern"),
    ],
)
def test_dependence_is_a_doubt_only_where_the_intervals_do_not_allow_for_it(made, check):
    doubt = failed(spplus.assess(made.formula, made.data, cov_type="robust"))[check]
    assert "Use cov_type='spatial'" in doubt
    answer = spplus.assess(made.formula, made.data)
    assert not answer.doubts
    assert "allow for that" in answer.checks.set_index("check").wording[check]


def test_a_response_of_two_columns_is_assessed():
    data = sample(n=150).assign(ill=lambda d: (d.y > 0) + 2 * (d.t > 0.5))
    assert not spplus.assess(
        "cbind(ill, 4 - ill) ~ x + s(u, v, k=8)", data, family="binomial"
    ).unchecked


def test_weights_on_counts_get_a_word_whose_advice_makes_their_scale_harmless():
    data = sample(n=200).assign(y=lambda d: 2 * (d.y + d.t > 0.5), w=lambda d: 1 + 2 * d.t)
    call = "y ~ x + s(u, v, k=10)", data
    with warnings.catch_warnings(action="ignore", category=spplus.SpplusWarning):
        texts = [str(spplus.assess(*call, family="poisson", weights=w)) for w in ("w", None)]
        first, second = (
            spplus.assess(*call, family="poisson", sample=spplus.Survey(w)).effects
            for w in ("w", "100 * w")
        )
    assert ['sample=spplus.Survey("w")' in text for text in texts] == [True, False]
    assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("k", ["", "k=100, "])
def test_a_full_rank_field_gets_a_first_stage_that_can_be_pasted(k):
    data = spplus.load_dataset("nc_sids").eval("z = NWBIR74 / BIR74")
    formula = f'SID74 ~ z + offset(log(BIR74)) + s(county, bs="mrf", {k}xt=list(nb=nb))'
    options = {"family": "poisson", "env": {"nb": spplus.load_neighbours("nc_sids")}}
    answer = spplus.assess(formula, data, **options)
    by_hand = spplus.augmented(formula, data, first_stage=answer.first_stage, **options)
    assert answer.effects.estimate["z"] == pytest.approx(by_hand.params["z"])
    assert "first_stage=" in str(answer)
    assert "spatial_fx" in answer.omitted


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "terms",
    [
        "te(u, v, k=5)",
        's(u, v, bs="gp", k=20)',
        's(v, u, bs="sos", k=20)',
        "g + poly(t, 2) + s(u, v, k=20) - 1",
        's(u, v, k=20) + s(many, bs="re")',
        's(u, bs="cr")',
    ],
)
def test_other_smooths_and_terms_are_checked_in_full(terms):
    data = sample(n=2200 if "many" in terms else 300)
    data = data.assign(g=np.where(data.index % 3, "a", "b"), many=(data.index // 2).astype(str))
    data.loc[0, "x"] = np.nan
    with warnings.catch_warnings(action="ignore", category=spplus.SpplusWarning):
        answer = spplus.assess(f"y ~ x + {terms}", data, covariates="x", weights=data.index % 50)
    assert set(answer.unchecked) <= ({"residual pattern"} if "many" in terms else set())
    own = answer.scales.set_index("k").loc[answer.k]
    assert abs(own["estimate"] - answer.effects.estimate["x"]) < own["std_error"]
    assert np.isfinite(answer.checks["statistic"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["native", pytest.param("mgcv", marks=pytest.mark.r)])
def test_an_assessment_is_saved_whole_from_either_engine(engine, sound, tmp_path):
    answer = spplus.assess(FORMULA, sample(), engine=engine)
    assert_allclose(answer.checks["statistic"], sound.checks["statistic"], rtol=1e-3)
    answer.save(tmp_path / "a.spplus")
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(answer))
    for name in ("a.spplus", "a.pkl"):
        assert str(spplus.load(tmp_path / name)) == str(answer)
    page = spplus.report.render_report(spplus.load(tmp_path / "a.spplus"))
    assert page.index("The answer") < page.index("Effects by model")
    assert "could not be computed" not in page
    assert "spplus.assess(" in page


def test_the_plot_shows_every_scale_and_the_answer(sound):
    ladder, answer, bounds = sound.plot().axes[0].lines
    assert_allclose(bounds.get_ydata(), sound.bounds.loc["x", ["low", "high"]])
    assert_allclose(ladder.get_ydata(), sound.scales["estimate"])
    assert_allclose(answer.get_ydata(), sound.effects["estimate"])


def test_the_smooth_that_is_named_for_areas_can_be_pasted():
    data = spplus.simulate(spplus.Scenario(basis="mrf", grid=15, n=225, k=30, sigma_x=1), 1)
    data["y"] += data.x * data.t1 / 2
    field, env = 's(area, bs="mrf", k=30, xt=list(nb=nb))', data.attrs
    advice = failed(spplus.assess(f"y ~ x + {field}", data, env=env))["varying effect"]
    shown, fit = mean_effect(advice, f"y ~ x + {field}", data, env=env)
    assert shown[0] == pytest.approx(fit.params.x, abs=0.01)


@pytest.mark.parametrize(("own", "stage"), [(True, "s(outline, k=30"), (False, 's(NAME, bs="mrf"')])
def test_centroids_are_chosen_only_where_the_data_have_the_shapes(own, stage):
    shapes = spplus.read_table(Path(__file__).parents[2] / "examples" / "nc_sids.zip")
    data = (
        shapes.rename_geometry("outline") if own else pd.DataFrame(shapes.drop(columns="geometry"))
    )
    formula = 'SID74 ~ I(NWBIR74 / BIR74) + s(NAME, bs="mrf", xt=list(nb=nb))'
    assert spplus.assess(formula, data, env={"nb": shapes}).first_stage.startswith(stage)
