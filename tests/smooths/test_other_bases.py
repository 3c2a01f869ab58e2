"""Cubic splines, random effects, tensor products, `by`, `select` and nesting against mgcv."""

import pickle

import numpy as np
import pytest
from basis_comparison import assert_equal_to_mgcv, build, scattered
from numpy.testing import assert_array_equal

from spplus.bridge import session
from spplus.errors import BasisWarning
from spplus.releases.mgcv import NEW_RULE, OLD_RULE, nesting_rule

pytestmark = pytest.mark.filterwarnings("error::spplus.errors.SpplusWarning")


def beyond():
    """New rows, many of them outside the range of the data."""
    new = scattered(25, seed=99)
    return new.assign(t=new.t * 3 - 10, x=new.x * 1.5 - 2)


@pytest.mark.r
@pytest.mark.parametrize("digits", [0, 8])
@pytest.mark.parametrize(
    "term",
    [
        's(t, bs="cr")',
        's(t, bs="cr", k=3)',
        's(t, bs="cr", k=13)',
        's(t, bs="cr", k=5, fx=TRUE)',
        's(t, bs="cc")',
        's(t, bs="cc", k=4)',
        's(t, bs="cc", k=13)',
    ],
)
def test_cubic_splines(r, term, digits):
    assert_equal_to_mgcv(r, term, scattered().round(digits), beyond())


@pytest.mark.r
@pytest.mark.parametrize(
    ("term", "knots"),
    [
        ('s(t, bs="cr", k=5)', [1, 2, 5, 9, 11]),
        ('s(t, bs="cc", k=5)', [0, 2, 5, 9, 12]),
        ('s(t, bs="cc", k=5)', [1, 2, 5, 9, 11]),
        ('s(t, bs="cc", k=7)', [0, 12]),
        ('s(t, bs="cc", k=7)', [-0.5, 12.5]),
        ('s(t, bs="cc", k=7)', [1, 11]),
        ('te(x, t, bs=c("cr", "cc"), k=c(4, 6))', [0, 12]),
    ],
)
def test_cubic_splines_with_knots(r, term, knots):
    knots = {"t": np.array(knots, dtype=float)}
    assert_equal_to_mgcv(r, term, scattered(), beyond(), knots=knots)


@pytest.mark.r
@pytest.mark.parametrize(
    "inside", ["g", "o", "x", "g, h", "h, g", "g, x", "x, g", "x, z", "g, x, h"]
)
def test_random_effects(r, inside):
    assert_equal_to_mgcv(r, f's({inside}, bs="re")', scattered())


def test_new_rows_of_a_random_effect_keep_the_fitted_levels():
    design, (smooth,) = build('s(h, bs="re")', scattered())
    variables = design.evaluate({"h": ["t", "q"]}).variables
    assert_array_equal(smooth.matrix(variables), np.eye(5)[[4, 1]])


@pytest.mark.sweep(14)
@pytest.mark.r
@pytest.mark.parametrize("function", ["te", "ti"])
@pytest.mark.parametrize(
    "inside",
    [
        "x",
        "x, y",
        "x, y, k=c(3, 6)",
        "x, y, z, k=3",
        "x, y, k=4, fx=TRUE",
        "x, y, k=4, fx=c(TRUE, FALSE)",
        'x, t, bs=c("cr", "cc")',
        'x, t, bs="tp"',
        'x, t, bs="tp", np=FALSE',
        'x, t, bs="tp", m=c(1, 3)',
        'x, t, bs="tp", m=list(1, 2)',
        'x, t, bs=c("ts", "cr")',
        'x, t, bs=c("gp", "cr"), m=list(c(2, 1), NA)',
        "x, y, t, d=c(2, 1), k=c(10, 4)",
        "t, x, y, d=c(1, 2)",
        'x, y, t, d=c(2, 1), k=c(10, 5), bs=c("tp", "cc")',
        'x, y, t, d=c(2, 1), k=c(10, 4), bs=c("gp", "cr")',
        'x, g, bs=c("cr", "re")',
        'g, x, bs=c("re", "tp")',
        "x, y, k=3, by=z",
        "x, y, k=3, by=g",
    ],
)
def test_tensor_products(r, function, inside):
    assert_equal_to_mgcv(r, f"{function}({inside})", scattered(200), beyond())


@pytest.mark.r
@pytest.mark.parametrize(
    "terms",
    [
        "ti(x, y, mc=c(TRUE, FALSE))",
        "ti(x, y, mc=c(0, 0))",
        "s(x, by=z)",
        "s(x, y, by=z, k=12)",
        "s(x, by=I(z * 0 + 2))",
        "s(x, by=as.numeric(z > -1))",
        "g + s(x, by=g)",
        "g + s(x, y, by=g, k=12)",
        "o + s(x) + s(x, by=o)",
        's(x, by=g, bs="cr", k=5, fx=TRUE)',
        's(h, by=g, bs="re")',
        's(h, by=z, bs="re")',
        "s(x, y, k=10) - 1",
    ],
)
def test_by_variables_and_centring(r, terms):
    assert_equal_to_mgcv(r, terms, scattered())


