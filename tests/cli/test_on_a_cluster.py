"""Folds, resamples and imputed tables give the same numbers on a local Dask cluster."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import spplus

FORMULA = "y ~ x + s(u, v, k=12)"
COUNTS = {"family": "poisson", "offset": "log(size)"}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("dask")),
            silence_logs=50,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def table(seed=0):
    """Counts with a gap and labelled rows. The seed changes a tenth of x, as imputing would."""
    random = np.random.default_rng(0)
    d = pd.DataFrame(random.random((200, 3)), [f"r{i}" for i in range(200)], ["u", "v", "x"])
    d = d.assign(size=random.uniform(5, 9, 200), w=1 + np.arange(200) % 3, sex=["f", "m"] * 100)
    d["y"] = random.poisson(d["size"] * np.exp(3 * (d.x - 0.5) ** 2 + np.sin(4 * d.u)))
    d.loc[::10, "x"] = np.random.default_rng(seed).random(20)
    d.loc["r3", "u"] = np.nan
    return d


def with_warnings(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", spplus.SpplusWarning)
        result = call(*arguments, **options)
    return result, [
        (w.category, str(w.message)) for w in caught if issubclass(w.category, spplus.SpplusWarning)
    ]


def here_and_there(client, call, *arguments, **options):
    here, there = (with_warnings(call, *arguments, **options, scheduler=s) for s in (None, client))
    assert there[1] == here[1] != []
    return here[0], there[0]


@pytest.mark.slow
def test_folds(client):
    options = {"model": "spatial_plus", "folds": 4, "weights": "w", **COUNTS}
    here, there = here_and_there(client, spplus.cross_validate, FORMULA, table(), **options)
    assert_series_equal(there.predictions, here.predictions, rtol=1e-9)
    assert_frame_equal(there.fold_scores, here.fold_scores, rtol=1e-9)
    lopsided = np.arange(200) < 8
    with pytest.raises(spplus.InputError, match="Without fold False"):
        spplus.cross_validate(FORMULA, table(), folds=lopsided, scheduler=client)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"blocks": 15}, {"weights": "w"}])
def test_resamples(client, options):
    options = {"replicates": 45, "seed": 3, **COUNTS, **options}
    here, there = here_and_there(client, spplus.bootstrap, FORMULA, table(), **options)
    assert_frame_equal(there.draws, here.draws, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("function", [spplus.spatial_plus, spplus.assess])
def test_imputed_tables(client, function):
    tables = [*map(table, range(3))]
    here, there = here_and_there(client, spplus.pool_fits, function, FORMULA, tables, **COUNTS)
    assert str(there) == str(here)
    # The model does not read the column `sex`.
    assert_frame_equal(there.effect("x", by="sex"), here.effect("x", by="sex"), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("command", [("fit",), ("assess", "--report", "r.html", "--force")])
def test_the_commands(client, cli, command):
    pd.concat([table(m).assign(m=m) for m in (1, 2)]).to_csv("d.csv", index=False)
    call = (command[0], "d.csv", FORMULA, "--family", "poisson", "--imputations", "m", *command[1:])

    def printed(*more):
        out = cli(*call, "--change", "x", "--by", "sex", *more).out
        page = Path("r.html").read_text(encoding="utf-8") if command[1:] else ""
        return out, re.findall(r"<td.*?</td>", page), page.count("could not")

    assert printed("--scheduler", client.scheduler.address) == printed()


def test_pool_fits_is_pool_and_mistakes_are_named(cli):
    tables = {m: table(m).dropna() for m in range(2)}
    expected = spplus.pool(spplus.gam(FORMULA, each, **COUNTS) for each in tables.values())
    pooled = spplus.pool_fits(spplus.gam, FORMULA, tables, **COUNTS)
    assert_frame_equal(pooled.tidy(), expected.tidy())
    with pytest.raises(spplus.InputError, match="one under another"):
        spplus.pool_fits(spplus.gam, FORMULA, pd.concat(tables))
    with pytest.raises(spplus.InputError, match="a function first"):
        spplus.pool_fits("gam", FORMULA, tables)
    with pytest.raises(spplus.InputError, match="not both"):
        spplus.cross_validate(FORMULA, tables[0], n_jobs=2, scheduler="unused")
    assert (
        "--imputations" in cli("fit", "boston", "CMEDV ~ RM", "--scheduler", "unused", code=2).err
    )
