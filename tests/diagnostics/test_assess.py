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
from spplus.assessment import scales
from spplus.assessment.working import WorkingModel
from validation.studies.published import zaccardi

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


def test_the_answer_is_the_augmented_models_with_robust_intervals(sound):
    expected = spplus.augmented(FORMULA, sample()).tidy(cov_type="robust").loc[["x"]]
    pd.testing.assert_frame_equal(sound.effects, expected)
    assert set(sound.fits) == {"augmented", "spatial_plus", "spatial_fx"}
    assert sound.doubts == []
    assert sound.checks["passed"].all()
    assert not sound.unchecked
    assert "No check can see" in str(sound)
    assert len(str(sound).splitlines()) < 30


def test_the_published_method_can_be_assessed_instead():
    answer = spplus.assess(FORMULA, sample(), model="spatial_plus", level=0.9)
    expected = spplus.spatial_plus(FORMULA, sample()).tidy(0.9, "robust").loc[["x"]]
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
    monkeypatch.setattr(scales, "_MOST_AT_ONCE", at_once)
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


def test_the_test_of_added_columns_is_uniform_under_uneven_noise():
    data, random, p_values = sample(n=200), np.random.default_rng(1), []
    for _ in range(150):
        data["y"] = data.x + random.normal(0, 0.1 + abs(data.x))
        model = WorkingModel(spplus.gam("y ~ x + s(u, v, k=10, fx=TRUE)", data))
        p_values.append(model.test_of_added(np.column_stack([data.x**2, data.x * data.u])))
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_basis_that_is_too_small_is_told_a_k_that_serves():
    data = sample(wave=12)
    advice = failed(spplus.assess("y ~ x + s(u, v, k=10)", data))["scale"]
    k = re.search(r"Set k=(\d+) in s\(u,v\)", advice)[1]
    again = spplus.assess(f"y ~ x + s(u, v, k={k})", data)
    assert "scale" not in failed(again)
    assert again.effects.conf_low["x"] < 1 < again.effects.conf_high["x"]


def test_a_confounder_at_every_scale_never_settles():
    data, _, formula, _ = zaccardi(1, range_x=0.5, range_w=0.05)
    answer = spplus.assess(formula, data)
    assert "never settles" in (advice := failed(answer)["scale"])
    assert f"{answer.scales['estimate'].min():.3g} to" in advice


def test_a_varying_effect_gets_its_mean_from_the_smooth_that_is_named():
    data = sample(lambda d: d.x * 2 * d.u)
    advice = failed(spplus.assess(FORMULA, data))["varying effect"]
    mean, smooth = re.search(r"That is (\S+) .* from (s\(.*?\))", advice).groups()
    fit = spplus.gam(f"y ~ s(u, v, k=40) + {smooth}", data)
    expected = (fit.predict(data.assign(x=1)) - fit.predict(data.assign(x=0))).mean()
    assert float(mean) == pytest.approx(expected, abs=0.005)
    assert float(mean) == pytest.approx(2 * data.u.mean(), abs=0.1)


def test_a_curve_is_noticed():
    assert (
        "s(x) in its place" in failed(spplus.assess(FORMULA, sample(lambda d: d.x**2)))["linearity"]
    )


def test_a_covariate_that_is_nearly_all_location_is_doubted_and_not_warned_of():
    data = sample().assign(far=lambda d: np.hypot(d.u + 1, d.v))
    with warnings.catch_warnings(action="error"):
        answer = spplus.assess(FORMULA + " + far", data)
    assert "covariates=['x']" in failed(answer)["variation left"]
    assert not spplus.assess(FORMULA + " + far", data, covariates=["x"]).doubts


def test_a_slip_in_one_row_is_found_by_its_label():
    data = sample().rename(index="r{}".format)
    data.loc[data.x.idxmax(), "y"] += 25
    advice = failed(spplus.assess(FORMULA, data))["decisive rows"]
    labels = ast.literal_eval(re.search(r"index=(\[.*?\])", advice)[1])
    assert labels == [data.x.idxmax()]
    assert not spplus.assess(FORMULA, data.drop(index=labels)).doubts


