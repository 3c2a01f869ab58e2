"""`a$b`, rounding, choices, sequences and regression splines, against R itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spplus
from spplus.formula.building import build_design
from spplus.formula.options import Constants
from spplus.formula.parser import parse_formula
from spplus.smooths.catalogue import traits_of

TERMS = [
    "round(z) + round(u, 1) + round(100 * v, digits=-1) + floor(z) + ceiling(3 * u)",
    "pmin(z, 0.5) + pmax(u, v, 0.2) + as.integer(3 * z) + as.integer(z > 0)",
    "ifelse(z > 0, u, -v) + ifelse(z > 0, log(z), 0) + ifelse(u > 0.5, z > 0, FALSE)",
    'ifelse(z > 0, "wet", ifelse(u > 0.5, "dry", "bare"))',
    "factor(floor(3 * u))",
    "ns(z, 4) + ns(u, df=1) + splines::ns(v, df=3)",
    "ns(z, knots=c(0, 1), Boundary.knots=c(-1, 1.5)) + ns(u, 3, intercept=TRUE) - 1",
    "bs(z) + bs(u, df=6) + splines::bs(v, knots=seq(0, 1, by=0.5), degree=1)",
    "ns(z, 2):u + bs(v, 4, degree=2)",
]


@pytest.mark.r
@pytest.mark.filterwarnings("ignore::spplus.RWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("terms", TERMS)
def test_columns_names_and_predictions(r, survey, engine, terms):
    new = survey.head(30).assign(z=lambda d: 1.6 * d.z)
    theirs = r(
        f"""ns <- splines::ns; bs <- splines::bs
        m <- suppressWarnings(lm(height ~ {terms}, d))
        list(names = names(coef(m)), b = coef(m), new = suppressWarnings(predict(m, new)))""",
        d=survey,
        new=new,
    )
    fit = spplus.gam(f"height ~ {terms}", survey, engine=engine)
    assert list(fit.params.index) == theirs["names"]
    assert_allclose(fit.params, theirs["b"], atol=1e-8)
    assert_allclose(fit.predict(new), theirs["new"], atol=1e-8)


@pytest.mark.r
@pytest.mark.parametrize("digits", [0, 1, 2, -1])
def test_halves_round_as_in_r(r, digits):
    table = pd.DataFrame({"y": 0.0, "x": np.arange(-2000, 2000) * 5 / 10.0 ** (digits + 1)})
    design = build_design(f"y ~ round(x, {digits})", table, traits_of)
    assert_array_equal(design.predictors.parametric[:, 1], r(f"round(d$x, {digits})", d=table))


@pytest.mark.r
@pytest.mark.parametrize(
    "text",
    [
        *("seq(4)", "seq(5, 2)", "seq(0, 1, 0.1)", "seq(1, 0, by=-0.3)", "seq(0, 1, length=4)"),
        *("seq(to=3, by=2, length.out=3)", "seq(2, length.out=2.5)", "rep(5, 2)"),
        *("rep(1:2, each=2, times=2)", "rep(1:2, c(3, 1))", "rep(1:3, length.out=5)"),
        *("pmin(1:3, 2)", "round(c(1.26, 2.5), 1)"),
    ],
)
def test_constants(r, text):
    assert_allclose(Constants({}).value(parse_formula(f"y ~ {text}")[1]), r(text), atol=1e-15)


def test_members_and_sequences_are_columns_under_rs_names(survey, engine):
    formula = 'd$height ~ d$z + factor(rep(1:2, 60)) + s(d$x, map$at$y, k=o$k, bs=rep("tp", 1))'
    env = {"d": survey, "map": {"at": {"y": survey.y}}, "o": {"k": 12}}
    fit = spplus.spatial_plus(formula, survey[["u"]], env=env, covariates="d$z", engine=engine)
    table = survey.assign(g=["a", "b"] * 60)
    plain = spplus.spatial_plus("height ~ z + g + s(x, y, k=12)", table, covariates="z")
    assert list(fit.tidy().index) == ["(Intercept)", "d$z", "factor(rep(1:2, 60))2"]
    assert list(fit.sp.index) == ["s(d$x,map$at$y)"]
    assert_allclose(fit.tidy(), plain.tidy(), rtol=1e-5)
    assert_allclose(fit.spatial_effect(survey), plain.spatial_effect(survey), atol=1e-6)


def test_a_column_with_a_dollar_in_its_name_stays_a_column(survey):
    fit = spplus.gam("height ~ `US$z`", survey.rename(columns={"z": "US$z"}))
    assert list(fit.params.index) == ["(Intercept)", "`US$z`"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("other$z", 'env={"other": ...}.*alone, as `z`'),
        ("d$zz", "`d` has no `zz`. Did you mean 'z'"),
        ("pmin(z, 1, na.rm=TRUE)", "takes only values"),
        ("ifelse(z > 0, 1)", "for yes and for no"),
        ("ifelse(z > -9, log(z), 0)", "is not a number"),
        ("ifelse(z > 0, factor(soil), 0)", "for its codes"),
        ("rep(1:2, 3)", "has 6 values"),
        ("s(x, k=seq(1, 2, -1))", "does not lead"),
        ("s(x, k=rep(1, 1e9))", "which is the limit"),
        ("ns(pmax(z, 1), 4)", "at or beyond an end"),
        ("bs(z, df=2)", "3 or more"),
    ],
)
def test_refusals(survey, terms, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.gam(f"height ~ {terms}", survey, env={"d": survey})
