"""Duchon and sphere splines, B-splines, and the two bases that rounding rotates in mgcv."""

import math

import numpy as np
import pytest
from basis_comparison import assert_equal_to_mgcv, build, scattered
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import spplus
from spplus.bridge import session
from spplus.releases.mgcv import nesting_rule
from spplus.smooths.plan import TermPlan
from spplus.smooths.sphere import SphereKernel

pytestmark = pytest.mark.filterwarnings("error::spplus.SpplusWarning")


def globe(n=150, seed=0):
    rng = np.random.default_rng(seed)
    return scattered(n, seed).assign(
        la=np.degrees(np.arcsin(rng.uniform(-1, 1, n))), lo=rng.uniform(-180, 180, n)
    )


def wider():
    return globe(25, 9).assign(x=np.linspace(0, 7, 25), t=np.linspace(-13, 26, 25))


@pytest.mark.sweep(14)
@pytest.mark.r
@pytest.mark.parametrize(
    "terms",
    [
        *(f's(la, lo, bs="sos", m={m}, k=20)' for m in range(-2, 5)),
        's(la, lo, bs="sos")',
        's(la, lo, bs="sos", k=150)',
        's(la, lo, bs="sos", k=12, xt=list(max.knots=60, seed=3))',
        's(la, lo, bs="sos", k=12, by=g)',
        'te(la, lo, t, d=c(2, 1), bs=c("sos", "cc"), k=c(10, 4))',
        's(x, bs="ds")',
        's(x, y, bs="ds")',
        's(x, y, z, bs="ds", k=25)',
        's(x, y, bs="ds", k=150)',
        *(f's(x, y, bs="ds", m={m}, k=20)' for m in ("c(1, 0.5)", "c(2, -0.5)", "c(2, 0.5)", 3)),
        's(x, y, z, bs="ds", m=c(1, 1), k=20)',
        's(x, y, bs="ds", k=12, xt=list(max.knots=60))',
        'te(x, y, t, d=c(2, 1), bs=c("ds", "cr"), m=list(c(1, 0.5), NA), k=c(10, 4))',
        'te(x, y, bs="ds", m=1)',
        's(x, bs="ps")',
        *(f's(x, bs="ps", m={m})' for m in (1, "c(3, 1)", "c(0, 2)", "c(2, 0)", "c(NA, 3)")),
        's(t, bs="cp")',
        *(f's(t, bs="cp", k=6, m={m})' for m in (1, 3, "c(2, 1)")),
        's(x, bs="bs")',
        *(f's(x, bs="bs", m={m})' for m in (1, "c(3, 1)", "c(NA, 1)", "c(3, 2, 1, 0)", "c(5, 3)")),
        'te(x, t, bs=c("ps", "cp"))',
        'ti(x, t, bs=c("bs", "cp"))',
        'te(x, y, t, d=c(2, 1), bs="ps", k=c(10, 5))',
        's(x, g, bs="fs", m=1, k=5)',
        's(t, k=5) + s(g, t, bs="fs", xt="cc", k=5)',
        's(x, g, bs="fs", xt=list(bs="ps"), m=c(2, 1), k=5, by=z)',
    ],
)
@pytest.mark.parametrize("select", [False, True])
def test_columns_penalties_and_predictions(r, terms, select):
    assert_equal_to_mgcv(r, terms, globe(), wider(), select=select)


@pytest.mark.r
@pytest.mark.parametrize("select", [False, True])
def test_nested_p_splines_are_mgcvs_but_for_a_tie_under_the_older_rule(r, select):
    terms, rule = 's(x, bs="ps", k=6) + te(x, y, bs="ps")', nesting_rule(session.mgcv_version())
    if rule == nesting_rule("1.9-4"):
        assert_equal_to_mgcv(r, terms, globe(), wider(), select=select)
    with pytest.warns(spplus.BasisWarning, match="rounding decides which of its columns"):
        build(terms, globe(), select=select, rule=nesting_rule("1.8"))


@pytest.mark.r
@pytest.mark.parametrize(
    ("terms", "knots"),
    [
        ('s(x, bs="ps", k=6)', {"x": [1.5, 5.5]}),
        ('s(x, bs="ps", k=5)', {"x": [-2, -1, 0, 1, 3, 5.5, 7, 8, 9]}),
        ('s(t, bs="cp", k=5)', {"t": [0, 12]}),
        ('s(t, bs="cp", k=5)', {"t": [0, 1, 3, 7, 9, 12]}),
        ('te(t, x, bs=c("cp", "ps"))', {"t": [-1, 13]}),
        ('s(x, bs="bs", k=8)', {"x": [0, 2.2, 4.8, 7]}),
        ('s(x, y, bs="ds", k=10)', dict(globe(30, 4)[["x", "y"]])),
        ('s(x, y, bs="ds", k=30)', dict(globe(30, 4)[["x", "y"]])),
        ('s(la, lo, bs="sos", k=10)', dict(globe(30, 4)[["la", "lo"]])),
    ],
)
def test_given_knots(r, terms, knots):
    assert_equal_to_mgcv(r, terms, globe(), wider(), knots=knots)


