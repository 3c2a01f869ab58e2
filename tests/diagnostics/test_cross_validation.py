"""Cross-validation is a loop of whole refits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spplus


@pytest.mark.sweep(1)
@pytest.mark.r
@pytest.mark.parametrize("model", ["gam", "spatial_plus"])
def test_it_is_a_loop_in_r(r, survey, model):
    formula = "count ~ a + splines::ns(b, 3) + soil + s(east, north, k=12)"
    options = {
        "family": "poisson",
        "method": "REML",
        "weights": "w",
        "offset": np.log(survey["size"]),
    }
    options |= {"covariates": "a"} if model == "spatial_plus" else {}
    found = spplus.cross_validate(formula, survey, model=model, folds=4, **options)
    code = f"""
        for (k in 1:4) {{
          own <- d[d$fold != k, ]; new <- d[d$fold == k, ]
          fit <- function() gam({formula}, poisson, own, w, offset = log(size), method = "REML")
          if (plus) {{
            own$W <- fit()$weights
            trend <- gam(a ~ s(east, north, k = 12), data = own, weights = W, method = "REML")
            own$a <- own$a - c(fitted(trend)); new$a <- new$a - c(predict(trend, new))
          }}
          d$mu[d$fold == k] <- predict(fit(), new, type = "response") * new$size
        }}
        c(d$mu, weighted.mean(poisson()$dev.resids(d$count, d$mu, 1), d$w))"""
    *mu, deviance = r(code, d=survey.assign(fold=found.folds), plus=model != "gam")
    assert_allclose(found.predictions, mu, rtol=1e-5)
    error, w = mu - survey["count"], survey.w / survey.w.sum()
    expected = [np.sqrt(w @ error**2), w @ abs(error), w @ error, deviance]
    assert_allclose(found.scores[["rmse", "mae", "bias", "deviance"]], expected, rtol=1e-4)


@pytest.mark.parametrize("model", ["null", "rsr", "gsem", "augmented", "bam"])
def test_no_model_sees_its_own_fold(survey, model):
    survey.loc[[3, 50], "a"] = np.nan
    formula = "y ~ a + s(east, north, k=10)"

    def predicted(data, **options):
        with pytest.warns(spplus.DroppedRowsWarning) as warnings:
            found = spplus.cross_validate(formula, data, model=model, folds=3, **options)
        assert len(warnings) == 1
        return found

    found = predicted(survey, n_jobs=2)
    assert found.predictions.isna().equals(survey.a.isna())
    assert found.folds.isna().equals(survey.a.isna())
    held = found.folds == 2
    again = predicted(survey.assign(y=survey.y + 20 * held), n_jobs=1).predictions
    assert_allclose(again[held], found.predictions[held], rtol=1e-12)
    assert not np.allclose(again[found.folds == 1], found.predictions[found.folds == 1], atol=1)


def test_blocks_are_compact_and_random_folds_follow_the_seed(survey):
    def folds(**options):
        return spplus.cross_validate("y ~ s(east, north, k=6)", survey, folds=4, **options).folds

    assert survey.groupby(folds())[["east", "north"]].std().max(axis=None) < 0.18
    dealt = folds(blocks=False, seed=1)
    assert dealt.value_counts().tolist() == [60] * 4
    assert dealt.equals(folds(blocks=False, seed=1))
    assert not dealt.equals(folds(blocks=False, seed=2))


def test_auc_is_the_mann_whitney_statistic(survey):
    survey["found"] = survey.y > 0
    result = spplus.cross_validate(
        "found ~ soil + I(a > 0)", survey, family="binomial", folds="town"
    )
    mu, y = result.predictions, survey.found
    expected = stats.mannwhitneyu(mu[y], mu[~y]).statistic / y.sum() / (~y).sum()
    assert result.scores["auc"] == pytest.approx(expected)
    assert result.folds.equals(survey.town.rename("fold").astype(result.folds.dtype))
    assert result.fold_scores.rows.tolist() == survey.groupby("town").size().tolist()


def test_a_level_of_one_fold_has_no_prediction_unless_it_is_random(survey):
    survey["kind"], folds = np.where(survey.index < 5, "rare", survey.soil), survey.index // 80
    with pytest.warns(spplus.SpplusWarning, match="5 of 240 rows have no prediction"):
        found = spplus.cross_validate("y ~ kind", survey, folds=folds)
    assert found.predictions.isna().tolist() == (survey.index < 5).tolist()
    assert (
        spplus.cross_validate('y ~ s(kind, bs="re")', survey, folds=folds).predictions.notna().all()
    )


def test_areas_keep_the_neighbours_that_they_have_in_the_whole_table():
    sids, nb = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
    place = {name: j for j, name in enumerate(sids.county)}
    by_place = np.zeros((100, 100))
    for name, others in nb.items():
        by_place[place[name], [place[other] for other in others]] = 1
    formula = 'log(BIR74) ~ s(county, bs="mrf", k=12, xt=list(nb=nb))'
    named, numbered = (
        spplus.cross_validate(formula, sids, folds=4, env={"nb": nb}),
        sids.assign(county=range(1, 101)),
    )
    placed = spplus.cross_validate(formula, numbered, folds=named.folds, env={"nb": by_place})
    assert named.predictions.notna().all()
    assert_allclose(placed.predictions, named.predictions, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "told"),
    [
        ("y ~ a", {}, "blocks=False"),
        ("y ~ a", {"folds": np.ones(240)}, "one fold"),
        ("y ~ a", {"folds": 241}, "240 complete rows"),
        ("y ~ a", {"folds": pd.Series([1, 2, np.nan] * 80)}, "missing in row 3"),
        ("y ~ s(town, k=16)", {"folds": "town"}, "Without fold 0"),
    ],
)
def test_mistakes_are_named(survey, formula, options, told):
    with pytest.raises(spplus.InputError, match=told):
        spplus.cross_validate(formula, survey, **options)


def test_auc_counts_each_row_by_its_trials(survey):
    survey = survey.assign(found=survey.y > 0, hits=lambda d: d.found * d.trials)
    formula = "cbind(hits, trials - hits) ~ soil + b"
    result = spplus.cross_validate(formula, survey, family="binomial", folds="town")
    people = survey.assign(mu=result.predictions).loc[survey.index.repeat(survey.trials)]
    mu, y = people.mu, people.found
    expected = stats.mannwhitneyu(mu[y], mu[~y]).statistic / y.sum() / (~y).sum()
    assert result.scores["auc"] == pytest.approx(expected)
