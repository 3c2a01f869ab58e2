"""The paper's estimators, from a smoother matrix that owes nothing to the package's bases.

The full spline and a covariate have more coefficients than rows, which mgcv 1.8 refuses.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, spatial, special

import spplus

N = 50
FULL_SPLINE = f"height ~ z + s(x, y, k={N})"
SP, COVARIATE_SP = 0.05, 0.4


def smoother(sites, penalty):
    """The influence matrix of a thin plate spline, from Duchon's linear system."""
    r = spatial.distance.cdist(sites, sites)
    E, T = special.xlogy(r**2, r), np.column_stack([np.ones(len(sites)), sites])
    system = np.block([[E + penalty * np.eye(len(sites)), T], [T.T, np.zeros((3, 3))]])
    return np.hstack([E, T]) @ np.linalg.inv(system)[:, : len(sites)]


@pytest.fixture
def data(survey):
    return survey.iloc[:N]


@pytest.fixture
def smoother_at(data):
    """S as a function of `sp`. The one constant between `sp` and λ is found from an edf."""
    sites = data[["x", "y"]].to_numpy()
    edf = spplus.gam(f"z ~ s(x, y, k={N})", data, sp=1).edf
    log_unit = optimize.brentq(lambda t: np.trace(smoother(sites, np.exp(t))) - edf, -15, 15)
    return lambda sp: smoother(sites, sp * np.exp(log_unit))


def f_of(fit):
    """The paper's f holds the constant."""
    return fit.spatial_effect() + fit.params.get("(Intercept)", 0)


def test_spatial_model_is_the_partial_spline_of_section_2_1(data, smoother_at):
    x, y, S = data.z.to_numpy(), data.height.to_numpy(), smoother_at(SP)
    beta = x @ (y - S @ y) / (x @ (x - S @ x))
    fit = spplus.gam(FULL_SPLINE, data, sp=SP)
    assert fit.params["z"] == pytest.approx(beta, rel=1e-8)
    assert_allclose(f_of(fit), S @ (y - beta * x), atol=1e-8)


def test_spatial_plus_is_the_estimator_of_section_2_2(data, smoother_at):
    x, y = data.z.to_numpy(), data.height.to_numpy()
    S, S_x, identity = smoother_at(SP), smoother_at(COVARIATE_SP), np.eye(N)
    left = x @ (identity - S_x) @ (identity - S)
    beta = left @ y / (left @ (identity - S_x) @ x)
    fit = spplus.spatial_plus(FULL_SPLINE, data, sp=SP, covariate_sp=COVARIATE_SP)
    assert fit.params["z"] == pytest.approx(beta, rel=1e-8)
    assert_allclose(f_of(fit), S @ (y - beta * x) - (identity - S) @ S_x @ x * beta, atol=1e-8)


def test_gsem_with_one_sp_is_the_partial_residual_estimator(data, smoother_at):
    x, y, S = data.z.to_numpy(), data.height.to_numpy(), smoother_at(SP)
    squared = np.linalg.matrix_power(np.eye(N) - S, 2)
    beta = x @ squared @ y / (x @ squared @ x)
    fit = spplus.gsem(FULL_SPLINE, data, sp=SP)
    assert fit.params["z"] == pytest.approx(beta, rel=1e-8)
    assert_allclose(f_of(fit), S @ (y - beta * x), atol=1e-8)
    assert_allclose(fit.fittedvalues, S @ y + beta * (x - S @ x), atol=1e-8)


def test_augmented_model_is_the_partial_spline_with_the_trend(data, smoother_at):
    x, y, S = data.z.to_numpy(), data.height.to_numpy(), smoother_at(SP)
    X = np.column_stack([x, smoother_at(COVARIATE_SP) @ x])
    expected = np.linalg.solve(X.T @ (X - S @ X), X.T @ (y - S @ y))
    fit = spplus.augmented(FULL_SPLINE, data, sp=SP, covariate_sp=COVARIATE_SP)
    assert_allclose(fit.params[["z", "trend(z)"]], expected, rtol=1e-7)
