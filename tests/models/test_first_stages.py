"""`first_stage` and a list in `spatial`, against the regressions written out by hand."""

import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.agreement.tolerances import ESTIMATED

pytestmark = pytest.mark.filterwarnings("error::spplus.SpplusWarning")

HEIGHT = "height ~ z + v + s(x, y, k=25)"
SMALL = "s(x, y, k=10, fx=TRUE)"
FIELD = 's(county, bs="mrf", xt=list(nb=nb))'
DEATHS = f"SID74 ~ z + offset(log(BIR74)) + {FIELD}"


@pytest.fixture(scope="module")
def counties():
    data = spplus.load_dataset("nc_sids").eval("z = NWBIR74 / BIR74")
    env = {"nb": spplus.load_neighbours("nc_sids")}
    return data, {"family": "poisson", "method": "REML", "env": env}


def assert_same_effects(fit, estimates, errors):
    table = fit.tidy().iloc[1 : 1 + len(estimates)]
    assert_allclose((table.estimate - estimates) / errors, 0, atol=ESTIMATED.coefficients)
    assert_allclose(table.std_error, errors, rtol=ESTIMATED.coefficients)


@pytest.mark.r
@pytest.mark.parametrize(
    ("first_stage", "of_z", "of_v"),
    [
        (SMALL, SMALL, SMALL),
        ({"z": 'u + s(x, y, bs="gp", k=12)'}, 'u + s(x, y, bs="gp", k=12)', "s(x, y, k=25)"),
        ({"z": "v + x + y", "v": "soil + s(x) + s(y)"}, "v + x + y", "soil + s(x) + s(y)"),
    ],
)
def test_spatial_plus_is_the_two_regressions(r, survey, engine, first_stage, of_z, of_v):
    expected = r(
        f"""d$rz <- residuals(gam(z ~ {of_z}, data = d))
        d$rv <- residuals(gam(v ~ {of_v}, data = d))
        fit <- gam(height ~ rz + rv + s(x, y, k=25), data = d)
        list(table = summary(fit)$p.table[2:3, ], rz = d$rz, fitted = fitted(fit))""",
        d=survey,
    )
    options = {"first_stage": first_stage, "engine": engine}
    fit = spplus.spatial_plus(HEIGHT, survey, **options)
    assert_same_effects(fit, *expected["table"].T[:2])
    assert_allclose(fit.predict(survey), expected["fitted"], atol=1e-4)
    assert_allclose(
        spplus.residualize(HEIGHT, survey, **options).residuals.z, expected["rz"], atol=1e-4
    )


@pytest.mark.r
def test_gsem_keeps_the_spatial_smooth_for_the_response(r, survey, engine):
    expected = r(
        f"""rz <- residuals(gam(z ~ {SMALL}, data = d))
        rh <- residuals(gam(height ~ s(x, y, k=25), data = d))
        coef(lm(rh ~ rz))[2]""",
        d=survey,
    )
    fit = spplus.gsem("height ~ z + s(x, y, k=25)", survey, first_stage=SMALL, engine=engine)
    assert fit.params["z"] == pytest.approx(expected.item(), abs=1e-5)


@pytest.mark.r
def test_a_trend_outside_the_spatial_basis_needs_no_penalty(r, survey, engine):
    formula, stage = "height ~ z + s(x, y, k=8, fx=TRUE)", "s(x, y, k=25)"
    expected = r(
        f"""d$trend <- fitted(gam(z ~ {stage}, data = d))
        summary(gam(height ~ z + trend + s(x, y, k=8, fx=TRUE), data = d))$p.table[2:3, ]""",
        d=survey,
    )
    fit = spplus.augmented(formula, survey, first_stage=stage, engine=engine)
    assert_same_effects(fit, *expected.T[:2])
    with pytest.warns(spplus.ConfoundingWarning, match="no trend term for `z`"):
        spplus.augmented(formula, survey, first_stage="s(x, y, k=6)", engine=engine)


def test_k_of_21_removes_the_20_smoothest_eigenvectors(counties):
    data, options = counties
    adjacent = np.array([data.county.isin(options["env"]["nb"][c]) for c in data.county], float)
    patterns = np.linalg.eigh(np.diag(adjacent.sum(axis=1)) - adjacent)[1][:, :21]
    stage, z = 's(county, bs="mrf", k=21, fx=TRUE)', data.z.to_numpy()
    found = spplus.residualize(f"SID74 ~ z + {FIELD}", data, first_stage=stage, env=options["env"])
    assert_allclose(found.residuals.z, z - patterns @ (patterns.T @ z), atol=1e-9)


