"""Estimates as the basis grows: equal to separate fits, and judged rightly."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spplus
from spplus.assessment.finer_pattern import finer_pattern
from spplus.request.arguments import make_request
from spplus.smooths import eigen, smooths_by_k


def field_study(frequency, seed, n=500):
    """x and y share one wave. At frequency 12, k=30 is far too small for it."""
    rng = np.random.default_rng(seed)
    east, north = rng.uniform(size=(2, n))
    wave = np.sin(frequency * east) * np.sin(frequency * north)
    x = wave + 0.5 * rng.normal(size=n)
    y = 3 * x - wave + rng.normal(size=n)
    return pd.DataFrame({"east": east, "north": north, "x": x, "y": y})


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("template", "model", "options"),
    [
        ("y ~ a + s(east, north, k={})", "spatial_plus", {}),
        ("y ~ a + s(east, north, k={}) + s(east, k=5)", "gsem", {"method": "REML"}),
        ("count ~ a + s(t, k=5) + te(east, north, k={})", "rsr", {"family": "poisson"}),
    ],
)
def test_each_row_is_the_fit_at_that_k(survey, engine, template, model, options):
    ks, options = [3, 4] if "te(" in template else [10, 20], {"engine": engine, **options}
    formula, intervals = template.format(ks[0]), {"level": 0.9, "cov_type": "robust"}
    result = spplus.basis_sensitivity(formula, survey, ks, model=model, **intervals, **options)
    assert result.table["k"].tolist() == ks
    for k, row in result.table.set_index("k").iterrows():
        fit = getattr(spplus, model)(template.format(k), survey, **options)
        expected = {**fit.tidy(**intervals).loc["a"], "edf": fit.edf}
        for name in ("estimate", "std_error", "conf_low", "conf_high", "edf"):
            assert row[name] == pytest.approx(expected[name], rel=1e-5)


def test_knots_go_to_their_own_smooths(survey):
    knots = {"east": survey["east"][:16], "north": survey["north"][:16], "t": [0, 0.2, 0.5, 1]}
    template = 'y ~ a + s(east, north, k={}) + s(t, bs="cr", k=4)'
    table = spplus.basis_sensitivity(template.format(10), survey, knots=knots).table
    largest = spplus.spatial_plus(template.format(16), survey, knots=knots)
    assert table[["k", "estimate"]].iloc[-1].tolist() == pytest.approx([16, largest.params["a"]])


def test_one_eigendecomposition_serves_every_k(survey, monkeypatch):
    calls, decompose = [], eigen.Eigenpairs.__init__

    def counted(*arguments):
        calls.append(decompose(*arguments))

    monkeypatch.setattr(eigen.Eigenpairs, "__init__", counted)
    spplus.basis_sensitivity("y ~ a + b + s(east, north, k=20)", survey)
    assert len(calls) == 1


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(3))
def test_it_fires_on_a_field_too_fine_for_k_and_not_on_a_broad_one(seed):
    formula = "y ~ x + s(east, north, k=30)"
    rough = spplus.basis_sensitivity(formula, field_study(12, seed))
    assert not rough.settled
    assert "have not settled" in rough.statement
    assert "from k=30 to k=60, `x` goes from" in rough.statement
    broad = spplus.basis_sensitivity(formula, field_study(3, seed))
    assert broad.settled
    assert broad.statement.startswith("The estimates have settled: at k=60")
    assert "of its value at k=30" in broad.statement


def test_it_falls_quiet_once_k_holds_the_field():
    data = field_study(12, 0)
    result = spplus.basis_sensitivity("y ~ x + s(east, north, k=30)", data, [30, 60, 120, 240])
    assert (result.compared, result.settled) == ((120, 240), True)
    assert "The formula has only k=30" in result.statement


def test_without_a_penalty_finer_pattern_is_the_f_test_of_the_two_bases(survey):
    result = spplus.basis_sensitivity("y ~ a + b + s(east, north, fx=TRUE)", survey, [12, 30])
    for name in ("a", "b"):
        small, large = (
            spplus.gam(f"{name} ~ s(east, north, k={k}, fx=TRUE)", survey) for k in (12, 30)
        )
        F = (small.deviance - large.deviance) / 18 / large.scale
        assert_allclose(result.changes.loc[name, "p_finer"], stats.f.sf(F, 18, 210), rtol=1e-6)


@pytest.mark.parametrize(("smooth", "ks"), [("s", [12, 30]), ("te", [3, 5])])
def test_p_values_of_finer_pattern_are_uniform_where_there_is_none(survey, smooth, ks):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(survey), 200))).add_prefix("x")
    data = survey.join(noise.add(5 * survey["east"], axis=0))
    request = make_request(f"y ~ {' + '.join(noise)} + {smooth}(east, north)", data)
    bases = smooths_by_k(request.spatial, request.design.predictors, ks, knots={}, select=False)
    assert stats.kstest(finer_pattern(request, list(noise), *bases), "uniform").pvalue > 0.01


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "terms",
    [
        "CRIM + s(x, y, k=30)",
        "CHAS + s(x, y, k=120)",
        'NOX + te(x, y, bs="ps", k=8)',
        "NOX + te(x, y, t, d=c(2, 1), k=c(25, 4))",
    ],
)
def test_the_sizes_and_the_verdict_are_those_of_assess(terms):
    boston, formula = (
        spplus.load_dataset("boston").assign(t=np.arange(506) % 4),
        f"log(CMEDV) ~ {terms}",
    )
    result, answer = spplus.basis_sensitivity(formula, boston), spplus.assess(formula, boston)
    (check,) = answer.checks.query("check == 'scale'").itertuples()
    assert [1, *result.table["k"]] == list(answer.scales["k"])
    times = np.ptp(answer.bounds.iloc[0][:2]) / np.ptp(answer.effects.iloc[0][-2:])
    assert result.settled == (check.passed and times <= 1.5)
    assert check.passed or check.wording in result.statement


def test_a_given_size_is_judged_as_assess_judges_it():
    formula, data = "y ~ x + s(east, north, k={})", field_study(12, 0)
    for k in (30, 120):
        checks = spplus.assess(formula.format(k), data).checks.set_index("check")
        result = spplus.basis_sensitivity(formula.format(20), data, [k, 2 * k])
        assert result.settled == checks.passed["scale"] == (k == 120)


@pytest.mark.slow
def test_only_the_map_of_a_space_time_smooth_grows_and_the_advice_names_both_margins():
    data = field_study(9, 0, n=1500).assign(t=np.arange(1500) % 4)
    formula = "y ~ x + te(east, north, t, d=c(2, 1), k={}, fx={})"
    answer = spplus.assess(formula.format("c(15, 4)", "FALSE"), data)
    for row in answer.scales[1:4].itertuples():
        fit = spplus.gam(formula.format(f"c({row.k}, 4)", "TRUE"), data)
        assert row.estimate == pytest.approx(fit.params["x"], rel=1e-6)
    advice = re.search(r"Set k=(c\(\d+, 4\))", " ".join(answer.doubts))[1]
    before, after = answer.effects, spplus.assess(formula.format(advice, "FALSE"), data).effects
    assert before.conf_high["x"] < 3
    assert after.conf_low["x"] < 3 < after.conf_high["x"]


@pytest.mark.parametrize(
    ("smooth", "rows", "ks", "compared"),
    [
        ("s(east, north)", 240, [8, 15, 30, 60, 120, 178], (30, 60)),
        ("s(east, north, k=20)", 40, [10, 20, 30], (20, 30)),
        ("s(east, north, k=36)", 40, [9, 18, 36, 38], (36, 38)),
        ("te(east, north, k=4)", 240, [3, 4, 6, 8, 13], (4, 6)),
    ],
)
@pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")
def test_the_default_sizes_stay_within_the_data(survey, smooth, rows, ks, compared):
    result = spplus.basis_sensitivity(f"y ~ a + {smooth}", survey.iloc[:rows])
    assert (result.table["k"].tolist(), result.compared) == (ks, compared)


@pytest.mark.filterwarnings("ignore::spplus.ConfoundingWarning")
def test_a_default_size_that_leaves_nothing_of_a_covariate_is_left_out(survey):
    villages = pd.concat([survey.iloc[:30]] * 8, ignore_index=True).assign(y=survey["y"])
    formula = "y ~ a + s(east, north, k=16)"
    with pytest.warns(spplus.BasisWarning, match="With k=30: The model could not be fitted"):
        assert spplus.basis_sensitivity(formula, villages).compared == (8, 16)
    with pytest.raises(spplus.InputError, match="location alone"):
        spplus.basis_sensitivity(formula, villages, [16, 30])


def test_a_markov_field_of_full_rank_is_judged_against_half_of_it():
    nc = spplus.load_dataset("nc_sids")
    both_periods = pd.concat(
        nc.assign(deaths=nc[f"SID{year}"], births=nc[f"BIR{year}"], a=nc[f"NWBIR{year}"])
        for year in (74, 79)
    )
    formula = 'deaths ~ I(a / births) + offset(log(births)) + s(county, bs="mrf", xt=list(nb=nb))'
    options = {"family": "poisson", "env": {"nb": spplus.load_neighbours("nc_sids")}}
    result = spplus.basis_sensitivity(formula, both_periods, model="spatial", **options)
    assert (result.k, result.compared) == (100, (50, 100))
    full = spplus.gam(formula, both_periods, **options)
    assert result.table["estimate"].iloc[-1] == pytest.approx(full.params.iloc[1])


@pytest.mark.filterwarnings("ignore::spplus.LocalMinimumWarning")
def test_a_warning_names_its_k():
    grid = pd.MultiIndex.from_product([range(10)] * 2, names=["east", "north"]).to_frame(False)
    grid[["a", "y"]] = np.random.default_rng(0).normal(size=(100, 2))
    with pytest.warns(spplus.TiedEigenvaluesWarning, match=r"^With k=\d+: "):
        spplus.basis_sensitivity("y ~ a + s(east, north)", grid, range(8, 13))


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ a + s(east, north)", {"k": 50}, "two or more sizes"),
        ("y ~ a + s(east, north)", {"k": [20, 20]}, "two or more sizes"),
        ("y ~ a + s(east, north)", {"k": [10, 20.5]}, "whole number"),
        ("y ~ a + s(east, north)", {"k": [10, 500]}, "only 240"),
        ("y ~ a + s(east, north)", {"k": [2, 3]}, "4 or more"),
        ("y ~ a + s(east, north)", {"model": "null"}, "needs a model with"),
        ("y ~ s(east, north)", {}, "needs a model with a covariate"),
        ('y ~ a + s(soil, bs="re")', {}, "no k to vary"),
    ],
)
def test_bad_arguments(survey, formula, arguments, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.basis_sensitivity(formula, survey, **arguments)


def test_names_are_text_in_a_notebook():
    data = field_study(12, 0).rename(columns={"x": "<b>x</b>", "east": "<i>"})
    formula = "y ~ `<b>x</b>` + s(`<i>`, north, k=20)"
    for result in (
        spplus.basis_sensitivity(formula, data),
        spplus.bootstrap(formula, data, replicates=3),
        spplus.confounding_test(formula, data),
    ):
        page = result._repr_html_()
        assert "&lt;b&gt;x&lt;/b&gt;" in page
        assert "<b>" not in page
        assert "<i>" not in page
        assert "<b>x</b>" in str(result)
