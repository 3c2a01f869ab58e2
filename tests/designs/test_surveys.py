"""A survey's fit is that of R's survey package, and with a smooth it follows the stated rules."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sample_data import DESIGN, MAP, households
from scipy import stats

import spplus
from spplus import Survey
from spplus.results.fit import internals
from spplus.results.intervals import Intervals

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

RECORDED = pd.read_csv(Path(__file__).parent / "recorded" / "survey.csv", index_col=0)
NUMBERS = ["estimate", "std_error"]
MODELS = {
    "gaussian": ("income ~ age + town", "gaussian", DESIGN),
    "logit": ("ill ~ age + town", "binomial", DESIGN),
    "probit": ("ill ~ age", "quasibinomial(link=probit)", DESIGN),
    "poisson": ("visits ~ age + offset(log(years))", "poisson", DESIGN),
    "gamma": ("income ~ age", "Gamma", DESIGN),
    "gaps": ("income ~ gappy", "gaussian", DESIGN),
    "subset": ("income ~ age", "gaussian", Survey("w", "stratum", "psu", "psu <= 1 & age > 0")),
    "rows": ("income ~ age", "gaussian", Survey("w", "stratum")),
    "no strata": ("income ~ age", "gaussian", Survey("w", clusters="district")),
}


@pytest.fixture(scope="module")
def data():
    return households()


@pytest.mark.parametrize("case", MODELS)
def test_with_no_smooth_it_is_svyglm(data, engine, case):
    formula, family, design = MODELS[case]
    table = spplus.gam(formula, data, family=family, sample=design, engine=engine).tidy()
    theirs = RECORDED.loc[case]
    assert_allclose(table[NUMBERS], theirs[NUMBERS], rtol=2e-6)
    assert_allclose(table.p_value, 2 * stats.t.sf(abs(table.statistic), theirs.df))


def test_ordered_classes_are_svyolrs(data):
    table = spplus.gam("grade ~ age", data, family="ocat(R=3)", method="ML", sample=DESIGN).tidy()
    assert_allclose(table.loc["age", NUMBERS], RECORDED.loc["ordered", NUMBERS].astype(float), 1e-4)


def test_totals_and_means_are_those_of_svytotal_and_svymean(data, engine):
    options = {"sample": DESIGN, "engine": engine}
    fit = spplus.gam("ill ~ age + town", data, family="binomial", **options)
    assert_allclose(fit.total()[NUMBERS], RECORDED.loc[["total"], NUMBERS], rtol=1e-6)
    assert_allclose(fit.total(by="town")[NUMBERS], RECORDED.loc["total by", NUMBERS], rtol=1e-6)
    mean = spplus.gam("income ~ age", data, **options).total(mean=True)
    assert_allclose(mean[NUMBERS], RECORDED.loc[["mean"], NUMBERS], rtol=1e-6)
    shares = fit.total(by="town", mean=True)
    assert_allclose(shares[NUMBERS], RECORDED.loc["mean by", NUMBERS], rtol=1e-6)


def test_the_weights_of_a_total_must_hold_the_surveys(data):
    fit = spplus.gam("ill ~ smokes", data, family="binomial", sample=DESIGN)
    with pytest.raises(spplus.InputError, match=r'weights="\(w\) \* \(smokes\)"'):
        fit.total(weights="smokes")
    smokers = fit.total(weights="(w) * (smokes)")
    assert smokers.estimate.item() == pytest.approx((data.w * data.smokes * data.ill).sum())
    for weights, message in (data.w, "an expression"), ("w / sum(w) * 100", "mean=True"):
        with pytest.raises(spplus.InputError, match=message):
            fit.total(weights=weights)


def test_equal_weights_need_no_column(data, engine):
    one, column = (
        spplus.gam("income ~ age", table, sample=Survey(w, "stratum", "psu"), engine=engine)
        for table, w in ((data, "1"), (data.assign(w=1), "w"))
    )
    assert_allclose(pickle.loads(pickle.dumps(one)).total(), column.total())


def test_blocks_count_the_error_of_drawing_the_rows(data):
    """With each cluster a block, only the jackknife's correction separates the two errors."""
    fit = spplus.gam("income ~ 1", data, sample=Survey("w", clusters="district"))
    by_blocks = fit.total(cov_type="cluster", groups="district").std_error.item()
    assert by_blocks == pytest.approx(fit.total().std_error.item(), rel=0.03)


