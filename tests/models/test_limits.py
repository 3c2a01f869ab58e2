"""A size past its limit is refused before anything large is made."""

import resource
import tracemalloc

import numpy as np
import psutil
import pytest

import spplus
from spplus.errors.limits import MEMORY_VARIABLE, memory_limit

SHORE = {"shore": [{"x": [-0.1, 1.1, 1.12, -0.13], "y": [-0.1, -0.12, 1.1, 1.13]}]}
FILM = 'height ~ s(x, y, bs="so", xt=list(bnd=shore{}))'
MODEL = "height ~ z + s(u, k=4) + s(x, y, k=8)"
CALLS = {
    "size.* at most 2,000": lambda d, fit: spplus.gam(FILM.format(", size=1e9"), d, env=SHORE),
    r"knots of s\(x,y\).* at most 2,000": lambda d, fit: spplus.gam(
        FILM.format(""), d, env=SHORE, knots=dict.fromkeys("xy", np.linspace(0, 1, 2001))
    ),
    "df in ns.* at most 2,000": lambda d, fit: spplus.gam("height ~ ns(z, 2001)", d),
    "knots in bs.* at most 2,000": lambda d, fit: spplus.gam(
        "height ~ bs(u, knots=seq(0.2, 0.8, length.out=1e4))", d
    ),
    "too small for its m": lambda d, fit: spplus.gam('height ~ s(z, bs="bs", m=1e12)', d),
    "211 penalties": lambda d, fit: spplus.gam("height ~ t2(x, y, z, u, v, full=TRUE)", d),
    "207,360,000 combinations": lambda d, fit: spplus.gamm4("height ~ 1", d, random="~(1|x:y:u:z)"),
    "bins.* at most 1,000": lambda d, fit: spplus.variogram(fit, bins=1001),
    "band.* at most 10,000": lambda d, fit: fit.curve(
        "u", np.linspace(0, 1, 10_001), simultaneous=True
    ),
    "n_rep.* at most": lambda d, fit: spplus.k_check(fit, n_rep=10**7),
    "replicates.* at most": lambda d, fit: spplus.bootstrap(MODEL, d, replicates=10**7),
    "replicates.* 1,000,000": lambda d, fit: spplus.run_study(spplus.Scenario(), replicates=10**7),
}


@pytest.mark.parametrize("message", CALLS)
def test_a_size_past_its_limit(survey, message):
    fit = spplus.gam(MODEL, survey)
    tracemalloc.start()
    try:
        with pytest.raises(spplus.InputError, match=message):
            CALLS[message](survey, fit)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_the_penalties_of_a_split_tensor_count_towards_its_memory(survey, monkeypatch):
    monkeypatch.setenv(MEMORY_VARIABLE, "0.2")  # 65 penalties of 625 by 625 hold that alone
    with pytest.raises(spplus.InputError, match="GB of memory"):
        spplus.gam("height ~ t2(x, y, z, u, full=TRUE)", survey)


def test_the_limit_is_what_ulimit_leaves(survey, monkeypatch):
    fit, limit = spplus.gam(MODEL, survey), psutil.Process().memory_info().vms + 10**9
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    assert memory_limit() == pytest.approx(1e9, rel=0.1)
    with pytest.raises(spplus.InputError, match="raise `ulimit -v`"):
        fit.simulate(500_000)
