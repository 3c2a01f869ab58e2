"""The thin plate basis by series for the distant knots, and any large basis in tiles."""

import pickle

import numpy as np
import pandas as pd
import pytest
from basis_comparison import assert_equal_to_mgcv, build, scattered
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import spplus
from spplus.matrices.threads import one_blas_thread
from spplus.matrices.tiled import Tile, TiledMatrix
from spplus.results import prediction, robust
from spplus.smooths import Smooth, far_field, thin_plate, tiling
from spplus.smooths.r_mean import r_mean
from spplus.smooths.radial import RadialFunction

SURFACE = "s(x, y, k=40, xt=list(max.knots=150))"


def sites(layout, n=6000):
    rng = np.random.default_rng(3)
    square = rng.uniform(size=(n, 2))
    towns = rng.uniform(size=(5, 2))[rng.integers(5, size=n)]
    return {
        "even": square,
        "metres": 1e5 * square + [4e5, 5e6],
        "tiny": 1e-6 * square,
        "strip": square * [1, 1e-3],
        "towns": towns + rng.normal(size=(n, 2)) * rng.choice([1e-4, 1e-2, 0.2], (n, 1)),
        "outlier": np.vstack([square[1:], [[300, -200]]]),
        "grid": np.indices((100, n // 100)).reshape(2, -1).T * 1.0,
    }[layout]


@pytest.mark.sweep(2)
@pytest.mark.parametrize("layout", ["even", "metres", "tiny", "strip", "towns", "outlier", "grid"])
def test_series_and_tiles_give_the_sum_over_all_knots(layout):
    points, rng = sites(layout), np.random.default_rng(4)
    shift = points.mean(axis=0)
    knots, weights = rng.permutation(points)[:400] - shift, rng.normal(size=(400, 150))
    powers = np.array([[0, 0], [1, 0], [0, 1]])
    function = RadialFunction(thin_plate.ThinPlateKernel(2, 2), shift, knots, weights, powers)
    squared = np.sum(((points - shift)[:, None] - knots) ** 2, axis=2)
    kernel = squared * np.log(np.where(squared > 0, squared, 1))
    expected = np.column_stack([kernel @ weights, np.ones(len(points)), points - shift])
    sizes = np.abs(expected).max(axis=0)

    table = np.empty_like(expected)
    far_field.fill_table(function, points, table, "s")
    assert_allclose(table / sizes, expected / sizes, rtol=0, atol=1e-13)
    tiled = far_field.tiled_table(function, points, "s")
    assert_allclose(tiled[:] / sizes, expected / sizes, rtol=0, atol=1e-10)


@pytest.mark.parametrize("corner", [(0.4, 0.4), (0.97, -0.02), (30, 50)])
@pytest.mark.parametrize("side", [0, 1e-9, 0.05])
def test_a_patch_of_new_points_gets_the_sum_over_all_knots(monkeypatch, corner, side):
    rng = np.random.default_rng(4)
    knots, weights = 1e4 * rng.uniform(size=(400, 2)), rng.normal(size=(400, 20))
    points = 1e4 * (corner + side * rng.uniform(size=(600, 2)))
    shift, powers = np.array([5e3, 5e3]), np.empty((0, 2), dtype=int)
    kernel = thin_plate.ThinPlateKernel(2, 2)
    function = far_field.BySeries(RadialFunction(kernel, shift, knots - shift, weights, powers))
    monkeypatch.setattr(far_field, "_expansion", counted := Counted(far_field._expansion))
    squared = np.sum((points[:, None] - knots) ** 2, axis=2)
    expected = squared * np.log(squared) @ weights
    assert_allclose(function(points), expected, rtol=0, atol=1e-13 * np.abs(expected).max())
    assert counted.calls


def test_a_tiled_matrix_acts_as_its_array():
    rng = np.random.default_rng(5)
    groups = np.split(rng.permutation(60), [7, 8, 30, 41])
    tiles = [Tile(g, rng.normal(size=(len(g), 3)), rng.normal(size=(3, 9))) for g in groups]
    X, array = TiledMatrix(tuple(tiles)), np.empty((60, 9))
    for tile in tiles:
        array[tile.rows] = tile.scores @ tile.loadings
    b, v, rows = rng.normal(size=(9, 2)), rng.normal(size=60), rng.integers(60, size=80)
    assert_allclose(X @ b, array @ b)
    assert_allclose(X @ b[:, 0], array @ b[:, 0])
    assert_allclose(v @ X, v @ array)
    for chosen in (rows, rows[:0], slice(5, 200), slice(None)):
        assert_allclose(X[chosen], array[chosen])
    assert_allclose(X.with_rows(rows)[:], array[rows])
    assert_allclose(X.scaled_rows(v)[:], v[:, None] * array)
    assert_allclose(X.with_columns(lambda block: block @ b)[:], array @ b)


@pytest.fixture(params=["array", "tiles"])
def storage(request, monkeypatch):
    """Small data take the routes that large data do."""
    monkeypatch.setattr(thin_plate, "_MANY_KNOTS", 10)
    if request.param == "tiles":
        monkeypatch.setattr(tiling, "_LARGEST_ARRAY", 0)
        monkeypatch.setattr(tiling, "_TILED_WIDTH", 1)
    monkeypatch.setattr(far_field, "_expansion", counted := Counted(far_field._expansion))
    yield TiledMatrix if request.param == "tiles" else np.ndarray
    assert counted.calls


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *arguments):
        self.calls += 1
        return self.function(*arguments)


def survey(n=1500, visits=0):
    rng, frame = np.random.default_rng(6), scattered(n)
    frame = pd.concat([frame, frame.sample(visits, replace=True, random_state=0)])
    frame = frame.sample(frac=1, random_state=1).reset_index(drop=True)
    field = np.sin(2 * frame.x) * np.cos(1.5 * frame.y)
    frame["c"] = field + rng.normal(0, 0.5, len(frame))
    eta = 0.5 * frame.c - field + 0.4 * np.sin(frame.t) + 0.3 * np.sin(2 * frame.z + frame.t / 3)
    return frame.assign(
        v=rng.normal(eta, 0.5),
        exact=1e5 + rng.normal(eta, 0.5),
        counts=rng.poisson(np.exp(eta + 1)) * 1.0,
        size=rng.gamma(6, np.exp(eta) / 6),
        w=rng.uniform(0.5, 2, len(frame)) * (np.arange(len(frame)) % 50 > 0),
    )


@pytest.mark.sweep(4)
@pytest.mark.r
@pytest.mark.parametrize("option", ["", 'bs="ts", ', "by=z, ", "by=g, ", "fx=TRUE, "])
def test_the_basis_is_mgcvs(r, storage, option):
    term = SURFACE.replace("k=40", f"{option}k=40")
    smooths = assert_equal_to_mgcv(r, term, survey(visits=300))
    assert all(isinstance(smooth.columns, storage) for smooth in smooths)


@pytest.mark.sweep(4)
@pytest.mark.r
@pytest.mark.parametrize(
    "terms",
    [
        SURFACE.replace("k=40", "k=40, m=c(2, 0)"),
        f"s(x) + {SURFACE}",
        "te(x, y, t, d=c(2, 1), k=c(12, 4), xt=list(list(max.knots=150), NULL))",
    ],
)
def test_the_basis_is_mgcvs_within_other_terms(r, storage, terms):
    assert_equal_to_mgcv(r, terms, survey(), up_to="rotation")


@pytest.mark.sweep(2)
@pytest.mark.r
@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("v ~ c", {"weights": "w"}),
        ("exact ~ c", {"method": "REML"}),  # too ill-conditioned for a cross product
        ("counts ~ c + g + s(t)", {"family": "poisson"}),
        ("size ~ c", {"family": 'Gamma(link="log")', "method": "REML"}),
        ("v ~ c + s(z, t, k=20, xt=list(max.knots=100))", {"method": "ML"}),
    ],
)
def test_the_models_are_mgcvs(storage, left, options, aligned_params):
    formula, data = f"{left} + {SURFACE}", survey(visits=300)
    ours, theirs = (
        spplus.spatial_plus(formula, data, spatial="s(x,y)", engine=engine, **options)
        for engine in ("native", "mgcv")
    )
    assert np.max(abs(aligned_params(ours, theirs.params) - theirs.params) / theirs.bse) < 1e-4
    assert_allclose(ours.bse, theirs.bse, rtol=1e-4)
    assert ours.edf == pytest.approx(theirs.edf, abs=1e-3)
    assert ours.score == pytest.approx(theirs.score, rel=1e-6)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-5, atol=1e-5)


