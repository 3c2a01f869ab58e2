"""Soap films, against closed forms and mgcv."""

import json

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


@pytest.mark.r
def test_on_a_boundary_with_no_corner_in_doubt_every_number_is_mgcvs(channel):
    check = spplus.crosscheck(f"y ~ x + {FILM}", channel, env=ENV, method="REML")
    assert (check.agrees, check.tolerances) == (True, "sp estimated"), check


def test_a_film_does_not_leak_across_the_land():
    estimates = shores.one_replicate(0)[:, list(shores.MODELS).index("spatial_plus"), 0]
    # The standard error is about 0.5 / (0.3 √500).
    assert abs(estimates[-1] - shores.EFFECT) < 2 * 0.075 < abs(estimates[0] - shores.EFFECT)


def test_land_is_blank_and_a_saved_fit_predicts_alike(channel, engine, tmp_path):
    fit = spplus.spatial_plus(f"y ~ x + {FILM}", channel, env=ENV, engine=engine)
    new = pd.DataFrame({"u": [1, 1, 9], "v": [0.5, 0, 0], "x": 0.0})
    assert fit.predict(new).isna().tolist() == [False, True, True]
    assert fit.spatial_effect(new).isna().tolist() == [False, True, True]
    assert ("soap film" in str(fit.summary())) == (engine == "native")
    if engine == "native":
        fit.save(tmp_path / "fit.zip")
        again = spplus.load(tmp_path / "fit.zip")
        pd.testing.assert_series_equal(again.predict(new), fit.predict(new))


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


def test_a_rung_of_assess_is_the_film_of_that_size_with_no_penalty(channel):
    scales = spplus.assess(f"y ~ x + {FILM}", channel, env=ENV).scales
    rung = scales.reset_index().iloc[-1]
    film = FILM.replace("shore)", f"shore, size={rung.k}), fx=TRUE")
    fit = spplus.gam(f"y ~ x + {film}", channel, env=ENV)
    assert (fit.edf, fit.params["x"]) == pytest.approx((rung.k + 1, rung.estimate))
    with pytest.raises(InputError, match="not both"):
        spplus.gam(fit.formula, channel, env=ENV, knots={"u": [1], "v": [0.5]})