def test_labels_that_were_read_as_decimals_are_refused(data):
    with pytest.raises(spplus.InputError, match="text='psu'"):
        spplus.gam("income ~ age", data.assign(psu=data.psu / 10), sample=DESIGN)


def test_the_residuals_are_not_shuffled(data):
    fit = spplus.gam(f"income ~ {MAP}", data, sample=DESIGN)
    assert spplus.k_check(fit).p_value.isna().all()


def test_effects_have_the_errors_of_svycontrast(data):
    fit = spplus.gam("ill ~ smokes * town", data, family="binomial", sample=DESIGN)
    ours = pd.concat([fit.effect("smokes"), fit.attributable("smokes", False).loc[["fraction"]]])
    assert_allclose(ours[NUMBERS], RECORDED.loc["effects", NUMBERS], rtol=1e-6)


@pytest.mark.r
@pytest.mark.parametrize(
    ("load", "design", "formula", "family", "total"),
    [
        (
            "data(nhanes); d <- nhanes",
            ("WTMEC2YR", "SDMVSTRA", "SDMVPSU"),
            "HI_CHOL ~ agecat + factor(race)",
            "quasibinomial",
            "HI_CHOL",
        ),
        (
            "data(api); d <- apistrat",
            ("pw", "stype", None),
            "api00 ~ ell + meals",
            "gaussian",
            "api00",
        ),
        (
            "data(api); d <- apiclus1",
            ("pw", None, "dnum"),
            "enroll ~ stype + avg.ed",
            "quasipoisson",
            "enroll",
        ),
        (
            "data(api); d <- apiclus2",
            ("pw", None, "dnum"),
            "api00 ~ ell + enroll",
            "gaussian",
            "api00",
        ),
    ],
)
def test_on_the_survey_packages_own_data(r, load, design, formula, family, total):
    weights, strata, clusters = design
    theirs = r(f"""
        suppressMessages(library(survey)); {load}
        design <- svydesign(~{clusters or 1}, strata = {f"~{strata}" if strata else "NULL"},
                            weights = ~{weights}, nest = TRUE, data = d)
        fit <- svyglm({formula}, design, family = {family}(), control = list(epsilon = 1e-14))
        total <- svytotal(~{total}, fit$survey.design)
        list(data = d[c(all.vars({formula}), all.vars(~{" + ".join(filter(None, design))}))],
             numbers = cbind(c(coef(fit), coef(total)), c(SE(fit), SE(total))))""")
    fit = spplus.gam(formula, theirs["data"], family=family, sample=Survey(*design))
    assert_allclose(pd.concat([fit.tidy(), fit.total()])[NUMBERS], theirs["numbers"], rtol=1e-6)


