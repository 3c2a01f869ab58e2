"""An area gets its own neighbours, or the call is refused. The answers are R's, from each file."""

import re
import warnings
from contextlib import nullcontext
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import spplus

pytestmark = pytest.mark.filterwarnings("error::spplus.SpplusWarning")
SAMPLES = Path(__file__).parent / "samples" / "areas"
ANSWERS = pd.read_csv(SAMPLES / "answers.csv")
GAPS = pd.read_csv(SAMPLES / "gaps.csv")
RIGHT = pytest.approx(ANSWERS.estimate[0], rel=1e-5)
PLACED = pd.read_csv(SAMPLES / "data.csv").rename(columns={"east": "easting", "north": "northing"})
DATA = PLACED.drop(columns=["easting", "northing"])
MAP = geopandas.read_file(SAMPLES / "layers.gpkg", layer="areas")
MATRIX = np.array([MAP.touches(shape) for shape in MAP.geometry], dtype=int)


def fit(nb, area="name", data=DATA, xt="list(nb=nb)", env=None, **options):
    formula = f'v ~ z + s({area}, bs="mrf", xt={xt})'
    return spplus.gam(formula, data, env={"nb": nb, **(env or {})}, method="REML", **options)


def effect(*arguments, **options):
    return fit(*arguments, **options).params["z"]


def with_shapes(data):
    return geopandas.GeoDataFrame(data, geometry=MAP.geometry.array[data.row - 1])


@pytest.mark.parametrize("answer", list(ANSWERS.itertuples()), ids=ANSWERS.file)
def test_each_file_gives_what_r_gets_from_it_by_itself(answer):
    result = fit(f"{SAMPLES}/{answer.file}", answer.column, DATA.sort_values("row"))
    assert result.params["z"] == pytest.approx(answer.estimate, rel=1e-5)
    assert result.edf == pytest.approx(answer.edf, rel=1e-4)


@pytest.mark.parametrize("area", ["name", "other", "row"])
@pytest.mark.parametrize(("file", "key"), [("keyed.gal", "key"), ("keyed.gwt", "row")])
def test_a_header_names_the_key(file, key, area):
    result = fit(SAMPLES / file, area)
    assert result.params["z"] == RIGHT
    how = "by name" if area == key else f"through `{key}`"
    assert f"matched to their neighbours {how}" in " ".join(str(result.summary()).split())


def test_an_area_with_no_rows_keeps_its_place_behind_a_key():
    fewer = DATA[DATA.other != 3]
    assert effect(SAMPLES / "keyed.gal", "other", fewer) == pytest.approx(effect(MAP, data=fewer))


@pytest.mark.parametrize("file", ["positions.rds", "positions.gal", "positions.graph"])
def test_positions_are_not_taken_for_ids_that_happen_to_fit(file):
    in_order = DATA.sort_values("row")
    with pytest.raises(spplus.InputError, match="by position alone") as refusal:
        fit(SAMPLES / file, "other", in_order)
    line = re.search(r"xt=(list\([^)]*\)) if its areas are as the rows", str(refusal.value))[1]
    assert effect(SAMPLES / file, "other", in_order, line) == RIGHT


def test_coordinates_refuse_a_reading_and_never_choose_one():
    placed = with_shapes(DATA.sort_values("row"))
    with pytest.raises(spplus.InputError, match="by position alone"):
        fit(MATRIX, "other", placed)
    with pytest.raises(spplus.InputError, match=r'allow="distant_neighbours"$'):
        fit(MATRIX, "other", placed, "list(nb=nb, order=1:40)")


@pytest.mark.parametrize("file", ["positions.rds", "positions.gal", "positions.graph"])
def test_areas_named_by_text_need_an_order_even_in_a_sorted_table(file):
    with pytest.raises(spplus.InputError, match="order="):
        fit(SAMPLES / file, "name", DATA.sort_values("name"))


def test_columns_that_do_not_tell_the_areas_apart_refuse_nothing():
    x, y = np.random.default_rng(0).uniform(size=(2, len(DATA)))
    assert effect(MAP, data=DATA.assign(x=x, y=y)) == RIGHT


def test_keys_from_0_are_no_names_for_areas_that_may_count_from_1():
    keyed = {i: list(np.flatnonzero(row)) for i, row in enumerate(MATRIX)}
    fewer = DATA[DATA.row < 40].sort_values("row")
    with pytest.raises(spplus.InputError, match="order=1:40"):
        fit(keyed, "row", fewer)
    told = effect(None, "row", fewer, "xt", {"xt": {"nb": keyed, "order": [*range(1, 41)]}})
    assert told == pytest.approx(effect(MAP, data=fewer))


