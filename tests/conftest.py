"""Fixtures that every test may use."""

import os
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--redraw", action="store_true", help="renew the manual's figures")


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    sweeps = defaultdict(list)
    for item in items:
        if marker := item.get_closest_marker("sweep"):
            sweeps[item.function, marker.args[0]].append(item)
    for (_, n_quick), cases in sweeps.items():
        quick = {len(cases) * j // n_quick for j in range(n_quick)}
        for position in set(range(len(cases))) - quick:
            cases[position].add_marker(pytest.mark.slow)


class RSession:
    """Runs a test's own R code: `r("mean(d$x)", d=frame)`."""

    def __init__(self):
        from spplus.bridge import session

        session.run(lambda: None)  # started by the package, R leaves the environment as it was
        import rpy2.robjects

        self.robjects = rpy2.robjects
        self.robjects.r("suppressMessages(library(mgcv))")

    def __call__(self, code, **values):
        scope = self.robjects.r("new.env()")
        for name, value in values.items():
            scope[name] = self._to_r(value)
        return self._from_r(self.robjects.r["eval"](self.robjects.r["parse"](text=code), scope))

    def _to_r(self, value):
        from rpy2.robjects import numpy2ri, pandas2ri

        if not isinstance(value, pd.DataFrame | np.ndarray):
            return value
        converter = self.robjects.default_converter + numpy2ri.converter + pandas2ri.converter
        with converter.context():
            return self.robjects.conversion.get_conversion().py2rpy(value)

    def _from_r(self, value):
        """Data frames become frames, named lists dicts, text lists, and numbers arrays."""
        robjects = self.robjects
        if value is robjects.NULL:
            return None
        if isinstance(value, robjects.FactorVector):
            codes = [code - 1 if code > 0 else -1 for code in value]
            return pd.Categorical.from_codes(codes, list(value.levels), ordered=value.isordered)
        if isinstance(value, robjects.ListVector | robjects.DataFrame):
            items = [self._from_r(item) for item in value]
            if value.names is robjects.NULL:
                return items
            named = dict(zip(value.names, items, strict=True))
            return pd.DataFrame(named) if isinstance(value, robjects.DataFrame) else named
        if isinstance(value, robjects.StrVector):
            return list(value)
        if isinstance(value, robjects.vectors.Vector | robjects.vectors.Array):
            return np.array(robjects.r["+"](value, 0.0))
        return value


@pytest.fixture(scope="session")
def r():
    return RSession()


@pytest.fixture(params=["native", pytest.param("mgcv", marks=pytest.mark.r)])
def engine(request):
    """Runs a test once with each engine."""
    return request.param


@pytest.fixture
def survey():
    """120 sites with a confounded covariate `z`, and a response for each kind of family."""
    rng = np.random.default_rng(3)
    n = 120
    x, y, u, v = rng.uniform(size=(4, n))
    field = np.sin(5 * x) * np.cos(4 * y)
    z = field + rng.normal(scale=0.5, size=n)
    exposure = rng.uniform(1, 3, n)
    eta = 0.5 + 0.6 * z + 0.3 * np.sin(6 * u) - field + np.cos(6 * x * y)
    columns = {
        "x": x,
        "y": y,
        "z": z,
        "u": u,
        "v": v + np.cos(6 * y),
        "soil": rng.choice(["clay", "loam", "sand"], n),
        "exposure": exposure,
        "w": rng.uniform(0.5, 2, n),
        "height": eta + rng.normal(scale=0.3, size=n),
        "count": rng.poisson(exposure * np.exp(eta)),
        "wins": rng.binomial(8, 1 / (1 + np.exp(1 - eta))),
    }
    return pd.DataFrame(columns, index=np.arange(n)[::-1] * 3)


def pytest_runtest_setup(item):
    if item.get_closest_marker("r") is None:
        return
    try:
        RSession()
    except Exception as error:
        message = f"R with mgcv is not available ({error}); `spplus doctor` says how to mend it"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(message)


@pytest.fixture
def aligned_params():
    """A fit's coefficients with the basis's signs, which LAPACK chooses, as in some others."""

    def aligned(fit, others):
        in_basis = np.arange(len(others)) >= len(fit.tidy())
        return fit.params.mask(in_basis, np.copysign(fit.params, np.asarray(others)))

    return aligned
