"""Thin plate regression splines and Gaussian processes, column by column against mgcv."""

import numpy as np
import pandas as pd
import pytest
from basis_comparison import assert_equal_to_mgcv, build, scattered
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

from spplus import datasets
from spplus.errors import BasisWarning, TiedEigenvaluesWarning
from spplus.smooths import smooths_by_k
from spplus.smooths.r_sample import sample, text_order

pytestmark = pytest.mark.filterwarnings("error::spplus.errors.SpplusWarning")


@pytest.mark.r
@pytest.mark.parametrize(
    "term",
    [
        "s(x)",
        "s(x, k=3)",
        "s(x, k=4)",
        "s(x, k=30)",
        "s(x, m=1)",
        "s(x, m=3)",
        "s(x, m=4, k=8)",
        "s(x, m=c(2, 0))",
        "s(x, y)",
        "s(x, y, k=4)",
        "s(x, y, k=5)",
        "s(x, y, k=-1, m=NA)",
        "s(x, y, k=90)",
        "s(x, y, m=3)",
        "s(x, y, m=4, k=25)",
        "s(x, y, m=c(2, 0), k=12)",
        "s(x, y, fx=TRUE, k=15)",
        "s(x, y, z)",
        "s(x, y, z, k=12)",
        "s(x, y, z, m=2, k=20)",
        "s(x, y, z, t, k=40)",
        "s(log(y), I(x^2), k=10)",
        's(x, bs="ts")',
        's(x, y, bs="ts")',
        's(x, y, bs="ts", m=3, k=15)',
        's(x, y, z, bs="ts", k=20)',
    ],
)
def test_thin_plate_splines(r, term):
    assert_equal_to_mgcv(r, term, scattered())


@pytest.mark.r
@pytest.mark.parametrize(
    "term",
    [
        's(x, bs="gp", k=8)',
        's(x, bs="gp", m=2)',
        's(x, y, bs="gp")',
        's(x, y, z, bs="gp")',
        's(x, y, bs="gp", k=4)',
        *(f's(x, y, bs="gp", k=15, m={kind})' for kind in (1, 2, 3, 4, 5, -1, -2, -3, -5)),
        's(x, y, bs="gp", m=c(1, 1.5))',
        's(x, y, bs="gp", m=c(3, 0.4))',
        's(x, y, bs="gp", m=c(2, 0.8, 1.6))',
        's(x, y, bs="gp", m=c(2, -1, 2), k=12)',
    ],
)
def test_gaussian_processes(r, term):
    assert_equal_to_mgcv(r, term, scattered())


@pytest.mark.sweep(11)
@pytest.mark.r
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("inside", ["x", "x, k=25", "x, m=5", "x, y, k=60", "x, y, m=5, k=40"])
def test_gaussian_processes_whose_last_eigenvectors_mgcv_leaves_unconverged(r, inside, seed):
    assert_equal_to_mgcv(r, f's({inside}, bs="gp")', scattered(100 + 40 * seed, seed))


def repeated(n_sites=30):
    rng = np.random.default_rng(1)
    rows = rng.permutation(np.repeat(np.arange(n_sites), rng.integers(1, 6, n_sites)))
    return scattered(n_sites).iloc[rows].reset_index(drop=True)


@pytest.mark.r
@pytest.mark.parametrize("k", [12, 29, 30], ids=["truncated", "all but one", "full"])
@pytest.mark.parametrize("inside", ["x", "x, y", "x, y, z", 'x, y, bs="ts"', 'x, y, bs="gp"'])
def test_repeated_sites_up_to_the_full_spline(r, inside, k):
    assert_equal_to_mgcv(r, f"s({inside}, k={k})", repeated(), tolerance=1e-6)


@pytest.mark.r
@pytest.mark.parametrize(
    "term",
    [
        "s(x, y, k=10)",
        "s(x, y, k=20)",
        "s(x, k=8) + s(y, k=20)",
        's(x, y, bs="gp", k=12)',
        's(x, y, bs="gp", k=23)',
    ],
)
def test_the_users_knots(r, term):
    other = scattered(20, seed=5)
    knots = {name: other[name].to_numpy() for name in "xy"}
    assert_equal_to_mgcv(r, term, scattered(), knots=knots, tolerance=1e-6)


@pytest.mark.sweep(16)
@pytest.mark.r
@pytest.mark.parametrize("digits", [1, 3, 15])
@pytest.mark.parametrize("inside", ["t", "x, y", "x, y, z", 't, bs="gp"', 'x, y, bs="gp"'])
@pytest.mark.parametrize("xt", ["max.knots=40", "max.knots=50, seed=7"])
def test_knots_drawn_from_many_sites(r, inside, xt, digits):
    data = scattered(400).round(digits)
    assert_equal_to_mgcv(r, f"s({inside}, k=12, xt=list({xt}))", data, tolerance=1e-6)


@pytest.mark.r
def test_more_than_two_thousand_sites_in_metres(r):
    data, new = (
        frame.assign(x=(frame.x * 1e4 + 5e5).round(), y=(frame.y * 1e4 + 4.6e6).round(1))
        for frame in (scattered(2300), scattered(20, seed=3))
    )
    assert_equal_to_mgcv(r, "s(x, y, k=12)", data, new, tolerance=1e-6)


@pytest.mark.r
@pytest.mark.parametrize("term", ["s(x, y)", "s(x, y, k=100)", "s(LON, LAT)", 's(x, y, bs="gp")'])
def test_boston(r, term):
    boston = datasets.load_dataset("boston").assign(v=1.0)
    assert_equal_to_mgcv(r, term, boston, boston.iloc[::20], tolerance=1e-6)


