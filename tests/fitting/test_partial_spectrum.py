"""Each short cut to a kernel's leading eigenpairs, against the full decomposition."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from spplus.smooths.eigen import Eigenpairs
from spplus.smooths.lanczos import leading_eigenpairs
from spplus.smooths.radial import piecewise_sums
from spplus.smooths.thin_plate import ThinPlateKernel

SCATTER = np.random.default_rng(0).random((600, 3))
GRID = np.indices((24, 24)).reshape(2, -1).T / 24
KERNELS = {
    "line": lambda: spline(SCATTER[:, :1], 2),
    "plane": lambda: spline(SCATTER[:, :2], 2),
    "space": lambda: spline(SCATTER, 3),
    "grid": lambda: spline(GRID, 2),
    "two clusters": lambda: spline(SCATTER[:, :2] + 100 * (SCATTER[:, 2:] > 0.5), 2),
    "short range": lambda: np.exp(-40 * cdist(SCATTER, SCATTER)),
    "low rank": lambda: SCATTER @ SCATTER.T,
    "first site apart": lambda: np.diag(np.arange(600.0)),
}


def spline(points, m):
    return ThinPlateKernel(m, points.shape[1])(cdist(points, points, "sqeuclidean"))


@pytest.mark.sweep(5)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_leading_pairs_are_exact_and_none_is_missed(kernel):
    matrix = KERNELS[kernel]()
    exact = np.sort(np.abs(np.linalg.eigvalsh(matrix)))[::-1]
    for count in (10, 50, 150):
        spectrum = Eigenpairs(matrix.copy(), count)
        U, values = spectrum.vectors, spectrum.values[: count + 1]
        assert np.abs(np.abs(values) - exact[: count + 1]).max() < 1e-14 * exact[0]
        assert np.abs(matrix @ U - U * values[:count]).max() < 1e-14 * exact[0]
        assert np.abs(U.T @ U - np.eye(count)).max() < 1e-13


@pytest.mark.sweep(3)
@pytest.mark.parametrize("decay", [1, 2, 4])
@pytest.mark.parametrize("count", [10, 30, 60])
def test_an_iteration_that_cannot_see_a_repeated_eigenvalue_gives_way(count, decay):
    values = 1 / np.arange(1.0, 601) ** decay
    found = leading_eigenpairs(values.__mul__, 600, count)
    assert found[0] == pytest.approx(values[:count], rel=0, abs=1e-14)
    for repeated in range(count):
        values[-1] = values[repeated]
        found = leading_eigenpairs(values.__mul__, 600, count)
        exact = np.sort(values)[::-1][:count]
        assert found is None or found[0] == pytest.approx(exact, rel=0, abs=1e-14)


LINES = {
    "even": SCATTER[:, 0],
    "far from zero": 2e9 + 1e4 * SCATTER[:, 0],
    "skewed": np.exp(12 * SCATTER[:, 0]),
    "two clusters": 1e-3 * SCATTER[:, 0] + 1e3 * (SCATTER[:, 1] > 0.5),
    "outlier": np.append(SCATTER[1:, 0], 1e6),
}


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("layout", LINES)
def test_sums_along_a_line_lose_no_more_digits_than_the_plain_sums(layout, m):
    knots, rng = LINES[layout], np.random.default_rng(1)
    points = np.concatenate([knots, knots[1:] + np.diff(knots) * rng.normal(size=599)])
    weights = rng.normal(size=(600, 3))
    kernel = (-1) ** m * np.abs(points[:, None] - knots) ** (2 * m - 1)
    sums = piecewise_sums(ThinPlateKernel(m, 1), knots[:, None])
    allowed = 1e-14 * np.abs(kernel) @ np.abs(weights)
    assert np.all(np.abs(sums.at(points, weights) - kernel @ weights) <= allowed)
    errors = sums.at_knots(weights[:, 0]) - kernel[:600] @ weights[:, 0]
    assert np.all(np.abs(errors) <= allowed[:600, 0])