def test_an_order_can_be_given_by_name():
    xt = "list(nb=nb, order=ids)"
    assert effect(MATRIX, xt=xt, env={"ids": MAP.name.values}) == RIGHT
    with pytest.raises(spplus.InputError, match="39 areas"):
        fit(MATRIX, xt=xt, env={"ids": list(MAP.name[1:])})
    with pytest.raises(spplus.InputError, match='"rows", "levels"'):
        fit(MATRIX, xt='list(nb=nb, order="map")')


@pytest.mark.parametrize("lost", [1, 40])
@pytest.mark.parametrize("shift", [0, 1])
def test_an_end_with_no_rows_does_not_move_the_others_by_one(lost, shift):
    data = DATA[DATA.row != lost].sort_values("row")
    data = with_shapes(data).assign(id=data.row - shift)
    weights = libpysal.weights.Queen.from_dataframe(MAP, use_index=False)
    is_in_doubt = (lost, shift) in [(1, 1), (40, 0)]  # the ids run from 1 to 39
    with pytest.raises(spplus.InputError, match="order=") if is_in_doubt else nullcontext():
        assert effect(weights, "id", data) == pytest.approx(effect(MAP, data=data))
    told = effect(weights, "id", data, f"list(nb=nb, order={1 - shift}:{40 - shift})")
    assert told == pytest.approx(effect(MAP, data=data))


@pytest.mark.parametrize("data", [PLACED, with_shapes(DATA)], ids=["coordinates", "geometry"])
def test_links_that_are_no_shorter_than_chance_are_refused(data):
    assert "Linked areas lie near" in " ".join(str(fit(MAP, data=data).summary()).split())
    with pytest.raises(spplus.InputError, match="no nearer than chance"):
        fit(MAP.assign(name=sorted(MAP.name)), data=data)
    result = fit(MAP.assign(name=sorted(MAP.name)), data=data, allow="distant_neighbours")
    assert "may be mixed up" in " ".join(str(result.summary()).split())


def test_morans_neighbours_are_matched_by_the_same_rule():
    result = spplus.gam("v ~ z + other", DATA)
    by_name, by_key = (
        spplus.morans_i(result, nb, location="other").statistic
        for nb in (MAP.merge(DATA[["name", "other"]].drop_duplicates()), SAMPLES / "keyed.gal")
    )
    assert by_key == pytest.approx(by_name)


def write_gal(path, header, labels, matrix):
    entries = (
        f"{label} {row.sum()}\n{' '.join(map(str, labels[row > 0]))}"
        for label, row in zip(labels, matrix, strict=True)
    )
    path.write_text("\n".join([header, *entries]))
    return path


def write_gwt(path, header, labels, matrix):
    links = (f"{labels[i]} {labels[j]} 1" for i, j in np.argwhere(matrix))
    path.write_text("\n".join([header, *links]))
    return path


COUNT = np.arange(1, 41)
# Each from a folder, a map with the columns `id` and `key`, and that map's adjacency matrix.
NAMED = {
    "dict": lambda _, m, a: {i: list(m.id[row > 0]) for i, row in zip(m.id, a, strict=True)},
    "frame": lambda _, m, a: pd.DataFrame(a, m.id, m.id),
    "map": lambda _, m, a: m,
    "indexed map": lambda _, m, a: m.set_index("id").geometry,
    "W": lambda _, m, a: libpysal.weights.Queen.from_dataframe(m, ids="id"),
    "Graph": lambda _, m, a: libpysal.graph.Graph.build_contiguity(m.set_index("id"), rook=False),
    "GAL": lambda f, m, a: write_gal(f / "a.gal", "0 40 map id", m.id.to_numpy(), a),
    "GAL by key": lambda f, m, a: write_gal(f / "a.gal", "0 40 map key", m.key.to_numpy(), a),
    "GWT by key": lambda f, m, a: write_gwt(f / "a.gwt", "0 40 map key", m.key.to_numpy(), a),
    **{
        file: lambda _, m, a, file=file: SAMPLES / file
        for file in ("names.rds", "region_id.rds", "listw.rds", "matrix.rds", "sf.rds", "sp.rds")
    },
}
POSITIONAL = {
    "array": lambda _, m, a: a,
    "W from 0": lambda _, m, a: libpysal.weights.Queen.from_dataframe(m, use_index=False),
    "shapes": lambda _, m, a: m.geometry,
    "old GAL": lambda f, m, a: write_gal(f / "a.gal", "40", COUNT, a),
    "GWT": lambda f, m, a: write_gwt(f / "a.gwt", "40", COUNT, a),
    "INLA from 0": lambda f, m, a: write_gal(f / "a.graph", "40", COUNT - 1, a),
}
IDS = {
    "text": lambda numbers: [f"B{number}" for number in numbers],
    "from 0": lambda numbers: numbers - 1,
    "from 1": lambda numbers: numbers,
    "codes": lambda numbers: 37001 + 2 * numbers,
}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("kind", [*NAMED, *POSITIONAL])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), ids=st.sampled_from(list(IDS)), data=st.data())
def test_shuffling_gives_the_same_fit_or_a_refusal(tmp_path_factory, kind, seed, ids, data):
    """What links a source with no names to the data is the order of their ids, or of their rows."""
    rng = np.random.default_rng(seed)
    link = data.draw(st.sampled_from(["ids", "rows"])) if kind in POSITIONAL else None
    order = rng.permutation(40)
    numbers = COUNT if link == "ids" else rng.permutation(COUNT)
    own = MAP.iloc[order].reset_index(drop=True).assign(id=IDS[ids](numbers))
    if link == "ids" and ids == "text":
        own["id"] = sorted(own.id)
    table = data.draw(st.sampled_from([DATA, PLACED, with_shapes(DATA)]))
    table = table.merge(own[["name", "id"]].assign(place=COUNT)).sample(frac=1, random_state=rng)
    table = table.sort_values("place", kind="stable") if link == "rows" else table
    source = (NAMED | POSITIONAL)[kind](tmp_path_factory.mktemp("nb"), own, MATRIX[order][:, order])
    try:
        found = effect(source, "name" if kind.endswith(".rds") else "id", table)
    except spplus.InputError as refusal:
        assert kind in POSITIONAL, refusal  # noqa: PT017
    else:
        assert found == RIGHT