def test_each_line_that_the_refusal_gives_can_be_pasted(counties):
    data, options = counties
    with pytest.raises(spplus.InputError, match="passes through every row") as refusal:
        spplus.spatial_plus(DEATHS, data, allow="full_rank_stage", **options)
    lines = re.findall("first_stage='(.*?)'", str(refusal.value))
    assert len(lines) == 2
    for line in lines:
        fit = spplus.spatial_plus(DEATHS, data, first_stage=line, **options)
        assert fit.covariate_fits["z"].edf <= 30 + 1e-6
        assert line in str(fit.summary())


def test_sensitivity_varies_the_first_stage(counties):
    data, options = counties
    fits = {
        k: spplus.spatial_plus(DEATHS, data, first_stage=f"s(x, y, k={k}, fx=TRUE)", **options)
        for k in (10, 20)
    }
    found = spplus.basis_sensitivity(DEATHS, data, [10, 20], first_stage=SMALL, **options).table
    assert_allclose(found.estimate, [fit.params["z"] for fit in fits.values()], rtol=1e-5)


def test_a_saved_fit_predicts_with_its_first_stage(survey, engine, tmp_path):
    fit = spplus.spatial_plus(HEIGHT, survey, first_stage={"z": f"soil + {SMALL}"}, engine=engine)
    fit.save(tmp_path / "fit.spplus")
    assert_allclose(spplus.load(tmp_path / "fit.spplus").predict(survey), fit.fittedvalues, 1e-6)
    with pytest.raises(spplus.InputError, match="soil"):
        fit.predict(survey.drop(columns="soil"))


def test_rows_that_a_first_stage_lacks_are_dropped_from_every_model(survey):
    gaps = survey.assign(u=survey.u.mask(np.arange(len(survey)) < 5))
    with pytest.warns(spplus.DroppedRowsWarning, match="`u`|'u'"):
        fits = spplus.compare(HEIGHT, gaps, first_stage=f"u + {SMALL}").fits
    assert {fit.nobs for fit in fits.values()} == {len(survey) - 5}


@pytest.mark.parametrize(
    ("first_stage", "message"),
    [
        (3, "must be text"),
        ({"zz": SMALL}, "'zz'"),
        ("z + s(x, y)", "regresses `z` on itself"),
        ("s(x, nowhere)", "nowhere"),
        ("height + s(x, y)", "height"),
        ("offset(u) + s(x, y)", "offset"),
        ('s(soil, bs="mrf", k=3)', "nb"),
    ],
)
def test_bad_first_stages(survey, first_stage, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.spatial_plus(HEIGHT, survey, first_stage=first_stage)


SPACE_TIME = "s(x, y, k=12) + s(u, k=5) + ti(x, y, u, d=c(2, 1), k=c(6, 3))"


@pytest.mark.r
def test_the_hint_names_the_smooths_of_one_spatial_effect(r, survey, engine):
    formula = f"height ~ z + {SPACE_TIME} + s(x, y, by=w, k=6)"
    with pytest.raises(spplus.InputError) as refusal:
        spplus.spatial_plus(formula, survey)
    parts = ["s(x,y)", "s(u)", "ti(x,y,u)"]
    assert f"spatial={parts!r}" in str(refusal.value)
    expected = r(
        f"""trend <- fitted(gam(z ~ {SPACE_TIME}, data = d, method = "REML"))
        d$z <- d$z - trend
        fit <- gam({formula}, data = d, method = "REML")
        effect <- rowSums(predict(fit, type = "terms")[, 2:4]) - coef(fit)["z"] * trend
        list(table = summary(fit)$p.table[2, ], effect = effect)""",
        d=survey,
    )
    fit = spplus.spatial_plus(formula, survey, spatial=parts, method="REML", engine=engine)
    assert_same_effects(fit, *expected["table"][:2, None])
    assert_allclose(fit.spatial_effect(), expected["effect"], atol=1e-3)


@pytest.mark.r
def test_bym_needs_no_copied_column(counties, engine):
    data, options = counties
    twice = pd.concat([data, data.assign(SID74=data.SID79, BIR74=data.BIR79)] * 2)
    formula = DEATHS.replace("xt=", "k=20, xt=") + ' + s(county, bs="re")'
    copied = formula.replace('county, bs="re"', 'copy, bs="re"')
    expected = spplus.gam(copied, twice.assign(copy=twice.county), engine="mgcv", **options)
    with pytest.warns(match="repeated 1-d smooths") if engine == "mgcv" else nullcontext():
        fit = spplus.gam(formula, twice, engine=engine, **options)
    assert_same_effects(fit, *expected.tidy().iloc[1:, :2].to_numpy().T)
    assert_allclose(fit.sp, expected.sp, rtol=ESTIMATED.sp)
    assert list(fit.sp.index) == ["s(county)", "s(county).1"]
