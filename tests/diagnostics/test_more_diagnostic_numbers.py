"""The interval of a varying effect's mean, against sampling theory."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spplus


def test_the_mean_of_a_varying_effect_is_as_uncertain_as_a_mean_of_sites_and_not_of_rows():
    """There is almost no noise, so all the error is from which sites were sampled."""
    random, n_sites = np.random.default_rng(0), 100
    sites = pd.DataFrame(random.uniform(size=(n_sites, 2)), columns=["u", "v"])
    data = sites.loc[sites.index.repeat(4)].reset_index(drop=True)
    data["x"] = np.sin(3 * data.u) * np.cos(3 * data.v) + random.normal(size=len(data))
    data["y"] = 2 * data.u * data.x + random.normal(0, 0.01, len(data))
    checks = spplus.assess("y ~ x + s(u, v, k=8)", data, groups=n_sites).checks
    wording = checks.set_index("check").wording["varying effect"]
    ends = re.search(r"mean, \S+ \((\S+) to (\S+)\)", wording).groups()
    slopes = 2 * sites.u
    expected = stats.t.interval(0.95, n_sites - 1, slopes.mean(), stats.sem(slopes, ddof=0))
    assert [*map(float, ends)] == pytest.approx(expected, abs=0.007)
