"""Writes the second set of samples: the kinds of result and of column that `make.py` has none of.

    python make_more.py pickles more-pickles-pandas2.zip   # with release 0359936 and pandas 2
    python make_more.py pickles more-pickles-pandas3.zip   # the same, with pandas 3
    python make_more.py saved more-saved-1.zip
    python make_more.py saved more-saved-2.zip            # with release 0.3.0
    python make_more.py bounded more-saved-3.zip          # the same

A sample is never made again: it stands for the files that users have.
"""

import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pandas as pd

import spplus

FIELD = 'SID74 ~ share + offset(log(BIR74)) + s(lat, k=4) + s(county, bs="mrf", xt=list(nb=nb))'
PLAIN = "log(BIR74) ~ share + s(x, y, k=10)"
COUNTS = "SID74 ~ share + offset(log(BIR74)) + s(x, y, k=8)"


def counties():
    import geopandas

    data = spplus.load_dataset("nc_sids")
    row = np.arange(len(data))
    day = pd.Timestamp("2021-03-01") + pd.to_timedelta(row * 37 % 60, unit="D")
    # The clocks go forward within these days.
    seen = (day + pd.to_timedelta(row * 7 % 12 + 5, unit="h")).tz_localize("America/New_York")
    grades = ["poor", "fair", "good"]
    data = data.assign(
        share=data.NWBIR74 / data.BIR74,
        day=day[::-1],
        seen=seen,
        grade=pd.Categorical.from_codes(row % 3, grades, ordered=True),
    )
    points = geopandas.points_from_xy(data.lon, data.lat, crs=4326).to_crs(32119)
    return data, geopandas.GeoDataFrame(data, geometry=points)


def results():
    (data, on_map), env = counties(), {"nb": spplus.load_neighbours("nc_sids")}
    reml = {"method": "REML"}
    with mock.patch("spplus.smooths.plan.MANY_LEVELS", 20):
        sparse = spplus.gam(FIELD, data, family="poisson", env=env, **reml)
    assert np.isnan(sparse.smooth_table().p_value.iloc[-1])  # as only the sparse solver leaves it
    return {
        "sparse": sparse,
        "tensor": spplus.spatial_plus("log(BIR74) ~ share + te(x, y, k=4)", data, **reml),
        "tweedie": spplus.spatial_plus(COUNTS, data, family="tw", **reml),
        "comparison": spplus.compare(PLAIN, data, **reml),
        "assessment": spplus.assess(COUNTS, data, family="poisson", **reml),
        "dates": spplus.gam("log(BIR74) ~ day + s(seen, k=4) + s(x, y, k=8)", data),
        "geometry": spplus.spatial_plus("log(BIR74) ~ share + s(geometry, k=8)", on_map),
        "ordered": spplus.gam("log(BIR74) ~ grade + s(x, k=4) + s(x, k=4, by=grade)", data),
        "augmented": spplus.augmented(PLAIN, data, **reml),
    }


def with_bounds():
    """An assessment with blocks, groups, a period and comparisons."""
    data = counties()[0].assign(district=lambda d: d.x // 70 * 9 + d.y // 70)
    options = {"family": "poisson", "groups": "district", "period": "grade"}
    return {"bounded": spplus.assess(COUNTS, data, **options)}


def report(name, result):
    """What must stay as it was, by a label for each text, number or table."""
    data, on_map = counties()
    new = (on_map if name == "geometry" else data).iloc[::17].assign(share=0.3)
    groups = np.arange(len(data)) * 7 % 12
    found = {"summary": str(result.summary())}
    for label, fit in ({"fit": result} if isinstance(result, spplus.Fit) else result.fits).items():
        found |= {
            f"{label} summary": str(fit.summary()),
            f"{label} predicted": fit.predict(new, se_fit=True),
            f"{label} robust": fit.tidy(cov_type="robust").std_error,
            f"{label} clustered": fit.tidy(cov_type="cluster", groups=groups).std_error,
            f"{label} aic": fit.aic,
        }
    if name == "dates":
        elsewhere = new.assign(seen=new.seen.dt.tz_convert("Asia/Tokyo"))
        found["predicted in another zone"] = result.predict(elsewhere, se_fit=True)
    if isinstance(result, spplus.Assessment):
        for table in (
            "effects",
            "scales",
            "checks",
            *["bounds", "comparisons"] * (name == "bounded"),
        ):
            columns = getattr(result, table).reset_index().items()
            found |= {f"{table} {column}": values for column, values in columns}
    return {label: np.asarray(value).tolist() for label, value in found.items()}


def write(kind, path):
    with zipfile.ZipFile(path, "x", zipfile.ZIP_LZMA) as archive, TemporaryDirectory() as folder:
        for name, result in (with_bounds() if kind == "bounded" else results()).items():
            # Stored before it is asked anything, so that it holds no answer ready made.
            if kind == "pickles":
                archive.writestr(name, pickle.dumps(result))
            else:
                result.save(Path(folder, name))
                archive.write(Path(folder, name), name)
            archive.writestr(f"{name}.json", json.dumps(report(name, result)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    write(*sys.argv[1:])
