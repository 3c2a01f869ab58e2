"""Where the disk fills, at any point, each writer says so and the old file survives."""

import resource
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import geopandas
import numpy as np
import pytest
import xarray

import spplus
from spplus.cli.outputs import write
from spplus.study.storage import save_study
from spplus.tables.write import write_files

pytestmark = pytest.mark.filterwarnings("ignore")
POLE = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +datum=WGS84"


@contextmanager
def room_for(n_bytes):
    """A limit on the size of any file, temporary ones too."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def writer_of(name, survey):
    fit, path = spplus.gam("height ~ z + s(x, y, k=8)", survey), Path(name)
    if path.stem == "raster":
        axis, z = np.linspace(0, 1, 40), np.random.default_rng(0).normal(size=(40, 40))
        grid = xarray.Dataset({"z": (("y", "x"), z)}, {"y": axis, "x": axis}, {"crs": POLE})
        grid.to_netcdf("in.nc")
        return partial(spplus.predict_raster, fit, "in.nc", path, overwrite=True)
    if path.stem == "table":
        points = geopandas.points_from_xy(survey.x, survey.y, crs=32633)
        return partial(write, {path: geopandas.GeoDataFrame(survey, geometry=points)}, [], True)
    if path.stem == "study":
        study = spplus.run_study(spplus.Scenario(n=50, k=8), replicates=1, n_jobs=1)
        return partial(save_study, study, path)
    if path.suffix == ".html":  # as the report and the folder of migrate are written
        return partial(write_files, {path: b"<p>" * 9_000}, [], True)
    return partial(fit.save if path.suffix == ".spplus" else fit.to_r, path, overwrite=True)


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    "name",
    [
        *("raster.tif", "raster.nc", "table.csv", "table.xlsx", "table.parquet", "table.gpkg"),
        *("study.nc", "report.html", "fit.spplus", pytest.param("fit.rds", marks=pytest.mark.r)),
    ],
)
def test_the_old_file_survives(survey, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (writer := writer_of(name, survey))()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    size = len(before[Path(name)])
    for room in (0, 100, size // 2, size - 2_000, size - 50):
        with room_for(room), pytest.raises(spplus.InputError, match="cannot be written"):
            writer()
        assert {path: path.read_bytes() for path in Path().iterdir()} == before
