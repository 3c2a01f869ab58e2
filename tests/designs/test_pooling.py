"""Pooled results are those of R's mice, and every table follows Rubin's rules."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sample_data import DESIGN, MAP, imputed

import spplus

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

RECORDED = pd.read_csv(Path(__file__).parent / "recorded" / "mice.csv", index_col=0)


@pytest.fixture(scope="module")
def answers():
    formula = f"ill ~ gappy + {MAP}"
    return [spplus.assess(formula, table, family="binomial", sample=DESIGN) for table in imputed(3)]


@pytest.mark.parametrize(
    ("family", "formula"), [("gaussian", "income ~ gappy + town"), ("binomial", "ill ~ gappy")]
)
def test_it_is_mices(family, formula, engine):
    fits = [spplus.gam(formula, table, family=family, engine=engine) for table in imputed()]
    theirs = RECORDED.loc[family].drop(columns="term")
    assert_allclose(spplus.pool(fits).tidy()[theirs.columns], theirs, rtol=1e-5)


def assert_follows_rubin(pooled, tables, complete_df):
    estimates, m = np.array([t.estimate for t in tables]), len(tables)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.mean([t.std_error**2 for t in tables], axis=0) + between
    share = np.maximum(between / total, 1e-4)
    old, observed = (
        (m - 1) / share**2,
        (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share),
    )
    expected = [estimates.mean(axis=0), np.sqrt(total), old * observed / (old + observed)]
    assert_allclose(pooled[["estimate", "std_error", "df"]].T, expected)


@pytest.mark.slow
def test_effects_totals_and_curves_keep_the_assessments_intervals(answers):
    pooled, df = spplus.pool(answers), min(27, answers[0].blocks - 1)
    for ask in (
        lambda result: result.effect("gappy", by="town"),
        lambda result: result.attributable("gappy", 0),
        lambda result: result.total(),
        lambda result: result.curve("gappy", [1, 2], reference=0),
        lambda result: result.effects,
    ):
        assert_follows_rubin(ask(pooled), [*map(ask, answers)], df)


def test_a_ratio_is_pooled_as_its_logarithm_and_every_table_has_one_change(answers):
    pooled = spplus.pool(answers).effect("gappy", "iqr", scale="ratio")
    ends = [[*map(float, a.effect("gappy", "iqr").attrs["change"].split()[1::2])] for a in answers]
    ratios = [a.effect("gappy", np.mean(ends, axis=0), scale="ratio").estimate for a in answers]
    assert pooled.estimate.item() == pytest.approx(np.exp(np.log(ratios).mean()), rel=1e-3)
    assert pooled.eval("conf_low * conf_high").item() == pytest.approx(pooled.estimate.item() ** 2)
    logs = [
        a.effect("gappy", scale="ratio").eval(
            "std_error = std_error / estimate\nestimate = log(estimate)"
        )
        for a in [*answers, spplus.pool(answers)]
    ]
    assert_follows_rubin(logs[-1], logs[:-1], min(27, answers[0].blocks - 1))


def test_a_surveys_subset_may_depend_on_an_imputed_column():
    design = spplus.Survey("w", "stratum", "psu", subset="gappy > -1")
    fits = [spplus.gam("income ~ gappy", table, sample=design) for table in imputed(3)]
    assert len({fit.nobs for fit in fits}) > 1
    assert_follows_rubin(spplus.pool(fits).tidy(), [fit.tidy() for fit in fits], 27)


def test_bounds_add_the_mean_bias_and_doubts_need_half_of_the_tables(answers, tmp_path):
    spplus.pool(answers).save(tmp_path / "pooled")
    pooled = spplus.load(tmp_path / "pooled")
    bias = np.mean([a.effects.conf_low - a.bounds.low for a in answers])
    assert_allclose(
        pooled.bounds[["low", "high"]], pooled.effects[["conf_low", "conf_high"]] + [-bias, bias]
    )
    for count, expected in (1, 0), (2, 1):
        for j, answer in enumerate(pooled.results):
            answer.checks["passed"] = (answer.checks.check != "linearity") | (j >= count)
        assert len(pooled.doubts) == expected
    assert "In 2 of the 3 tables" in " ".join(str(pooled).split())


def test_results_that_do_not_belong_together_are_refused(answers):
    first, second = imputed(2)
    fit = spplus.gam("income ~ gappy", first)
    for results, message in [
        ([fit], "two or more"),
        (fit, "two or more"),
        ([fit, answers[0]], "fits alone"),
        ([fit, spplus.gam("income ~ age", second)], "formula"),
        ([fit, spplus.gam("income ~ gappy", second[9:])], "number of rows"),
        ([fit, spplus.gam("income ~ gappy", second, sample=DESIGN)], "sample"),
    ]:
        with pytest.raises(spplus.InputError, match=message):
            spplus.pool(results)
    with pytest.raises(spplus.InputError, match="assess"):
        spplus.pool([fit, fit]).bounds  # noqa: B018
