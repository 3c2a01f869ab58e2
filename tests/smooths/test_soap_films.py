"""Soap films, against closed forms and mgcv."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import spplus
from spplus import FormulaError, InputError
from spplus.cli import main
from spplus.matrices.laplace import Region
from validation.studies import shores

FILM = 's(u, v, bs="so", xt=list(bnd=shore))'
ENV = {"shore": shores.shore()}


def circle(radius, count=80, **more):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False) + 0.01
    return {"u": radius * np.cos(angles), "v": radius * np.sin(angles), **more}


@pytest.fixture(scope="module")
def channel():
    return shores.simulated(3, 200)


@pytest.fixture(scope="module")
def ring():
    rng = np.random.default_rng(2)
    radius, angle, x = rng.uniform(0.4, 0.95, 200), rng.uniform(0, 7, 200), rng.normal(size=200)
    y = x + np.sin(angle) * radius + rng.normal(0, 0.3, 200)
    return pd.DataFrame({"u": radius * np.cos(angle), "v": radius * np.sin(angle), "x": x, "y": y})


def closed(loop):
    points = np.column_stack([loop["u"], loop["v"]])
    return np.vstack([points, points[:1]])


def test_the_film_between_two_circles_is_the_logarithm_of_the_radius(ring):
    region = Region([closed(circle(1)), closed(circle(0.3))], 200)
    ends = np.concatenate([np.zeros(len(region.arcs[0])), np.ones(len(region.arcs[1]))])
    film = region.function(region.harmonic(ends[:, np.newaxis]))(ring[["u", "v"]].to_numpy())
    # The boundary is placed to within a cell of 0.01, where the film's slope is at most 2.8.
    assert film[:, 0] == pytest.approx(np.log(np.hypot(ring.u, ring.v)) / np.log(0.3), abs=0.028)


def test_known_boundary_values_are_part_of_the_smooth(ring):
    shore = [circle(1, f=np.zeros(80)), circle(0.3, f=np.full(80, 5.0))]
    truth = 5 * np.log(np.hypot(ring.u, ring.v)) / np.log(0.3)
    data = ring.assign(y=truth + ring.x)
    fit = spplus.gam(f"y ~ x - 1 + {FILM}", data, env={"shore": shore}, sp=[1e9])

    terms = fit.predict(data, type="terms")
    assert terms["s(u,v)"].to_numpy() == pytest.approx(truth, abs=5 * 0.028)
    assert fit.spatial_effect(data).to_numpy() == pytest.approx(terms["s(u,v)"])
    assert fit.predict(data).to_numpy() == pytest.approx(terms.sum(axis=1))
    assert fit.predict(data, exclude="s(u,v)").to_numpy() == pytest.approx(terms["x"])
    with pytest.raises(InputError, match="cannot share them"):
        spplus.spatial_plus(f"y ~ x + {FILM}", data, env={"shore": shore})


@pytest.mark.slow
@pytest.mark.r
@pytest.mark.parametrize(
    ("smooth", "known"),
    [
        ('s(u, v, bs="so", k=c(8, 5), xt=list(bnd=shore))', {}),
        (FILM, {"f": np.linspace(0, 1, 80)}),
        ('s(u, v, bs="sf", xt=list(bnd=shore)) + s(u, v, bs="sw", xt=list(bnd=shore))', {}),
        ('te(u, v, x, d=c(2, 1), bs=c("sw", "cr"), k=c(9, 3), xt=list(list(bnd=shore), NULL))', {}),
    ],
    ids=["hole", "known", "parts", "tensor"],
)
def test_a_film_round_an_island_agrees_with_mgcv(ring, smooth, known):
    knots = {name: own[::10] for name, own in circle(0.65).items()}
    env = {"shore": [circle(1), circle(0.3, **known)]}
    check = spplus.crosscheck(f"y ~ x + {smooth}", ring, "gam", env=env, knots=knots, method="REML")
    assert check.agrees, check


def jagged(seed, count, origin=(0, 0), digits=12):
    rng = np.random.default_rng(seed)
    angles = (np.arange(count) + rng.uniform(-0.45, 0.45, count)) / count * 2 * np.pi
    vertices = rng.uniform(1.1, 1.5, count) * np.array([np.cos(angles), np.sin(angles)])
    return dict(zip("uv", vertices.round(digits) + np.c_[[*origin]], strict=True))


@pytest.mark.sweep(2)
@pytest.mark.r
@pytest.mark.parametrize(
    ("shore", "nmax", "origin"),
    [
        ([jagged(0, 150)], 40, (0, 0)),
        ([jagged(1, 600, (-71, 42))], 100, (-71, 42)),
        ([circle(1), {"u": [0.96, 0.99, 0.96], "v": [-0.2, 0, 0.2]}], 50, (0, 0)),
        ([{"u": [-1, 1, 1, 2, 2, -1], "v": [-1, -1, 0.5, 0.5, 2, 2]}], 60, (0, 0)),
    ],
    ids=["jagged", "far from the origin", "island in the shore's cells", "sides on cells' edges"],
)
def test_on_a_coarse_grid_every_number_is_mgcvs(ring, shore, nmax, origin):
    formula = f'y ~ x + s(u, v, bs="so", k=5, xt=list(bnd=shore, nmax={nmax}))'
    data = ring.assign(u=ring.u + origin[0], v=ring.v + origin[1])
    check = spplus.crosscheck(formula, data, "gam", env={"shore": shore}, method="REML")
    assert (check.agrees, check.tolerances) == (True, "sp estimated"), check


@pytest.mark.r
def test_sites_beside_the_shore_take_the_node_that_mgcv_takes():
    rng, shore = np.random.default_rng(0), jagged(2, 200)
    sites = (closed(shore) * rng.uniform(0.97, 1, (3, 201, 1))).reshape(-1, 2)
    data = pd.DataFrame({"u": sites[:, 0], "v": sites[:, 1], "y": rng.normal(size=len(sites))})
    formula = 'y ~ s(u, v, bs="sf", xt=list(bnd=shore, nmax=60), fx=TRUE)'
    check = spplus.crosscheck(formula, data, "gam", env={"shore": [shore]})
    assert (check.agrees, check.tolerances) == (True, "sp fixed"), check


@pytest.mark.r
def test_a_boundary_through_the_corners_of_cells_is_named_as_the_cause(ring):
    formula = 'y ~ x + s(u, v, bs="so", k=5, xt=list(bnd=shore, nmax=31))'
    env = {"shore": [jagged(1, 150, digits=1)]}
    check = spplus.crosscheck(formula, ring, "gam", env=env, sp=[1, 1])
    assert check.agrees or check.cause == "soap grid", check  # rounding decides which


def test_a_film_is_flat_round_an_island_that_is_smaller_than_a_cell():
    region = Region([closed(circle(1)), closed(circle(0.01))], 21)
    assert region.numbers[10, 10] == -1
    assert region.harmonic(np.ones((region.n_boundary, 1))) == pytest.approx(1)


@pytest.mark.r
def test_sites_on_the_boundary_and_knots_on_the_edges_of_cells_go_where_mgcv_puts_them(ring):
    data = ring.assign(u=1 + np.arange(200) % 16, v=np.arange(200) // 16)
    check = spplus.crosscheck(
        'y ~ x + s(u, v, bs="so", xt=list(bnd=shore, nmax=33))',
        data,
        "gam",
        env={"shore": [{"u": [0, 16, 16, 0], "v": [0, 0, 16, 16]}]},
        knots={"u": [4.25, 8.75, 12.25], "v": [3.75, 9.25, 5.25]},
        sp=[1, 1],
    )
    assert (check.agrees, check.tolerances) == (True, "sp fixed"), check


def test_a_film_does_not_leak_across_the_land():
    estimates = shores.one_replicate(0)[:, list(shores.MODELS).index("spatial_plus"), 0]
    # The standard error is about 0.5 / (0.3 √500).
    assert abs(estimates[-1] - shores.EFFECT) < 2 * 0.075 < abs(estimates[0] - shores.EFFECT)


@pytest.mark.sweep(1)
def test_land_is_blank_and_a_saved_fit_predicts_alike(channel, engine, tmp_path):
    fit = spplus.spatial_plus(f"y ~ x + {FILM}", channel, env=ENV, engine=engine)
    new = pd.DataFrame({"u": [1, 1, 9], "v": [0.5, 0, 0], "x": 0.0})
    assert fit.predict(new).isna().tolist() == [False, True, True]
    assert fit.spatial_effect(new).isna().tolist() == [False, True, True]
    fit.save(tmp_path / "fit.zip")
    pd.testing.assert_series_equal(spplus.load(tmp_path / "fit.zip").predict(new), fit.predict(new))


def test_a_polygon_is_a_boundary_in_python_and_on_the_command_line(channel, tmp_path, capsys):
    geopandas, shapely = map(pytest.importorskip, ("geopandas", "shapely"))
    water = geopandas.GeoDataFrame(geometry=[shapely.Polygon(closed(ENV["shore"][0]))], crs=32631)
    by_loop = spplus.gam(f"y ~ x + {FILM}", channel, env=ENV)
    fit = spplus.gam(f"y ~ x + {FILM}", channel, env={"shore": water})
    assert fit.params["x"] == pytest.approx(by_loop.params["x"], abs=0.1 * fit.bse["x"])

    water.to_file(tmp_path / "shore.gpkg")
    channel.to_csv(tmp_path / "d.csv", index=False)
    words = ["fit", tmp_path / "d.csv", fit.formula, "--model", "gam", "--boundary"]
    with pytest.raises(SystemExit):
        main([*map(str, words), str(tmp_path / "shore.gpkg"), "--json"])
    assert json.loads(capsys.readouterr().out)["score"] == pytest.approx(fit.score)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"knots": {"u": [1, 1], "v": [0.5, 0]}}, r"lie outside the boundary: 2 at \(1, 0\)"),
        ({"knots": {"u": [1, 1], "v": [0.5, 0.8999]}}, "within a cell.*: 2 at"),
        ({"knots": {"u": [1, 2]}}, "both variables"),
        ({"env": {"shore": [circle(0.5)]}}, "rows lie outside the boundary"),
        ({"env": {"shore": [{"east": [0, 1, 1], "v": [0, 0, 1]}]}}, "`u` and `v`"),
    ],
)
def test_what_is_outside_or_missing_is_named(channel, change, message):
    with pytest.raises((InputError, FormulaError), match=message):
        spplus.gam(f"y ~ x + {FILM}", channel, **{"env": ENV, **change})


def test_a_whole_film_as_a_margin_is_refused_with_its_parts(channel):
    product = 'te(u, v, x, d=c(2, 1), bs=c("so", "cr"), xt=list(list(bnd=shore), NULL))'
    with pytest.raises(FormulaError, match='two products, with bs="sw" and bs="sf"'):
        spplus.gam(f"y ~ {product}", channel, env=ENV)


@pytest.mark.slow
def test_the_film_that_assess_advises_is_its_rung_and_removes_the_bias():
    data, effect, formula, options = shores.waves(2, wavelength=1.0)
    answer = spplus.assess(formula, data, **options)
    advice = re.search(r"Set k=(\d+) and fx=TRUE .* size=(\d+)", " ".join(answer.doubts))
    k, size = map(int, advice.groups())
    # At one spacing h, the shore has k = 16.7 / h knots, and the 6.06 square units have the rest.
    assert k + 6.06 * (k / 16.7) ** 2 == pytest.approx(size, rel=0.1)

    advised = f'y ~ x + s(u, v, bs="so", k={k}, fx=TRUE, xt=list(bnd=shore, size={size}))'
    fit, rung = spplus.gam(advised, data, env=ENV), answer.scales.set_index("k").loc[size]
    assert (fit.edf, fit.params["x"]) == pytest.approx((size + 1, rung.estimate))
    assert answer.effects.conf_high["x"] < effect
    assert abs(fit.params["x"] - effect) < 2 * fit.bse["x"]
    with pytest.raises(InputError, match="not both"):
        spplus.gam(advised, data, env=ENV, knots={"u": [1], "v": [0.5]})


def test_gam_check_asks_a_film_that_is_too_small_for_knots():
    data = shores.waves(0, wavelength=2.0, rows=300).data
    small = FILM.replace("shore)", "shore, size=14), fx=TRUE")
    assert "soap film" in str(spplus.gam_check(spplus.gam(f"x ~ {small}", data, env=ENV)))


def test_an_outline_that_goes_round_twice_encloses_its_lake(ring):
    import shapely

    once, formula = closed(circle(1)), 'y ~ s(u, v, bs="so", xt=list(bnd=shore))'
    fits = [
        spplus.gam(formula, ring, env={"shore": shapely.Polygon(outline)})
        for outline in (once, np.vstack([once, once * 1.0001]))
    ]
    errors = fits[0].predict(se_fit=True).se_fit
    assert (abs(fits[1].fittedvalues - fits[0].fittedvalues) < errors).all()
    with pytest.raises(InputError, match="goes round twice"):
        spplus.gam(formula, ring, env={"shore": [np.vstack([once, once * 1.0001])]})


@pytest.mark.r
def test_a_lake_with_many_islands_agrees_with_mgcv():
    centres = [(u, v) for u in np.linspace(-0.55, 0.55, 4) for v in np.linspace(-0.55, 0.56, 4)]
    loops = [circle(1), *(closed(circle(0.09, 12)) + centre for centre in centres)]
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (700, 2))
    points = points[np.linalg.norm(points[:, None] - centres, axis=2).min(axis=1) > 0.12]
    data = pd.DataFrame(points, columns=["u", "v"]).eval("y = sin(4 * u) * cos(5 * v)")
    data["y"] += np.random.default_rng(1).normal(0, 0.2, len(data))
    formula = 'y ~ s(u, v, bs="so", k=4, xt=list(bnd=shore, nmax=90))'
    given = {"env": {"shore": loops}, "knots": {"u": [0.01, 0.37], "v": [0.02, -0.36]}}
    assert spplus.crosscheck(formula, data, "gam", method="REML", **given).agrees