def by_matrices(fit, data):
    """A, the design's J with each cluster left out, and the design's scale."""
    root = np.sqrt(fit.working_weights.to_numpy())
    Z = fit.predict(type="lpmatrix").to_numpy() * root[:, None]
    A = internals(fit).solution.posterior.solve(np.eye(Z.shape[1]))
    first = Z[:, : len(fit.tidy())]
    B = A - np.pad(np.linalg.inv(first.T @ first), (0, Z.shape[1] - first.shape[1]))
    e = (data.w / data.w.mean() * fit.resid).to_numpy() / root  # with a canonical link
    scores = pd.DataFrame(
        Z[g].T @ np.linalg.solve(np.eye(len(g)) - Z[g] @ A @ Z[g].T, e[g])
        for g in data.groupby("district").indices.values()
    )
    J = sum(4 * np.cov(part.T) for _, part in scores.groupby(scores.index // 4))
    return Z, A, J, np.trace(B @ J) / np.trace(B @ Z.T @ Z)


@pytest.mark.parametrize(("response", "family"), [("ill", "binomial"), ("income", "gaussian")])
def test_a_smooths_errors_test_and_smoothing_follow_their_formulas(data, response, family):
    formula = f"{response} ~ age + {MAP}"
    fit = spplus.gam(formula, data, family=family, sample=DESIGN)
    Z, A, J, scale = by_matrices(fit, data)
    assert_allclose(fit.cov_params(), A @ J @ A + scale * (A - A @ Z.T @ Z @ A), atol=1e-9)
    b, inverse = fit.params.to_numpy()[2:], np.linalg.inv(A[2:, 2:])
    weights = np.linalg.eigvals(inverse @ (A @ J @ A)[2:, 2:]).real
    F, df = b @ inverse @ b / weights.sum(), weights.sum() ** 2 / np.sum(weights**2)
    test = fit.smooth_table().iloc[0]
    assert_allclose(test[["ref_df", "statistic", "p_value"]], [df, F, stats.f.sf(F, df, 27)], 1e-6)
    assert spplus.anova(fit).p_value.iloc[-1] == test.p_value

    w = data.w / data.w.mean()
    effect = np.mean(w**2)
    for _ in range(3):
        options = {"weights": w, "gamma": effect, "method": "REML", "allow": "binary_weights"}
        plain = spplus.gam(formula, data, family=family, **options)
        effect = float(f"{by_matrices(plain, data)[3] / plain.scale:.2g}")
    assert_allclose(fit.params, plain.params)


@pytest.mark.sweep(2)
@pytest.mark.r
@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        (f"ill ~ gappy + {MAP}", "augmented", {"family": "binomial"}),
        (f"income ~ age + {MAP}", "gsem", {}),
        (f"income ~ age + {MAP}", "rsr", {"method": "GCV.Cp"}),
        (
            f"visits ~ scale(gappy) + {MAP}",
            "spatial_plus",
            {"family": "nb", "offset": "log(years)"},
        ),
        ("income ~ age + t2(u, v, k=3)", "spatial_plus", {"first_stage": MAP}),
        (f"share ~ age + {MAP}", "spatial", {"family": "betar"}),
        (f"grade ~ age + {MAP}", "spatial", {"family": "ocat(R=3)"}),
        (f"visits ~ age + {MAP}", "spatial", {"family": "tw"}),
    ],
)
def test_r_smooths_a_survey_alike(data, formula, model, options):
    check = spplus.crosscheck(formula, data, model, sample=DESIGN, **options)
    assert check.agrees, check


@pytest.mark.parametrize("family", ["scat", "ziP"])
def test_families_that_mgcv_cannot_weight_count_a_weight_as_repeats(data, family):
    """The error of a cluster's score is the same whether its rows are weighted or repeated."""
    formula = f"{'income' if family == 'scat' else 'visits'} ~ age"
    data = data.assign(w=1 + data.index % 3 + 2 * (data.age > 1))
    weighted = spplus.gam(formula, data, family=family, sample=DESIGN)
    repeated = data.loc[data.index.repeat(data.w)].assign(w=1)
    plain = spplus.gam(formula, repeated, family=family, sample=DESIGN)
    for ask in (lambda fit: fit.tidy(), lambda fit: fit.total()):
        assert_allclose(ask(weighted)[NUMBERS], ask(plain)[NUMBERS], rtol=0.01)


@pytest.mark.r
def test_mgcv_is_not_asked_for_what_it_would_get_wrong(data):
    with pytest.raises(spplus.InputError, match="native engine"):
        spplus.gam("income ~ age", data, family="scat", sample=DESIGN, engine="mgcv")
    with pytest.raises(spplus.InputError, match="survey's design"):
        spplus.gam("income ~ age", data, sample=DESIGN).to_r()


def test_the_scale_of_the_weights_changes_only_totals(data):
    fit, scaled = (
        spplus.augmented(
            f"ill ~ age + {MAP}", data.assign(w=c * data.w), family="binomial", sample=DESIGN
        )
        for c in (1, 1e-4)
    )
    for ask in (lambda f: f.tidy(), lambda f: f.smooth_table(), lambda f: f.effect("age", "iqr")):
        assert_allclose(ask(scaled), ask(fit), rtol=1e-6)
    assert_allclose(scaled.total()[NUMBERS], 1e-4 * fit.total()[NUMBERS], rtol=1e-6)


