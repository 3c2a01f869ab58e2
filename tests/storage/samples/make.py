"""Writes the samples of stored results, each beside what it printed and predicted when it was made.

    python make.py pickles pickles-pandas2.zip   # with release 4e5225f installed, and R
    python make.py saved saved-1.zip             # with the release that began a format

A sample is never made again: it stands for the files that users have.
"""

import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import spplus

PLAIN = "log(BIR74) ~ share + s(x, y, k=6)"
TERMS = (
    "share ~ poly(BIR74, 2) + scale(gappy) + factor(zone) + rank + kind + "
    's(x, y, bs="gp", k=6) + s(lon, bs="cc", k=4, by=kind) + s(BIR79, bs="ts", k=4) + '
    'ti(SID74, SID79, k=3, bs="tp") + s(group, bs="re")'
)
NESTED = 'share ~ log(BIR74) + s(x, bs="cr", k=4) + te(x, y, k=3)'
AREAS = 'SID74 ~ share + offset(log(BIR74)) + s(county, bs="mrf", k=6, xt=list(nb=nb))'
TRIALS = "cbind(SID74, BIR74 - SID74) ~ share + s(x, y, k=5)"


def counties():
    data = spplus.load_dataset("nc_sids").iloc[:48]
    return data.assign(
        share=data.NWBIR74 / data.BIR74,
        gappy=data.lat.mask(data.index == 7),
        zone=data.index % 3,
        rank=pd.Categorical(data.index // 16, ordered=True),
        kind=["coast", "inland"] * 24,
        group=[*"abcde", "a", "b", "c"] * 6,
    ).set_axis([f"row {i}" for i in range(48)])


def results(**old_rule):
    import geopandas

    data, env = counties(), {"nb": spplus.load_neighbours("nc_sids")}
    comparison = spplus.compare(PLAIN, data)
    points = geopandas.points_from_xy(data.lon, data.lat, crs=4326)
    on_map = geopandas.GeoDataFrame(data, geometry=points)
    return {
        **comparison.fits,
        "comparison": comparison,
        "residualization": spplus.residualize(PLAIN, data),
        "terms": spplus.gam(TERMS, data, method="REML"),
        "nested": spplus.compare(NESTED, data, method="REML", **old_rule),
        "areas": spplus.spatial_plus(AREAS, data, family="nb", env=env),
        "binomial": spplus.spatial_plus(TRIALS, data, family="binomial(link=probit)", method="ML"),
        "map": spplus.spatial_plus("share ~ log(BIR74) + s(geometry, k=6)", on_map),
        "mgcv": spplus.spatial_plus(AREAS, data, family="nb", env=env, engine="mgcv"),
    }


def report(name, result):
    """What must stay as it was."""
    import geopandas

    new = counties().iloc[:5].assign(share=0.3)
    new = geopandas.GeoDataFrame(new, geometry=geopandas.points_from_xy(new.lon, new.lat, crs=4326))
    if isinstance(result, spplus.Residualization):
        predicted = result.transform(new)
    elif isinstance(result, spplus.Comparison):
        predicted = result.fits["augmented"].predict(new, se_fit=True)
    else:
        predicted = result.tidy() if name == "mgcv" else result.predict(new, se_fit=True)
    return {"summary": str(result.summary()), "predicted": predicted.to_numpy().tolist()}


def write(kind, path):
    from spplus.bridge import session

    session.to_bytes = lambda _: b""  # R's fit holds R's and mgcv's code, which is not ours to ship
    with zipfile.ZipFile(path, "x", zipfile.ZIP_LZMA) as archive, TemporaryDirectory() as folder:
        made = results() if kind == "pickles" else results(mgcv_version="1.8")
        for name, result in made.items():
            archive.writestr(f"{name}.json", json.dumps(report(name, result)))
            if kind == "pickles":
                archive.writestr(name, pickle.dumps(result))
            else:
                result.save(Path(folder, name))
                archive.write(Path(folder, name), name)


if __name__ == "__main__":
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    write(*sys.argv[1:])
