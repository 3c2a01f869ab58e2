"""Markov random fields against mgcv, from every source of neighbours."""

from contextlib import nullcontext

import geopandas
import numpy as np
import pandas as pd
import pytest
from basis_comparison import assert_equal_to_mgcv, build
from libpysal.graph import Graph
from libpysal.weights import W
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from shapely import box

import spplus
from spplus import datasets
from spplus.errors import BasisWarning, InputError, TiedEigenvaluesWarning
from spplus.smooths.eigen import Eigenpairs

pytestmark = pytest.mark.filterwarnings("error::spplus.errors.SpplusWarning")

COUNTIES = datasets.load_neighbours("nc_sids")
MAINLAND = {"a": "bc", "b": "acd", "c": "abe", "d": "bef", "e": "cd", "f": "dg", "g": "f"}
MAPS = {
    "connected": MAINLAND,
    "island": MAINLAND | {"i": ""},
    "components": MAINLAND | {"p": "q", "q": "pr", "r": "q", "i": ""},
}


def listed(neighbours):
    return {area: list(others) for area, others in neighbours.items()}


def in_r(neighbours):
    """R code for `nb`, with neighbours by their place in the list."""
    names = sorted(neighbours)
    entries = (
        f"`{name}` = as.integer(c({', '.join(str(names.index(o) + 1) for o in neighbours[name])}))"
        for name in names
    )
    return f"nb <- list({', '.join(entries)})"


def rows_in(areas, levels=None, seed=0):
    rng = np.random.default_rng(seed)
    area = rng.permutation(np.repeat(list(areas), rng.integers(3, 8, len(areas))))
    factor = pd.Categorical(area, sorted(levels or areas))
    return pd.DataFrame({"v": 0.0, "area": factor, "t": rng.uniform(size=len(area))})


def field(k=-1, xt="nb=nb"):
    return f's(area, bs="mrf", k={k}, xt=list({xt}))'


def laplacian(neighbours):
    names = sorted(neighbours)
    links = np.array([[b in list(neighbours[a]) for b in names] for a in names], dtype=float)
    return pd.DataFrame(np.diag(links.sum(axis=1)) - links, names, names)


def compare(r, terms, neighbours, data, new=None, **options):
    env, setup = {"nb": listed(neighbours)}, in_r(neighbours)
    new = data if new is None else new
    return assert_equal_to_mgcv(r, terms, data, new, env=env, setup=setup, **options)


@pytest.mark.r
@pytest.mark.parametrize("select", [False, True])
@pytest.mark.parametrize("name", MAPS)
def test_full_rank(r, name, select):
    compare(r, field(), MAPS[name], rows_in(MAPS[name]), select=select)


@pytest.mark.r
@pytest.mark.parametrize("k", [3, 20, 99])
def test_reduced_rank(r, k):
    compare(r, field(k), COUNTIES, rows_in(COUNTIES))


@pytest.mark.r
@pytest.mark.parametrize("name", ["island", "components"])
def test_reduced_rank_on_a_map_in_pieces(r, name):
    compare(r, field(6), MAPS[name], rows_in(MAPS[name]), up_to="rotation")


@pytest.mark.r
@pytest.mark.parametrize("k", [-1, 5])
def test_areas_without_data(r, k):
    """mgcv keeps such areas only if they are given as knots."""
    data, everywhere = rows_in("abdfg", MAINLAND), rows_in(MAINLAND)
    (smooth,) = compare(r, field(k), MAINLAND, data, everywhere, knots={"area": sorted(MAINLAND)})
    _, (without_knots,) = build(field(k), data, env={"nb": listed(MAINLAND)})
    assert_array_equal(without_knots.columns, smooth.columns)
    assert_array_equal(without_knots.penalties, smooth.penalties)


@pytest.mark.r
@pytest.mark.parametrize(
    "terms",
    [
        'te(area, t, bs=c("mrf", "cr"), k=c(5, 3), xt=list(list(nb=nb), NULL))',
        'te(t, area, bs=c("cr", "mrf"), k=c(3, 7), xt=list(nb=nb))',
        'ti(area, t, bs=c("mrf", "cr"), k=c(7, 3), xt=list(area=list(nb=nb), t=NULL))',
        's(area, bs="mrf", by=t, xt=list(nb=nb))',
        's(area, bs="mrf", xt=list(nb=nb)) + ti(area, t, bs=c("mrf", "cr"), k=4, xt=list(nb=nb))',
    ],
)
def test_beside_and_within_other_smooths(r, terms):
    compare(r, terms, MAINLAND, rows_in(MAINLAND))