@pytest.mark.sweep(5)
@pytest.mark.r
@pytest.mark.parametrize(
    "term",
    [
        's(x, y, bs="gp", k=60)',
        's(x, y, bs="gp", k=60, m=c(2, 1.5))',
        's(x, y, bs="ds", k=60, m=c(1, 0.5))',
        's(x, y, bs="sos", k=60, by=z)',
        "s(x, y, k=40, m=3)",
        "s(t, k=20)",
        'te(x, y, t, d=c(2, 1), bs=c("ds", "gp"), k=c(12, 5))',
        's(t, g, bs="fs", k=5, xt="ds", m=1)',
    ],
)
def test_other_bases_in_tiles_give_mgcvs_fit(monkeypatch, term):
    monkeypatch.setattr(tiling, "_LARGEST_ARRAY", 0)
    monkeypatch.setattr(tiling, "_TILED_WIDTH", 1)
    monkeypatch.setattr(tiling, "tiled_table", counted := Counted(tiling.tiled_table))
    data = survey(n=700, visits=100)
    ours, theirs = (spplus.gam(f"v ~ c + {term}", data, engine=e) for e in ("native", "mgcv"))
    assert counted.calls
    assert ours.score == pytest.approx(theirs.score, rel=1e-7)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=0, atol=1e-5)


