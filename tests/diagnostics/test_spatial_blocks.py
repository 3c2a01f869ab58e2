"""`cov_type="spatial"`: the jackknife of compact blocks, on planes, spheres and graphs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse.csgraph import connected_components

import spplus
from spplus.results.fit import internals
from spplus.results.intervals import Intervals
from spplus.results.places import Places


def lattice(side=20, repeats=1):
    random = np.random.default_rng(0)
    u, v = np.tile(np.divmod(np.arange(side**2), side), repeats)
    return pd.DataFrame(random.normal(size=(len(u), 2)), columns=["x", "y"]).assign(u=u, v=v)


def blocks(fit, groups=None):
    return Intervals(cov_type="spatial", groups=groups).clusters(internals(fit))


def test_it_is_the_jackknife_of_the_squares_of_a_lattice_with_t_on_one_fewer():
    data = lattice()
    fit = spplus.gam("y ~ x + s(u, v, k=6, fx=TRUE)", data)
    X, square = fit.predict(type="lpmatrix"), data.u // 5 * 4 + data.v // 5
    moves = [
        sm.OLS(data.y[square != own], X[square != own]).fit().params.x - fit.params.x
        for own in range(16)
    ]
    row, error = fit.tidy(cov_type="spatial", groups=16).loc["x"], np.linalg.norm(moves)
    assert row.std_error == pytest.approx(error)
    assert_allclose([row.conf_low, row.conf_high], stats.t.interval(0.95, 15, fit.params.x, error))
    assert row.p_value == pytest.approx(2 * stats.t.sf(abs(fit.params.x) / error, 15))


@pytest.mark.parametrize(("side", "count"), [(25, 40), (15, 22), (8, 12)])
def test_there_are_forty_blocks_unless_they_would_have_under_ten_rows(side, count):
    sizes = np.bincount(blocks(spplus.gam("y ~ x + s(u, v, k=6)", lattice(side))))
    assert len(sizes) == count
    assert np.ptp(sizes) <= 1


@pytest.mark.parametrize("smooth", ["s(u, v, k=6)", "te(t, u, v, d=c(1, 2), k=c(3, 6))"])
def test_no_block_splits_a_site_or_a_group(smooth):
    data = lattice(12, 3).assign(
        t=np.arange(432) // 144, district=lambda d: d.u // 3 * 9 + d.v // 3
    )
    fit = spplus.gam(f"y ~ x + {smooth}", data)
    assert pd.Series(blocks(fit)).groupby([data.u, data.v]).nunique().max() == 1
    pd.testing.assert_frame_equal(
        fit.tidy(cov_type="spatial", groups="district"),
        fit.tidy(cov_type="cluster", groups="district"),
    )


def test_areas_with_no_coordinates_form_blocks_of_neighbours():
    data = lattice().sample(frac=1, random_state=0, ignore_index=True)
    data["area"] = pd.Categorical(data.index.map("a{}".format))
    links = sum(abs(np.subtract.outer(*[data[axis].to_numpy()] * 2)) for axis in "uv") == 1
    nb = {area: list(data.area[own]) for area, own in zip(data.area, links, strict=True)}
    fit = spplus.gam('y ~ x + s(area, bs="mrf", k=6, xt=list(nb=nb))', data, env={"nb": nb})
    together = np.equal.outer(*[blocks(fit, 16)] * 2)
    # Squares would keep 84% of the links, and blocks at random 6%.
    assert np.sum(links & together) > 0.7 * links.sum()
    assert connected_components(links & together)[0] <= 20


def test_blocks_on_the_sphere_cross_the_date_line():
    data = lattice(12).assign(lat=lambda d: d.u * 3.0, lon=lambda d: (d.v + 354.5) % 360 - 180)
    fit = spplus.gam('y ~ x + s(lat, lon, bs="sos", k=6)', data)
    assert pd.Series(blocks(fit, 2)).groupby(data.lat).nunique().max() == 1


def test_rows_with_no_weight_or_a_gap_make_no_block():
    data = lattice().assign(w=lambda d: 1.0 * (d.u < 10), x=lambda d: d.x.mask(d.v == 0))
    whole = spplus.gam("y ~ x + te(u, v, k=3, fx=TRUE)", data, weights="w")
    kept = data.dropna().query("w > 0")
    assert list(np.bincount(blocks(whole)[data.dropna().w > 0])) == [len(kept) // 19] * 19


@pytest.mark.parametrize(
    ("formula", "groups", "message"),
    [
        ("y ~ x", None, "has no one such smooth"),
        ("y ~ s(u, v, k=6)", 401, "more blocks than the 400"),
        ("y ~ s(u, v, k=6)", 2.5, "groups"),
    ],
)
def test_blocks_that_cannot_be_made_are_refused(formula, groups, message):
    with pytest.raises(spplus.InputError, match=message):
        spplus.gam(formula, lattice()).tidy(cov_type="spatial", groups=groups)


def test_a_study_records_them():
    scenario = spplus.Scenario(n=150, k=12)
    study = spplus.run_study(
        scenario, replicates=1, seed=3, models=["spatial"], cov_types=["spatial"]
    )
    fit = spplus.gam(scenario.formula, spplus.simulate(scenario, 3))
    expected = fit.tidy(cov_type="spatial").std_error["x"]
    assert study["std_error_spatial"].item() == pytest.approx(expected)


def test_a_group_lies_at_the_centre_of_its_sites_however_many_it_has():
    """Eight districts stand in a row, and have 1 or 9 sites by turns."""
    district = np.repeat(np.arange(8), [1, 9] * 4)
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform(size=(len(district), 4)), columns=["x", "y", "u", "v"])
    fit = spplus.gam("y ~ x + s(u, v, k=6)", data.assign(u=data.u + 10 * district, d=district))
    halves = Places.of(internals(fit).request).blocks(np.arange(len(district)), 2, district)
    assert halves.tolist() == (district // 4).tolist()