@pytest.mark.r
@pytest.mark.parametrize("k", [-1, 4])
@pytest.mark.parametrize("ridge", [0, 0.3])
def test_a_penalty_matrix(r, k, ridge):
    penalty, data = laplacian(MAINLAND) + ridge * np.eye(7), rows_in(MAINLAND)
    setup = f"P <- matrix(c({', '.join(map(str, penalty.to_numpy().ravel()))}), 7)"
    setup += "; dimnames(P) <- list(letters[1:7], letters[1:7])"
    shuffled = penalty.iloc[[3, 1, 0, 2, 6, 5, 4], ::-1]
    assert_equal_to_mgcv(r, field(k, "penalty=P"), data, data, env={"P": shuffled}, setup=setup)
    for form in (penalty.to_numpy(), sparse.csr_array(penalty.to_numpy())):
        with pytest.raises(InputError, match='order="levels"'):
            build(field(k, "penalty=P"), data, env={"P": form})
        term = field(k, 'penalty=P, order="levels"')
        assert_equal_to_mgcv(r, term, data, data, env={"P": form}, setup=setup)


def test_one_row_an_area_gives_the_centred_icar_penalty():
    data = pd.DataFrame({"v": 0.0, "area": sorted(MAINLAND)})
    _, (smooth,) = build(field(), data, env={"nb": listed(MAINLAND)})
    assert_allclose(smooth.columns.sum(axis=0), 0, atol=1e-14)
    structure = laplacian(MAINLAND).to_numpy()
    expected = smooth.columns.T @ structure @ smooth.columns / np.linalg.norm(structure, 1)
    assert_allclose(smooth.penalties[0], expected, atol=1e-14)


def squares():
    """An L of unit squares, with one that touches only at a corner, and an island."""
    corners = {"a": (0, 0), "b": (1, 0), "c": (2, 0), "d": (0, 1), "e": (3, 1), "f": (7, 7)}
    shapes = [box(x, y, x + 1, y + 1) for x, y in corners.values()]
    return geopandas.GeoDataFrame({"v": 0.0, "area": list(corners)}, geometry=shapes)


QUEEN = listed({"a": "bd", "b": "acd", "c": "be", "d": "ab", "e": "c", "f": ""})
GAL = "0 6 map area\n" + "".join(f"{a} {len(bs)}\n{' '.join(bs)}\n" for a, bs in QUEEN.items())
SOURCES = {
    "reversed mapping of sets": lambda _: {area: set(QUEEN[area]) for area in reversed(QUEEN)},
    "weights": lambda _: W(QUEEN, silence_warnings=True),
    "graph": lambda _: Graph.from_dicts(QUEEN),
    "path": lambda path: path,
    "path as text": str,
    "polygons": lambda _: squares().iloc[::-1],
    "polygons by index": lambda _: squares().set_index("area").geometry,
}


@pytest.mark.parametrize("source", [*SOURCES, "the data's own polygons"])
def test_every_source_of_neighbours_gives_the_same_field(tmp_path, source):
    (tmp_path / "map.gal").write_text(GAL)
    data = pd.concat([squares(), squares().iloc[:3]])
    _, (expected,) = build(field(xt="penalty=P"), data, env={"P": laplacian(QUEEN)})
    with pytest.warns(BasisWarning, match="'f'") if "polygons" in source else nullcontext():
        if source in SOURCES:
            _, (smooth,) = build(field(), data, env={"nb": SOURCES[source](tmp_path / "map.gal")})
        else:
            _, (smooth,) = build('s(area, bs="mrf")', data)
    assert_array_equal(smooth.columns, expected.columns)
    assert_array_equal(smooth.penalties, expected.penalties)


def test_numbered_areas_match_a_file_that_pads_them(tmp_path):
    (tmp_path / "map.gal").write_text("3\n01001 1\n100000\n100000 2\n01001 7\n7 1\n100000\n")
    data = pd.DataFrame({"v": 0.0, "area": [7, 100000, 1001, 7]})
    design, (smooth,) = build(field(), data, env={"nb": tmp_path / "map.gal"})
    assert_array_equal(smooth.matrix(design.evaluate({"area": 1e5}).variables), smooth.columns[[1]])


def test_numbered_areas_are_one_name_in_the_data_the_knots_and_the_penalty():
    codes = [7, 100000, 2500000]
    penalty = pd.DataFrame([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], codes, codes)
    data = pd.DataFrame({"v": 0.0, "area": codes})
    _, (smooth,) = build(field(xt="penalty=P"), data, env={"P": penalty}, knots={"area": codes})
    assert smooth.levels["area"] == ("7", "1e+05", "2500000")


def test_an_area_whose_rows_all_have_gaps_stays_on_the_map():
    data = squares().assign(v=[0, np.nan, 0, 0, 0, 0])
    with pytest.warns(BasisWarning, match="'f'"), pytest.warns(match="1 of 6 rows were dropped"):
        _, (smooth,) = build('s(area, bs="mrf")', data)
    assert smooth.levels["area"] == tuple("abcdef")


