"""Writes the third set of samples: what 0.3.0 added, and what it fitted that is now refused.

    python make_030.py pickles 030-pickles.zip   # with release e227734
    python make_030.py saved 030-saved-3.zip     # the same
    python make_030.py rows 040-saved-4.zip      # with the release that began format 4

A sample is never made again: it stands for the files that users have.
"""

import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import spplus

MAP = "s(x, y, k=6)"
FIELD = 'SID74 ~ share + offset(log(BIR74)) + s(county, bs="mrf", xt=list(nb=nb))'


def counties():
    data = spplus.load_dataset("nc_sids")
    row = np.arange(len(data))
    return data.assign(
        share=data.NWBIR74 / data.BIR74,
        w=1.0 + row % 3,
        district=row % 10,
        status=np.where(data.SID74 > 4, "case", "control"),
        grade=1 + row * 7 % 3,
        band=pd.Categorical.from_codes(row % 3, ["low", "mid", "high"], ordered=True),
    )


def results():
    data, reml = counties(), {"method": "REML"}
    shore = [{"x": [-400, 500, 500, -400, -400], "y": [3700, 3700, 4100, 4100, 3700]}]
    film = 'share ~ log(BIR74) + s(x, y, bs="so", k=5, xt=list(bnd=shore, size=10, nmax=30))'
    counts, env = {"family": "poisson", **reml}, {"nb": spplus.load_neighbours("nc_sids")}
    return {
        "soap": spplus.gam(film, data, env={"shore": shore}, **reml),
        "t2": spplus.gam("share ~ log(BIR74) + t2(x, y, k=3)", data, **reml),
        "gamm": spplus.gamm(f"share ~ {MAP}", data, random="list(district=~1)"),
        "ziP": spplus.gam(f"SID74 ~ log(BIR74) + {MAP}", data, family="ziP"),
        "ocat": spplus.gam(f"grade ~ share + {MAP}", data, family="ocat(R=3)"),
        "curve": spplus.assess(f"log(BIR74) ~ s(share, k=4) + {MAP}", data, **reml),
        "offset": spplus.gam(f"SID74 ~ share + {MAP}", data, offset="log(BIR74)", **counts),
        "weights": spplus.gam(f"SID74 ~ share + {MAP}", data, weights="w", **counts),
        "text": spplus.gam(f"status ~ share + {MAP}", data, family="binomial", **reml),
        "ordered": spplus.assess(f"share ~ band + {MAP}", data, **reml),
        "gsem": spplus.gsem(f"log(BIR74) ~ share + {MAP}", data),
        "field": spplus.spatial_plus(FIELD, data[:40], env=env, covariate_sp=1, **counts),
    }


def with_rows():
    """A fit that knows its offset, its repeats, its map and what was allowed, and one that
    was saved without its labels and its dropped rows."""
    options = {"offset": "log(BIR74)", "weights": "w", "coords": ("x", "y"), "allow": "text_dates"}
    named = counties().set_index("county").assign(share=lambda own: own.share.mask(own.w == 3))
    return {
        "rows": spplus.gam(f"SID74 ~ share + {MAP}", counties(), family="poisson", **options),
        "unlabelled": spplus.gam(f"log(BIR74) ~ scale(share) + scale(x) + {MAP}", named),
    }


def report(result):
    """What must stay as it was, by a label for each text, number or table."""
    fit, new = getattr(result, "fit", result), counties().iloc[:40:9].assign(share=0.3)
    found = {
        "summary": str(result.summary()),
        "predicted": fit.predict(new, se_fit=True),
        "robust": fit.tidy(cov_type="robust").std_error,
        "aic": fit.aic,
    }
    return {label: np.asarray(value).tolist() for label, value in found.items()}


def write(kind, path):
    with zipfile.ZipFile(path, "x", zipfile.ZIP_LZMA) as archive, TemporaryDirectory() as folder:
        for name, result in (with_rows() if kind == "rows" else results()).items():
            if kind == "pickles":
                archive.writestr(name, pickle.dumps(result))
            else:
                result.save(Path(folder, name))
                archive.write(Path(folder, name), name)
            archive.writestr(f"{name}.json", json.dumps(report(result)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    write(*sys.argv[1:])
