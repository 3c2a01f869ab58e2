"""A new family and a new basis, each one class with one entry in its table, serve everything."""

import ast
import pickle
from pathlib import Path
from typing import ClassVar

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
from numpy.testing import assert_allclose

import spplus
from spplus.families import Family
from spplus.families.catalogue import FAMILIES
from spplus.families.response import NOT_NEGATIVE
from spplus.formula.specification import Traits
from spplus.smooths.basis import BasisColumns, Construction, Sizes
from spplus.smooths.catalogue import BASES

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

PACKAGE = Path(spplus.__file__).parent
FORMULA = 'count ~ z + s(hour, bs="fourier", k=5) + s(x, y, k=15)'


class Geometric(Family):
    """Counts with V(μ) = μ + μ², the failures before a first success."""

    name = "geometric"
    links = ("log",)
    variance_polynomial = (0.0, 1.0, 1.0)
    support = NOT_NEGATIVE
    scale_is_known = is_discrete = can_separate = True

    def law(self, mu, weights, scale):
        return scipy.stats.geom(1 / (1 + mu), loc=-1)

    def unit_deviance(self, y, mu):
        return 2 * (scipy.special.rel_entr(y, mu) - scipy.special.rel_entr(1 + y, 1 + mu))

    def log_likelihood(self, data, mu, scale):
        return float(data.weights @ self.law(mu, 1, 1).logpmf(data.y))

    def saturated_log_likelihood(self, data, scale):
        return self.log_likelihood(data, data.y + 1e-12, scale), 0.0, 0.0

    def starting_mean(self, data):
        return data.y + 0.1


class Fourier:
    """A constant, then sines and cosines over a day, with a penalty on the second derivative."""

    traits: ClassVar = Traits(has_edges=False)

    def __init__(self, request):
        request.require_one_variable()
        self.request, self.sizes = request, Sizes(3, 7, len(request.sites), "distinct values")

    def check(self, k):
        """Any k will do."""

    @staticmethod
    def columns(points, frequencies):
        phases = np.pi / 2 * (np.arange(len(frequencies)) % 2)
        return np.cos(2 * np.pi * frequencies * points / 24 - phases)

    def build(self, k, up_to):
        frequencies = (np.arange(k) + 1) // 2
        function = BasisColumns(Fourier, {"frequencies": frequencies})
        table = self.request.sites.tabulate(function, k, self.request.label)
        return Construction(function, table, (np.diag(frequencies**4.0),), (k - 1,), 1)


@pytest.fixture(autouse=True)
def entries(monkeypatch):
    monkeypatch.setitem(FAMILIES, "geometric", Geometric)
    monkeypatch.setitem(BASES, "fourier", Fourier)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    x, y, hour = rng.uniform(size=(3, 600)) * [[1], [1], [24]]
    z = np.sin(4 * x) + rng.normal(size=600)
    mu = np.exp(1 + 0.4 * z + 0.7 * np.sin(2 * np.pi * hour / 24) - 0.5 * np.sin(4 * x))
    return pd.DataFrame(
        {"x": x, "y": y, "hour": hour, "z": z, "count": rng.geometric(1 / (1 + mu)) - 1}
    )


def test_with_no_penalty_they_give_the_glm_of_statsmodels(data):
    fit = spplus.gam('count ~ z + s(hour, bs="fourier", k=5, fx=TRUE)', data, family="geometric")
    waves = [f(2 * np.pi * j * data.hour / 24) for j in (1, 2) for f in (np.sin, np.cos)]
    X = np.column_stack([np.ones(len(data)), data.z, *waves])
    glm = sm.GLM(data["count"], X, sm.families.NegativeBinomial(alpha=1)).fit(tol=1e-12)
    theirs = glm.get_prediction(X).summary_frame()[["mean", "mean_ci_lower", "mean_ci_upper"]]
    assert_allclose(fit.predict(data, "response", interval="confidence"), theirs, rtol=1e-6)
    assert_allclose([fit.bse["z"], fit.aic], [glm.bse["x1"], glm.aic], rtol=1e-6)


def test_they_predict_simulate_plot_and_are_saved(data, tmp_path):
    fit = spplus.spatial_plus(FORMULA, data, family="geometric", method="REML")
    ends = fit.predict(data, "response", interval="prediction", level=0.8)
    assert 0.8 <= data["count"].between(ends.conf_low, ends.conf_high).mean() < 0.92
    draws, mu = fit.simulate(400, seed=1), fit.fittedvalues
    assert draws.mean(axis=1).sum() == pytest.approx(mu.sum(), rel=0.02)
    assert (draws == 0).to_numpy().mean() == pytest.approx((1 / (1 + mu)).mean(), rel=0.02)
    assert (spplus.gam_check(fit, seed=1).table.p_value > 0.05).all()
    hours, heights = fit.plot().axes[0].lines[0].get_data()
    assert abs(hours[heights.argmax()] - 6) < 1.5
    assert spplus.plots.plot_residuals(fit).axes
    fit.save(tmp_path / "fit")
    for again in spplus.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        new = data.head(20).assign(hour=data.hour + 3)
        assert_allclose(again.predict(new, "response", True), fit.predict(new, "response", True))


def test_they_go_through_assess(data):
    answer = spplus.assess(FORMULA, data, family="geometric", covariates="z")
    assert answer.effects.conf_low["z"] < 0.4 < answer.effects.conf_high["z"]
    assert answer.bounds.notna().all(axis=None)
    assert not answer.unchecked
    assert not answer.doubts


def modules_outside(folder):
    for path in PACKAGE.rglob("*.py"):
        if not path.is_relative_to(PACKAGE / folder):
            yield path.relative_to(PACKAGE).as_posix(), ast.parse(path.read_text(encoding="utf-8"))


def importers(folder, prefixes):
    return {
        name
        for name, tree in modules_outside(folder)
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith(prefixes)
    }


@pytest.mark.slow
def test_no_code_outside_the_families_asks_which_family_it_has():
    modules = {family.__module__ for family in FAMILIES.values()} - {__name__}
    assert importers("families", (*modules, "spplus.families.non_exponential")) == set()
    comparisons = [
        f"{name}: {ast.unparse(node)}"
        for name, tree in modules_outside("families")
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare | ast.Match) and "family.name" in ast.unparse(node)
    ]
    assert comparisons == []


def test_only_the_table_of_bases_imports_the_soap_film():
    assert importers("smooths/soap", ("spplus.smooths.soap",)) == {"smooths/catalogue.py"}