def test_rows_of_no_weight_are_outside_the_subset(data):
    formula, is_old = f"income ~ age + {MAP}", data.age > -0.5
    zeros = spplus.gam(formula, data.assign(w=data.w * is_old), sample=DESIGN)
    subset = spplus.gam(formula, data, sample=Survey("w", "stratum", "psu", "age > -0.5"))
    pd.testing.assert_frame_equal(zeros.tidy(), subset.tidy())
    assert subset.fittedvalues.notna().equals(is_old)


def test_new_rows_are_the_population_and_have_no_error_of_sampling(data):
    fit, census = spplus.gam("income ~ age", data, sample=DESIGN), pd.DataFrame({"age": [0, 1, 2]})
    total, x = fit.total(census).iloc[0], np.array([3, 3])
    assert_allclose(total[NUMBERS], [x @ fit.params, np.sqrt(x @ fit.cov_params() @ x)])
    assert_allclose(fit.draws(40_000, seed=1).std(), fit.bse, rtol=0.02)
    with pytest.raises(spplus.InputError, match="use `by`"):
        fit.total(data)


def test_blocks_folds_and_groups_keep_clusters_whole(data):
    formula, options = f"ill ~ age + {MAP}", {"family": "binomial", "sample": DESIGN}
    answer = spplus.assess(formula, data, groups=10, **options)
    inner = internals(answer.fit)
    groupings = [
        Intervals(cov_type="spatial", groups=10).clusters(inner),
        Intervals(
            cov_type="cluster",
            groups=np.arange(len(data)) // 40 * (data.psu == 0) - data.index * (data.psu > 0),
        ).clusters(inner),
        spplus.cross_validate(formula, data, folds=3, blocks=False, **options).folds,
        spplus.cross_validate(formula, data, folds=3, **options).folds,
    ]
    for codes in groupings:
        assert pd.Series(codes).groupby(data.district).nunique().max() == 1
    assert answer.blocks == 10
    assert not answer.unchecked


def test_blocks_with_no_smooth_are_the_jackknife_of_the_weighted_fit(data):
    fit = spplus.gam("income ~ age", data, sample=DESIGN)
    moves = [
        spplus.gam("income ~ age", data[data.stratum != h], weights="w").params - fit.params
        for h in range(9)
    ]
    errors = fit.tidy(cov_type="cluster", groups="stratum").std_error
    assert_allclose(errors, np.linalg.norm(moves, axis=0))


def test_residuals_leave_out_the_weights(data):
    fit = spplus.gam(f"ill ~ age + {MAP}", data, family="binomial", sample=DESIGN)
    y, mu = data.ill, fit.fittedvalues
    assert_allclose(fit.residuals("pearson"), (y - mu) / np.sqrt(mu * (1 - mu)))
    assert_allclose(fit.residuals() ** 2, -2 * np.log(np.where(y, mu, 1 - mu)))


def test_residual_plots_show_the_population():
    rng = np.random.default_rng(0)
    y = rng.binomial(1, 0.1, 40_000)
    w = np.where(y, 10, 90)  # so that half of the sample is ill
    drawn = pd.DataFrame({"y": y, "w": w, "x": rng.normal(size=len(y))})
    drawn = drawn[rng.uniform(size=len(y)) < 1 / w]
    fit = spplus.gam("y ~ x", drawn, family="binomial", sample=spplus.Survey("w"))
    quantiles, _, calibration, _ = spplus.plots.plot_residuals(fit).axes
    normal, residual = quantiles.lines[0].get_data()
    assert abs(np.median(residual - normal)) < 0.15  # it is 0.8 if each row counts once
    mu, w = fit.fittedvalues, drawn.w
    top = mu > mu.quantile(0.9)
    half_width = 1.96 * np.sqrt((w**2 * mu * (1 - mu))[top].sum()) / w[top].sum()
    assert_allclose(
        calibration.collections[0].get_segments()[-1][1, 1] - calibration.lines[0].get_ydata()[-1],
        half_width,
        rtol=1e-3,
    )
    plt.close("all")


