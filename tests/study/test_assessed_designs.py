"""The stored study of `assess`, and the other papers' designs that it runs on."""

import pytest

from spplus.smooths import r_sample
from validation.studies import assessing
from validation.studies.r_stream import RStream


@pytest.mark.parametrize("name", assessing.DESIGNS)
def test_a_miss_seldom_comes_with_no_doubt(name):
    assert len(assessing.load(name)) >= 200
    assert assessing.rates(name)["misses with no doubt"] <= 0.2


# In these two the data cannot identify the effect, so they are doubted: see docs/coverage.md.
@pytest.mark.parametrize(
    "name", sorted(set(assessing.DESIGNS) - {"rough-unconfounded", "gilbert-smooth"})
)
def test_an_interval_that_covers_is_seldom_doubted(name):
    rates = assessing.rates(name)
    assert rates["covers"] < assessing.COVERS or rates["doubt about bias"] <= 0.25


@pytest.mark.parametrize("name", ["gilbert-varying", "zaccardi", "wiecha-rough", "lattice-mrf"])
def test_a_stored_replicate_can_be_repeated(name):
    stored = assessing.load(name).loc[1].to_dict()
    assert assessing.one_replicate(name, 1) == pytest.approx(stored, abs=1e-4)


@pytest.mark.r
def test_the_stream_is_rs(r):
    ours = RStream(231)
    drawn = [*ours.uniform(3), *ours.normal(3), *(r_sample.sample(4096, 5, seed=231) + 1)]
    code = "set.seed(231); first <- c(runif(3), rnorm(3)); set.seed(231); c(first, sample(4096, 5))"
    assert drawn == pytest.approx(list(r(code)))