@pytest.mark.r
def test_a_text_column_in_by_is_a_factor(r):
    data = scattered().astype({"h": str})
    _, from_text = build("s(x, by=h, k=4)", data)
    from_factor = assert_equal_to_mgcv(r, "s(x, by=h, k=4)", scattered())
    for one, other in zip(from_text, from_factor, strict=True):
        assert_array_equal(one.columns, other.columns)


@pytest.mark.r
@pytest.mark.parametrize(
    "terms",
    [
        "s(x) + s(y, z, k=12)",
        's(x, bs="cr") + s(t, bs="cc") + s(g, bs="re")',
        's(x, bs="ts") + s(y, z, bs="gp", k=10)',
        "s(x, by=z) + s(y, by=g, k=5)",
        "te(x, y, k=4) + s(z, fx=TRUE, k=4)",
        "ti(x) + ti(y) + ti(x, y)",
        "s(x) + s(x, y, k=15)",
        "s(x, k=5) + te(x, y)",
    ],
)
def test_selection_penalties(r, terms):
    assert_equal_to_mgcv(r, terms, scattered(), select=True)


@pytest.mark.sweep(12)
@pytest.mark.r
@pytest.mark.parametrize(
    "terms",
    [
        "s(x) + s(x, y)",
        "s(x, y) + s(x) + s(y)",
        "s(x) + s(x, y) - 1",
        "g + s(x) + s(x, y) - 1",
        "s(x, y, k=15) + s(y, z, k=15)",
        "s(x) + s(x, y, k=15) + s(x, y, z, k=25)",
        "s(x) + te(x, y)",
        "s(x) + s(y) + te(x, y)",
        "s(x) + s(y) + ti(x, y)",
        "ti(x) + ti(y) + ti(x, y)",
        "s(x, y, k=15) + s(t) + ti(x, y, t, d=c(2, 1), k=c(10, 4))",
        "s(x) + s(x, by=g, k=5)",
        "s(x, by=g, k=5) + s(x, y, by=g, k=10)",
        "s(x, by=z) + s(x, y, by=z, k=12)",
        's(x) + s(x, g, bs="re") + s(g, bs="re")',
        's(g, bs="re") + te(x, g, bs=c("cr", "re"))',
        's(x, bs="cr") + s(x, y, bs="gp", k=12)',
        's(x) + s(x, y, bs="ts", k=12)',
        "s(x, fx=TRUE, k=5) + s(x, y, fx=TRUE, k=12)",
        's(x, bs="cr", k=5) + s(y, bs="cr", k=5) + te(x, y)',
        "te(x, y, k=4) + te(x, t, k=4)",
        "s(t, k=5) + te(x, y, t, d=c(2, 1), k=c(10, 4))",
    ],
)
def test_nested_smooths(r, terms):
    assert_equal_to_mgcv(r, terms, scattered(200))


@pytest.mark.r
def test_an_unpenalised_main_effect_ties_columns_under_the_old_rule_alone(r):
    terms = 's(x, bs="cr", k=5, fx=TRUE) + te(x, y)'
    with pytest.warns(BasisWarning, match="rounding decides"):
        build(terms, scattered(200), rule=OLD_RULE)
    if nesting_rule(session.mgcv_version()) == NEW_RULE:
        assert_equal_to_mgcv(r, terms, scattered(200))


def test_nesting_that_rounding_decides_is_pointed_out():
    with pytest.warns(BasisWarning, match="rounding decides which of its columns"):
        build("s(x, y, k=15) + te(x, y, t, d=c(2, 1), k=c(10, 4))", scattered(200))


@pytest.mark.r
def test_a_small_k_resets_all_margins(r):
    with pytest.warns(BasisWarning, match="resets every margin"):
        assert_equal_to_mgcv(r, "te(x, y, k=c(2, 4))", scattered())


def test_smooths_can_be_pickled():
    terms = 's(x, y, k=8) + s(z, bs="gp", k=5) + s(g, bs="re") + ti(x, t, bs=c("tp", "cc"), by=z)'
    design, smooths = build(terms, scattered())
    variables = design.evaluate(beyond()).variables
    for smooth, copy in zip(smooths, pickle.loads(pickle.dumps(smooths)), strict=True):
        assert_array_equal(copy.matrix(variables), smooth.matrix(variables))
