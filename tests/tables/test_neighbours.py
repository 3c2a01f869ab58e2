"""Every form of a neighbour list gives the same field."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse

import spplus
from spplus.tables.neighbours import as_neighbours

DATA = spplus.load_dataset("nc_sids").eval("z = NWBIR74 / BIR74").assign(place=range(1, 101))
NB = spplus.load_neighbours("nc_sids")
MATRIX = np.array([DATA.county.isin(NB[name]) for name in DATA.county], dtype=int)
PLACES = [np.flatnonzero(row) + 1 for row in MATRIX]
OPTIONS = {"family": "poisson", "method": "REML"}


def estimate(nb, area="place", data=DATA):
    formula = f'SID74 ~ z + offset(log(BIR74)) + s({area}, bs="mrf", k=12, xt=list(nb=nb))'
    return spplus.gam(formula, data, env={"nb": nb}, **OPTIONS).params["z"]


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(estimate(NB, "county"), rel=1e-6)


@pytest.mark.parametrize(
    "matrix",
    [MATRIX, MATRIX > 0, sparse.coo_matrix(MATRIX), MATRIX / MATRIX.sum(axis=1, keepdims=True)],
    ids=["numbers", "flags", "sparse", "row-standardised"],
)
def test_a_matrix_is_by_place(matrix, expected):
    assert estimate(matrix) == expected
    with pytest.raises(spplus.InputError, match="order=1:100"):
        estimate(matrix, data=DATA[::-1])
    assert estimate(matrix, data=DATA.assign(place=DATA.place - 1)) == expected


def test_a_matrix_needs_names_where_its_order_is_in_doubt(expected):
    with pytest.raises(spplus.InputError, match=r"pd.DataFrame\(matrix, names, names\)"):
        estimate(MATRIX, "county")
    assert estimate(pd.DataFrame(MATRIX, DATA.county, DATA.county)[::-1], "county") == expected


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (MATRIX[1:], "square"),
        (np.diag(MATRIX.sum(axis=1)) - MATRIX, "penalty"),
        (MATRIX * np.add.outer(range(100), range(100)), "different weights"),
        (np.triu(MATRIX), "neighbour"),
        (MATRIX[1:, 1:], "100"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(spplus.InputError, match=message):
        estimate(matrix)


def test_gwt_and_inla_files(tmp_path, expected):
    links = [f"{i} {j} 1.0" for i, others in enumerate(PLACES, 1) for j in others]
    entries = [" ".join(map(str, [i, len(own), *own])) for i, own in enumerate(PLACES, 1)]
    for name, lines in {"nc.GWT": ["0 100 nc place", *links], "nc.adj": ["100", *entries]}.items():
        (tmp_path / name).write_text("\r\n".join(lines))
        assert estimate(tmp_path / name) == expected


def test_a_gwt_file_has_no_line_for_an_island(tmp_path):
    kept = {i: [j for j in own if j != 5] for i, own in enumerate(PLACES, 1) if i != 5}
    links = [f"{i} {j} 1" for i, others in kept.items() for j in others]
    (tmp_path / "nc.gwt").write_text("\n".join(["100", *links]))
    assert estimate(tmp_path / "nc.gwt") == pytest.approx(estimate({**kept, 5: []}), rel=1e-6)


@pytest.mark.r
def test_spdeps_lists_in_r_files(r, tmp_path):
    r(
        """data(columbus, nydata, package = "spData", envir = environment())
        saveRDS(col.gal.nb, file.path(folder, "one.rds"))
        save(col.gal.nb, listw_NY, file = file.path(folder, "two.RData"))""",
        folder=str(tmp_path),
    )
    sizes = r("c(sum(lengths(spData::col.gal.nb)), sum(lengths(spData::listw_NY$neighbours)))")
    for path, size in zip(["one.rds", "two.RData$listw_NY"], sizes, strict=True):
        assert sum(map(len, spplus.read_neighbours(tmp_path / path).values())) == size
    with pytest.raises(spplus.InputError, match=r"Name one.*two.RData\$col.gal.nb"):
        spplus.read_neighbours(tmp_path / "two.RData")


@pytest.mark.r
def test_wheat_has_the_links_of_a_full_lattice(r):
    """25 plots by 20, whose borders differ by rounding."""
    (path, *_) = r(
        'dir(system.file("shapes", package = "spData"), "wheat.(shp|gpkg)", full = TRUE)'
    )
    plots = geopandas.read_file(path).assign(plot=range(500))
    links = sum(map(len, as_neighbours(plots, "plot").values())) // 2
    assert links == 24 * 20 + 25 * 19 + 2 * 24 * 19 == 1867


@pytest.fixture
def squares():
    rng, (x, y) = np.random.default_rng(0), np.divmod(np.arange(36), 6)
    columns = {"name": [f"a{i:02d}" for i in range(36)], "v": x + rng.normal(size=36)}
    return geopandas.GeoDataFrame(columns, geometry=shapely.box(x, y, x + 1, y + 1), crs=5070)


@pytest.mark.filterwarnings("error::spplus.SpplusWarning")
def test_each_row_is_an_area_and_rounding_loses_no_link(squares):
    expected = spplus.gam('v ~ s(name, bs="mrf", k=9)', squares)
    squares.geometry = squares.buffer(-1e-9, join_style="mitre")
    fit = spplus.gam('v ~ s(geometry, bs="mrf", k=9)', squares)
    assert fit.fittedvalues.to_numpy() == pytest.approx(expected.fittedvalues.to_numpy())
    assert fit.predict(squares[::-5]).to_numpy() == pytest.approx(fit.fittedvalues[::-5].to_numpy())


def test_islands_and_groups_are_named(squares):
    squares.loc[[0, 1], "geometry"] = squares.translate(-50)[:2]
    squares.loc[[35], "geometry"] = squares.translate(50)[35:]
    with pytest.warns(spplus.BasisWarning, match="(?=.*'a35')(?=.*'a00', 'a01')"):
        spplus.gam('v ~ s(name, bs="mrf", k=9)', squares)


@pytest.mark.slow
@pytest.mark.r
@pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")
def test_an_island_with_no_cases():
    islands = {"Dare", "Hyde"}
    nb = {a: [] if a in islands else [b for b in bs if b not in islands] for a, bs in NB.items()}
    formula = 'SID74 ~ z + offset(log(BIR74)) + s(county, bs="mrf", k=30, xt=list(nb=nb))'
    ours, mgcvs = (
        spplus.spatial_plus(formula, DATA, env={"nb": nb}, engine=engine, **OPTIONS)
        for engine in ("native", "mgcv")
    )
    # The islands' effects tend to −∞, and mgcv's search ends in a step failure on the way.
    assert abs(ours.params["z"] - mgcvs.params["z"]) < 0.25 * ours.bse["z"]