def test_overdispersion_is_pearsons_ratio_and_the_quasi_family_mends_it():
    data, random = sample(), np.random.default_rng(0)
    data["y"] = random.poisson(np.exp(2 + data.eta) * random.gamma(2, 1 / 2, len(data)))
    answer = spplus.assess(FORMULA, data, family="poisson")
    fit, row = answer.fits["augmented"], answer.checks.set_index("check").loc["overdispersion"]
    assert row["statistic"] == pytest.approx((fit.residuals("pearson") ** 2).sum() / fit.df_resid)
    assert "family='quasipoisson'" in row["wording"]
    assert not row["passed"]
    assert "overdispersion" not in failed(spplus.assess(FORMULA, data, family="quasipoisson"))


def test_rows_that_share_a_site_and_its_noise_are_noticed_until_they_are_clustered():
    sites = sample(n=150).assign(site=range(150))
    data = pd.concat([sites] * 4, ignore_index=True)
    data[["x", "y"]] += np.random.default_rng(0).normal(0, 0.2, (600, 2))
    assert "shared sites" in failed(spplus.assess(FORMULA, data))
    clustered = spplus.assess(FORMULA, data, cov_type="cluster", groups="site")
    assert "shared sites" not in failed(clustered)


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
    ladder, answer = sound.plot().axes[0].lines
    assert_allclose(ladder.get_ydata(), sound.scales["estimate"])
    assert_allclose(answer.get_ydata(), sound.effects["estimate"])


def test_the_smooth_that_is_named_for_areas_can_be_pasted():
    data = spplus.simulate(spplus.Scenario(basis="mrf", grid=15, n=225, k=30, sigma_x=1), 1)
    data["y"] += data.x * data.t1 / 2
    field, env = 's(area, bs="mrf", k=30, xt=list(nb=nb))', data.attrs
    advice = failed(spplus.assess(f"y ~ x + {field}", data, env=env))["varying effect"]
    mean, smooth = re.search(r"That is (\S+) .* from (s\(.*by=x\))", advice).groups()
    fit = spplus.gam(f"y ~ {field} + {smooth}", data, env=env)
    expected = (fit.predict(data.assign(x=1)) - fit.predict(data.assign(x=0))).mean()
    assert float(mean) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("own", "stage"), [(True, "s(outline, k=30"), (False, 's(NAME, bs="mrf"')])
def test_centroids_are_chosen_only_where_the_data_have_the_shapes(own, stage):
    shapes = spplus.read_table(Path(__file__).parents[2] / "examples" / "nc_sids.zip")
    data = (
        shapes.rename_geometry("outline") if own else pd.DataFrame(shapes.drop(columns="geometry"))
    )
    formula = 'SID74 ~ I(NWBIR74 / BIR74) + s(NAME, bs="mrf", xt=list(nb=nb))'
    assert spplus.assess(formula, data, env={"nb": shapes}).first_stage.startswith(stage)


def test_clusters_reach_the_null_models_row_and_the_mean_effect():
    data = sample(lambda d: d.x * 2 * d.u).assign(district=np.arange(400) % 60)
    clusters = {"cov_type": "cluster", "groups": "district"}
    answer = spplus.assess(FORMULA, data, **clusters)
    expected = spplus.gam("y ~ x", data).tidy(**clusters).std_error["x"]
    assert answer.scales["std_error"][0] == pytest.approx(expected)
    fit = spplus.gam(f"{FORMULA} - x + s(u, v, by=x)", data)
    one, zero = (fit.predict(data.assign(x=x), "lpmatrix").mean().to_numpy() for x in (1, 0))
    low, high = re.search(r"\((\S+) to (\S+)\)", failed(answer)["varying effect"]).groups()
    ends = fit.t_test(one - zero, **clusters)
    assert float(high) - float(low) == pytest.approx(2 * 1.96 * ends.sd.item(), abs=0.01)