@pytest.mark.r
@pytest.mark.filterwarnings("ignore::spplus.DroppedRowsWarning")
def test_predictions_made_patch_by_patch_are_mgcvs(r, monkeypatch):
    monkeypatch.setattr(thin_plate, "_MANY_KNOTS", 10)
    monkeypatch.setattr(far_field, "_LEAST_PATCH", 10)
    monkeypatch.setattr(prediction, "_BLOCK_ROWS", 64)
    data, new = survey(n=400), survey(n=3000)
    new.loc[1::10, ["x", "y"]] = new.loc[0, ["x", "y"]].to_numpy(float)  # more than a block
    new.loc[::97, "x"] = np.nan
    fit = spplus.gam(f"v ~ c + {SURFACE}", data)
    monkeypatch.setattr(far_field, "_expansion", counted := Counted(far_field._expansion))
    ours, matrix = fit.predict(new, se_fit=True), fit.predict(new, "lpmatrix")
    assert counted.calls
    monkeypatch.setattr(prediction, "_BLOCK_ROWS", len(new))
    theirs = spplus.gam(f"v ~ c + {SURFACE}", data, engine="mgcv").predict(new, se_fit=True)
    assert_allclose(ours, theirs, rtol=0, atol=1e-4 * theirs["se_fit"].min())
    assert_allclose(matrix @ fit.params, theirs["fit"], rtol=0, atol=1e-4 * theirs["se_fit"].min())


def test_a_fit_computes_the_basis_of_its_own_rows_only_once(storage, monkeypatch):
    for module in (prediction, robust):
        monkeypatch.setattr(module, "_BLOCK_ROWS", 100)
    data = survey(visits=300)
    fit = spplus.spatial_plus(f"v ~ c + {SURFACE}", data)
    as_new_rows = fit.predict(data, se_fit=True), fit.spatial_effect(data)
    monkeypatch.delattr(Smooth.__base__, "matrix")
    assert_allclose(fit.predict(se_fit=True), as_new_rows[0], atol=1e-9)
    assert_allclose(fit.spatial_effect(), as_new_rows[1], atol=1e-9)
    assert np.isfinite(fit.tidy(cov_type="robust")["std_error"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")
def test_what_follows_a_fit_does_not_depend_on_how_the_basis_is_kept(storage, monkeypatch):
    formula, data = f"v ~ c + {SURFACE}", survey()

    def results():
        fit = pickle.loads(pickle.dumps(spplus.spatial_plus(formula, data)))
        return [
            fit.tidy(cov_type="robust").to_numpy(),
            fit.predict(data[:9]),
            spplus.compare(formula, data).tidy()["estimate"],
            spplus.bootstrap(formula, data, replicates=20, seed=1).draws,
            spplus.basis_sensitivity(formula, data, k=[20, 40]).table["estimate"],
            (answer := spplus.assess(f"{formula} + s(t)", data, spatial="s(x,y)")).scales.iloc[
                :, 2:
            ],
            answer.checks["statistic"],
        ]

    by_series = results()
    monkeypatch.setattr(thin_plate, "_MANY_KNOTS", np.inf)
    monkeypatch.setattr(tiling, "_LARGEST_ARRAY", np.inf)
    for actual, expected in zip(by_series, results(), strict=True):
        assert_allclose(actual, expected, rtol=1e-7)


def test_the_number_of_threads_changes_no_digit(storage):
    tables = []
    for threads in (1, 2):
        with threadpool_limits(threads), one_blas_thread():  # as in a fit
            tables.append(build(SURFACE, survey(n=4000))[1][0].columns[:])
    assert_array_equal(*tables)


@pytest.mark.r
@pytest.mark.parametrize(("start", "step"), [(0, 0.1), (-2.3, 0.1), (50.05, 0.01), (1e-3, 0.7)])
def test_a_decimal_grid_gets_mgcvs_knots_without_extended_precision(r, monkeypatch, start, step):
    across, up = np.divmod(np.arange(47 * 53), 53)
    grid = pd.DataFrame({"x": start + step * across, "y": start + step * up, "v": 1.0})
    monkeypatch.setattr(np, "longdouble", np.float64)  # as on Windows and Apple silicon
    term = "s(x, y, k=10, xt=list(max.knots=200))"
    assert_equal_to_mgcv(r, term, grid, grid.iloc[::99], up_to="rotation")


@pytest.mark.r
@pytest.mark.skipif(np.finfo(np.longdouble).nmant != 63, reason="R's mean is x86's only there")
def test_the_mean_is_rs_to_the_last_bit_without_extended_precision(r, monkeypatch):
    rng = np.random.default_rng(0)
    columns = [np.repeat(np.arange(-m, m + 1) * step, 40) for m in (9, 50) for step in (0.1, 0.3)]
    columns += [rng.normal(size=999) * 10.0 ** rng.integers(-9, 9, 999) for _ in range(9)]
    monkeypatch.setattr(np, "longdouble", np.float64)
    assert [r_mean(x) for x in columns] == [r("mean(x)", x=x)[0] for x in columns]