def test_numbers_whose_rows_are_in_another_order_need_an_order():
    data = DATA.assign(z=np.cos(DATA.index), v=np.sin(DATA.index**2))
    with pytest.raises(spplus.InputError, match=r"order=1:40.*order=\"rows\""):
        effect(MATRIX, "row", data)
    told = effect(MATRIX, "row", data, "list(nb=nb, order=1:40)")
    assert told == pytest.approx(effect(MAP, data=data))


@pytest.mark.parametrize("answer", list(GAPS.itertuples()), ids=GAPS["map"])
def test_gaps_are_snapped_as_poly2nb_snaps_them(answer):
    with warnings.catch_warnings(action="ignore"):
        links = spplus.read_neighbours(f"{SAMPLES}/gaps.RData${answer.map}")
    assert sum(map(len, links.values())) == answer.links


def test_a_layer_is_named_where_several_have_polygons():
    with pytest.raises(spplus.InputError, match=r"'areas', 'others'.*layers.gpkg\$areas"):
        spplus.read_neighbours(SAMPLES / "layers.gpkg")
    assert effect(spplus.read_neighbours(f"{SAMPLES}/layers.gpkg$areas", "name")) == RIGHT


def test_a_stray_line_links_nothing_and_an_empty_polygon_is_named():
    shapes = MAP.copy()
    line = shapely.LineString(MAP.centroid[:9].get_coordinates())
    shapes.loc[0, "geometry"] = shapely.GeometryCollection([MAP.geometry[0], line])
    assert effect(shapes) == RIGHT
    shapes.loc[0, "geometry"] = shapely.Polygon()
    with pytest.raises(spplus.InputError, match=f"empty shape.*{MAP.name[0]}"):
        fit(shapes)


@pytest.mark.parametrize(
    "text", ["3 1 1 2 2 2 1 3 3 1 2", "# three\n3\n1 1 2 # a\n2 2\n1\n3 3 1 2"]
)
def test_an_inla_graph_is_in_free_form(tmp_path, text):
    (tmp_path / "map.graph").write_text(text)
    expected = {"1": ("2",), "2": ("1", "3"), "3": ("2",)}
    assert spplus.read_neighbours(tmp_path / "map.graph") == expected


@pytest.mark.r
def test_the_bridge_is_given_the_same_map():
    assert effect(SAMPLES / "names.rds", engine="mgcv") == RIGHT


@pytest.mark.slow
@pytest.mark.r
def test_spdatas_maps_give_no_warning(r):
    warnings.filterwarnings("ignore", "The map is in .* pieces")  # the world has islands
    maps = r('dir(system.file("shapes", package = "spData"), "(shp|gpkg)$", full.names = TRUE)')
    tables = [table for table in map(spplus.read_table, maps) if table.geom_type[0] != "Point"]
    assert len(tables) > 5
    for table in tables:
        table = table.assign(id=range(len(table)), v=np.cos(np.arange(len(table)) ** 2))
        formula = 'v ~ s(id, bs="mrf", xt=list(nb=nb), sp=1)'
        summary = spplus.gam(formula, table, env={"nb": table}).summary()
        assert "Linked areas lie near" in " ".join(str(summary).split())