@pytest.mark.r
@pytest.mark.parametrize(("n", "seed"), [(50, 1), (2001, 1), (65536, 3), (65537, 0), (10**6, -4)])
def test_the_draw_is_that_of_r(r, n, seed):
    expected = r("set.seed(seed); sample(n, 50)", n=n, seed=seed)
    assert list(sample(n, 50, seed) + 1) == list(expected)


@pytest.mark.r
def test_sites_sort_as_their_text_in_r(r):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(600, 2)) * 10.0 ** rng.integers(-7, 9, (600, 2))
    numbers[:200] = numbers[:200].round(-2) + 0.0
    numbers[200:400] = numbers[200:400].round(4) + 0.0
    expected = r(
        "text <- paste(p[, 1], p[, 2], sep='*')\nmatch(sort(unique(text), method='radix'), text)",
        p=numbers,
    )
    assert list(text_order(numbers) + 1) == list(expected)


def grid(side=12):
    x, y = np.meshgrid(np.arange(side), np.arange(side))
    return pd.DataFrame({"v": 0.0, "x": x.ravel(), "y": y.ravel()}, dtype=float)


def tied_values_of_k(points):
    distance = np.linalg.norm(points[:, None] - points, axis=2)
    kernel = distance**2 * np.log(np.where(distance > 0, distance, 1))
    size = np.sort(np.abs(np.linalg.eigvalsh(kernel)))[::-1]
    return [k for k in range(12, 30) if np.isclose(size[k - 1], size[k], rtol=1e-9)]


def test_a_cut_through_tied_eigenvalues_is_pointed_out():
    tied = tied_values_of_k(grid()[["x", "y"]].to_numpy())
    assert tied
    for k in tied:
        with pytest.warns(TiedEigenvaluesWarning, match=f"nearest well-defined k is {k + 1}"):
            build(f"s(x, y, k={k})", grid())


def test_a_gaussian_process_on_a_grid_has_ties_too():
    with pytest.warns(TiedEigenvaluesWarning, match="equal"):
        build('s(x, y, bs="gp")', grid())


def test_a_spline_so_small_that_mgcv_misses_one_of_a_tied_pair():
    with pytest.warns(TiedEigenvaluesWarning, match="mgcv's iteration can miss some"):
        build("s(x, y, k=8)", grid())


@pytest.mark.r
def test_a_gaussian_process_on_an_oblong_grid_has_no_ties(r):
    assert_equal_to_mgcv(r, 's(x, y, bs="gp")', grid().query("y < 9"))


@pytest.mark.r
@pytest.mark.parametrize(("data", "k"), [(grid(20), 31), (grid().query("y < 9"), 30)])
def test_a_grid_spans_the_space_of_mgcv_where_k_is_well_defined(r, data, k):
    _, (smooth,) = build(f"s(x, y, k={k})", data)
    theirs = r(f"smoothCon(s(x, y, k={k}), d, absorb.cons=TRUE)[[1]][c('X', 'S')]", d=data)
    change = np.linalg.lstsq(theirs["X"], smooth.columns, rcond=None)[0]
    assert_allclose(theirs["X"] @ change, smooth.columns, atol=1e-7)
    # Symmetry leaves mgcv's rotation of the columns to rounding, and it moves the scale of sp.
    penalty, (ours,) = change.T @ theirs["S"][0] @ change, smooth.penalties
    assert_allclose(penalty / np.trace(penalty), ours / np.trace(ours), atol=1e-8)


@pytest.mark.r
@pytest.mark.parametrize(
    ("term", "message"),
    [("s(x, y, k=2)", "k=2 was raised to 4"), ("s(x, y, m=1)", "m=1 is too low for 2 variables")],
)
def test_options_that_mgcv_overrides_are_overridden_aloud(r, term, message):
    with pytest.warns(BasisWarning, match=message):
        assert_equal_to_mgcv(r, term, scattered())


@pytest.mark.parametrize("inside", ["x, y", 'x, y, bs="gp"', 'x, bs="cr"'])
def test_a_run_of_k_gives_the_bases_built_one_by_one(inside):
    design, _ = build(f"s({inside})", scattered())
    (spec,), ks = design.formula.smooths, (8, 30, 15)
    shared = smooths_by_k(spec, design.predictors, ks, knots={}, select=False)
    for k, (smooth,) in zip(ks, shared, strict=True):
        _, (alone,) = build(f"s({inside}, k={k})", scattered())
        assert_allclose(smooth.columns, alone.columns, atol=1e-7)
        assert_allclose(smooth.penalties, alone.penalties, atol=1e-7)


@pytest.mark.parametrize("k", [24, 25, 26])
def test_ties_on_a_small_grid_always_warn(k):
    with pytest.warns(TiedEigenvaluesWarning):
        build(f"s(x, y, k={k})", grid(8))


@pytest.mark.r
def test_a_k_beyond_mgcvs_precision_warns_and_names_one_that_agrees(r):
    data = pd.DataFrame({"v": 0.0, "x": np.random.default_rng(0).random(300)})
    with pytest.warns(BasisWarning, match="too small for mgcv's") as caught:
        build("s(x, k=200)", data)
    k = str(caught[0].message).split("A k of ")[1].split()[0]
    ours = build(f"s(x, k={k})", data)[1][0].columns
    theirs = r(f"smoothCon(s(x, k={k}), d, absorb.cons=TRUE)[[1]]$X", d=data)
    assert subspace_angles(ours, theirs).max() < 1e-3