def test_an_area_with_no_data_and_no_link_is_left_out():
    with pytest.warns(BasisWarning, match="left out 'i', which have no data"):
        design, (smooth,) = build(field(), rows_in(MAINLAND), env={"nb": listed(MAPS["island"])})
    with pytest.raises(InputError, match="no effect for these areas of `area`: 'i', 'z'"):
        smooth.matrix(design.evaluate({"area": ["a", "i", "z"]}).variables)


def test_a_ring_has_tied_eigenvalues():
    ring = {i: [(i - 1) % 8, (i + 1) % 8] for i in range(8)}
    with pytest.warns(TiedEigenvaluesWarning, match="nearest well-defined k is 5"):
        build(field(4), pd.DataFrame({"v": 0.0, "area": range(8)}), env={"nb": ring})


@pytest.mark.parametrize("k", [2, 4, 6])
def test_rounding_does_not_choose_among_tied_eigenvectors(k):
    ring = 2 * np.eye(8) - np.roll(np.eye(8), 1, axis=0) - np.roll(np.eye(8), -1, axis=0)
    rng, projections = np.random.default_rng(0), []
    for count in (k, k, 7):
        matrix = ring + np.diag(rng.normal(0, 1e-14, 8))
        values, vectors = Eigenpairs(matrix, count, smallest=True).leading(k)
        assert_allclose(ring @ vectors, vectors * values, atol=1e-12)
        assert_allclose(vectors.T @ vectors, np.eye(k), atol=1e-12)
        projections.append(vectors @ vectors.T)
    assert np.ptp(projections, axis=0).max() < 1e-12


LOPSIDED = laplacian(MAINLAND) + np.eye(7, k=1)


@pytest.mark.parametrize(
    ("term", "value", "message"),
    [
        ('s(area, bs="mrf")', None, r"needs xt=list\(nb=...\)"),
        (field(8), listed(MAINLAND), "k=8, but there are only 7 areas"),
        (field(), listed(MAINLAND | {"g": ""}), "'f' has the neighbour 'g', but 'g' does not"),
        (field(), listed(MAINLAND | {"g": "fz"}), "'z' as neighbours, but has no entry"),
        (field(), listed({"a": "b", "b": "a"}), "has areas that `nb` lacks: 'c', 'd', 'e'"),
        (field(), {area: [] for area in MAINLAND}, "no two areas are linked"),
        (field(2), listed(MAINLAND | {"f": "d", "g": ""}), "fall into 2 separate groups"),
        (field(), [[1], [0]], "must be a dict from each area's name"),
        (field(), "no such file.gal", "Cannot read the neighbour file"),
        (field(xt="polys=nb"), {"a": [0, 0, 0]}, "as two columns of coordinates"),
        (field(xt="penalty=nb"), np.eye(3), r"shape \(3, 3\), but there are 7 areas"),
        (field(xt="penalty=nb"), LOPSIDED, "symmetric, but is not between 'a' and 'b'"),
        (field(xt="penalty=nb"), -laplacian(MAINLAND), "must be positive semi-definite"),
        (field(xt="penalty=nb"), laplacian(QUEEN), "`penalty` lacks: 'g'"),
        (field(xt="penalty=nb"), np.full((7, 7), np.nan), "missing or infinite entries"),
        (field(xt="penalty=nb"), "text", "square matrix of numbers"),
    ],
)
def test_a_faulty_map_is_refused_by_name(term, value, message):
    with pytest.raises(InputError, match=message):
        build(term, rows_in(MAINLAND), env={"nb": value})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "first line must give the number of areas"),
        ("2\na 2\nb\n", "entry for area 'a' is broken"),
        ("3\na 1\nb\nb 1\na\n", "declares 3 areas, and lists 2"),
    ],
)
def test_a_broken_gal_file(tmp_path, content, message):
    (tmp_path / "map.gal").write_text(content)
    with pytest.raises(InputError, match=message):
        build(field(), rows_in("ab"), env={"nb": tmp_path / "map.gal"})


@pytest.mark.r
def test_polygons_as_vertices_give_mgcvs_neighbours_and_a_map(r, engine):
    data = r("data(columb, envir = environment()); columb")
    polys = r("data(columb.polys, envir = environment()); columb.polys")
    formula = 'crime ~ s(district, bs="mrf", xt=list(polys=polys), k=20)'
    theirs = r(
        f"data(columb.polys); polys <- columb.polys; fitted(gam({formula}, data = d))", d=data
    )
    island = {"rock": [[0, 0], [0, 1], [1, 0]]}
    with pytest.warns(spplus.BasisWarning, match="rock") if engine == "native" else nullcontext():
        fit = spplus.gam(formula, data, env={"polys": polys | island}, engine=engine)
    assert_allclose(fit.fittedvalues, theirs, atol=1e-5)
    assert len(fit.plot().axes[0].collections[0].get_paths()) == 50
    assert spplus.morans_i(fit).n_sites == 49