@pytest.mark.r
@pytest.mark.parametrize("m", ["1", "c(1, 2)", "c(0, 0.4)"])
def test_orders_that_give_no_duchon_spline_are_mended_as_in_mgcv(r, m):
    with pytest.warns(spplus.BasisWarning, match=r"m=c\(1, 0.5\) is used"):
        assert_equal_to_mgcv(r, f's(x, y, bs="ds", m={m}, k=12)', globe())


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_wahbas_kernels_are_their_integrals(m):
    z = np.linspace(-1, 0.99, 7)
    q = [
        integrate.quad(lambda h, z=c: (1 - h) ** m / np.sqrt(1 - 2 * h * z + h * h), 0, 1)[0]
        for c in z
    ]
    expected = (np.array(q) / math.factorial(m) - 1 / math.factorial(m + 1)) / (2 * np.pi)
    assert_allclose(SphereKernel(m)(2 - 2 * z), expected, rtol=1e-7)


def test_a_fit_on_the_sphere_does_not_depend_on_where_the_date_line_is():
    data, formula = globe(), 'v ~ s(la, lo, bs="sos", k=20, fx=TRUE)'
    turned = data.assign(lo=(data.lo + 100) % 360)
    assert_allclose(*(spplus.gam(formula, d).fittedvalues for d in (data, turned)), atol=1e-5)


_IN_R = "smoothCon({}, d, absorb.cons = {}, scale.penalty = FALSE)[[1]][c('X', 'S')]"


@pytest.mark.r
def test_a_shrunk_cubic_differs_from_mgcvs_at_most_in_the_axes_of_its_lines(r):
    data = scattered()
    design, _ = build('s(x, bs="cs")', data)
    (basis,) = TermPlan(design.formula.smooths[0], design.predictors.variables, {}).bases
    ours, theirs = basis.build(10, 10), r(_IN_R.format('s(x, bs="cs")', "FALSE"), d=data)
    assert_allclose(ours.table, theirs["X"], atol=1e-12)
    assert_allclose(linalg.eigvalsh(ours.penalties[0]), linalg.eigvalsh(theirs["S"][0]), rtol=1e-8)
    lines = np.column_stack([np.ones(10), ours.function.knots])
    curves = linalg.null_space(lines.T)
    assert_allclose(ours.penalties[0] @ curves, theirs["S"][0] @ curves, atol=1e-9)


@pytest.mark.r
@pytest.mark.parametrize("inside", ["x, g", 'x, g, xt="cr"', "x, y, g"])
def test_a_factor_smooth_differs_from_mgcvs_at_most_in_its_unpenalised_axes(r, inside):
    term, data = f's({inside}, bs="fs", k=8)', scattered()
    _, (ours,) = build(term, data)
    theirs = r(_IN_R.format(term, "TRUE"), d=data)
    assert [(S != 0).tolist() for S in ours.penalties] == [(S != 0).tolist() for S in theirs["S"]]
    wiggly = np.diag(ours.penalties[0]) > 0
    for own in (wiggly, ~wiggly):
        A, B = ours.columns[:, own], theirs["X"][:, own]
        assert_allclose(A @ A.T, B @ B.T, atol=1e-8)


@pytest.mark.parametrize("term", ['s(x, bs="cs")', 's(x, g, bs="fs", k=5)'])
def test_the_rule_for_those_axes_does_not_depend_on_rounding(term):
    data = scattered().assign(v=lambda d: d.v + d.x * d.g.cat.codes)
    other = data.sample(frac=1, random_state=1).assign(x=lambda d: d.x * (1 + 1e-13))
    first, second = (spplus.gam(f"v ~ {term}", d, method="REML") for d in (data, other))
    assert_allclose(first.fittedvalues, second.fittedvalues.sort_index(), atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "knots", "message"),
    [
        ('s(la, bs="sos")', {}, "a latitude and then a longitude"),
        ('s(la, lo, bs="sos", m=5)', {}, "from -2 to 4"),
        ('s(x, y, bs="ds", m=c(1, 0.5, 2))', {}, r"c\(order, s\)"),
        ('s(x, bs="ps", k=3)', {}, "Set k to 4 or more"),
        ('s(x, bs="ps", m=c(2, 1.5))', {}, "two whole numbers"),
        ('s(x, bs="ps")', {"x": [3, 4]}, "Widen them"),
        ('s(x, bs="ps")', {"x": [1, 3, 6]}, "needs 14 knots"),
        ('s(x, bs="cp", m=c(2, 0))', {}, "two whole numbers"),
        ('s(x, bs="bs", m=c(2, 3))', {}, "orders of derivative"),
        ('te(x, y, bs="bs", m=list(c(3, 2, 1), NA))', {}, "a margin has one penalty"),
        ('s(x, y, bs="fs")', {}, r"factor\(group\)"),
        ('s(x, g, bs="fs", xt="ts")', {}, "something unpenalised"),
        ('s(x, y, bs="so")', {}, "needs its boundary"),
    ],
)
def test_refusals(terms, knots, message):
    with pytest.raises(spplus.InputError, match=message):
        build(terms, globe(), knots=knots)


def test_a_longitude_in_the_place_of_the_latitude_is_refused():
    with pytest.raises(spplus.InputError, match="latitude first"):
        spplus.gam('v ~ s(lo, la, bs="sos")', globe())


@pytest.mark.r
def test_a_duchon_spline_in_metres_has_mgcvs_correction_for_the_choice_of_sp():
    boston = spplus.load_dataset("boston").eval("x = 1e4 * x").eval("y = 1e4 * y")
    formula = 'log(CMEDV) ~ NOX + s(x, y, bs="ds", m=c(1, 0.5))'
    ours, theirs = (
        spplus.gam(formula, boston, method="REML", engine=e) for e in ("native", "mgcv")
    )
    assert ours.aic == pytest.approx(theirs.aic, abs=1e-4)