def test_the_map_of_residuals_counts_each_row_by_its_weight(data):
    sites = data.groupby("district")[["u", "v"]].transform("mean")
    fit = spplus.gam(f"income ~ {MAP}", data.assign(**sites), sample=DESIGN)
    sums = pd.DataFrame({"wr": data.w * fit.residuals(), "ww": data.w**2}).groupby(data.district)
    shown = spplus.plots.plot_residuals(fit).axes[3].collections[-1].get_array()
    assert_allclose(np.sort(shown), np.sort(sums.sum().eval("wr / sqrt(ww)")))
    plt.close("all")


def test_a_treated_curve_is_smoothed_alike_in_r(data, r):
    options = {"covariates": "s(age)", "sample": DESIGN}
    native, in_r = (
        spplus.augmented(f"income ~ s(age, k=5) + {MAP}", data, engine=engine, **options)
        for engine in ("native", "mgcv")
    )
    assert_allclose(native.curve("age", [-1, 1]), in_r.curve("age", [-1, 1]), rtol=1e-3, atol=1e-6)


def test_a_stored_survey_keeps_its_design_and_no_label(data, engine, tmp_path):
    named = data.assign(psu="village " + data.psu.astype(str))
    fit = spplus.spatial_plus(
        f"ill ~ gappy + {MAP}", named, family="binomial", sample=DESIGN, engine=engine
    )
    fit.save(tmp_path / "fit")
    for again in spplus.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert str(again.summary()) == str(fit.summary())
        assert_allclose(again.effect("gappy"), fit.effect("gappy"), rtol=1e-6)
    assert "35 clusters (psu), 9 strata (stratum) and 26 degrees" in str(fit.summary())
    assert "village" not in repr(vars(internals(again).meaning))


@pytest.mark.parametrize("family", ["binomial", "quasibinomial"])
@pytest.mark.parametrize("response", ["ill", "cbind(ill, 1 - ill)", "factor(ill)"])
def test_weights_on_a_response_of_0_or_1_are_refused_with_both_lines(data, response, family):
    with pytest.raises(
        spplus.InputError, match=r'sample=spplus.Survey\("w"\).*allow="binary_weights"'
    ):
        spplus.gam(f"{response} ~ age", data, family=family, weights="w")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"psu": lambda d: d.psu * (d.stratum != 3)}, {}, "only one cluster.*: 3"),
        ({"psu": lambda d: d.psu.mask(d.index == 7)}, {}, "`psu` is missing in row 8"),
        ({"w": lambda d: d.w.mask(d.index == 7)}, {}, "`w` is missing in row 8"),
        ({"w": lambda d: -d.w}, {}, "negative"),
        ({}, {"weights": "w"}, "beside `sample`"),
        ({}, {"sample": "w"}, "must be spplus.Survey"),
        ({}, {"sample": Survey("w", "strata")}, "Did you mean 'stratum'"),
        ({}, {"sample": Survey("w", subset="psu")}, "true or false"),
        ({}, {"sample": Survey("w", subset="age > 99")}, "No row"),
        ({}, {"sample": Survey("w", "stratum", "psu", "psu == 0")}, "no degrees of freedom"),
    ],
)
def test_a_faulty_design_is_named(data, change, options, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.gam("income ~ age", data.assign(**change), **{"sample": DESIGN} | options)


def test_what_would_ignore_the_design_is_refused(data):
    formula = f"income ~ age + {MAP}"
    fit = spplus.gam(formula, data, sample=DESIGN)
    for call in (
        lambda: fit.tidy(cov_type="unconditional"),
        lambda: spplus.morans_i(fit),
        lambda: spplus.variogram(fit),
        lambda: spplus.anova(fit, fit),
        lambda: spplus.bootstrap(formula, data, sample=DESIGN),
    ):
        with pytest.raises(spplus.InputError, match="design"):
            call()
    assert np.isnan(fit.aic)
    assert spplus.gam_check(fit).table.isna().all(axis=None)
