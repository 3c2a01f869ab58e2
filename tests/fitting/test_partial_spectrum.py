"""Each short cut to a kernel's leading eigenpairs, against the full decomposition."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from spplus.smooths.eigen import Eigenpairs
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
