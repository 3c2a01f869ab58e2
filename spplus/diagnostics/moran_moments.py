"""The mean and variance of e'We / e'e, where e has covariance M = I − ZAZ'.

With no penalty M is a projection, and these are Cliff and Ord's exact moments for regression
residuals. With a penalty, M is the covariance under the prior that the penalty stands for.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spplus.errors import InputError
from spplus.fitting.posterior import MOST_DENSE, Posterior
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix, NearlySparse
from spplus.matrices.qr import runs_of
from spplus.matrices.threads import reduce_blocks

_NO_RESIDUAL_DF = 1e-6
_BLOCK_SITES = 8192
_PROBES, _AT_ONCE = 256, 64


def moments(
    W: sparse.csr_array, rows_of_Z: Callable[[IntArray], Matrix], posterior: Posterior, p: int
) -> tuple[float, float]:
    """Return the mean and variance of Moran's I, e'We / e'e, under the fitted model.

    W must be symmetric, with zeros on its diagonal. `rows_of_Z` gives the rows of Z for some sites,
    and Z has p columns.
    """
    n, order = W.shape[0], reverse_cuthill_mckee(W, symmetric_mode=True)
    if 2 * p <= n and p <= MOST_DENSE:
        traces = _by_coefficients(W, order, rows_of_Z, posterior.solve(np.eye(p)))
    else:
        count = n if min(n, p) <= MOST_DENSE else _PROBES
        traces = _by_sites(W, order, rows_of_Z(np.arange(n)), posterior, count)
    residual_df, MM, WM, WMM, WMWM = traces  # the residual df is the trace of M
    if residual_df < _NO_RESIDUAL_DF * n:
        raise InputError("The model fits every site exactly, so no pattern can be left to test.")
    mean = WM / residual_df
    return float(mean), float(
        2 * (WMWM - 2 * mean * WMM + mean**2 * MM) / (residual_df**2 + 2 * MM)
    )


def _by_coefficients(
    W: sparse.csr_array, order: IntArray, rows_of_Z: Callable[[IntArray], Matrix], A: FloatArray
) -> FloatArray:
    """Return the traces of M, MM, WM, WMM and WMWM, from the matrices Z'Z, Z'WZ and Z'WWZ.

    Those matrices are summed over runs of sites, in an order that gives each run few neighbours
    outside the run.
    """
    runs, n = runs_of(len(order), _BLOCK_SITES), len(order)

    def of_run(number: int) -> list[Any]:
        sites = order[runs[number]]
        reached = np.union1d(sites, (links := W[sites]).indices)
        around, links = rows_of_Z(reached), links[:, reached]
        Z = around[np.searchsorted(reached, sites)]
        # A sparse product with A costs far less than a dense one.
        WZ = (links if isinstance(around, np.ndarray) else NearlySparse.of(links)) @ around
        return [Z.T @ Z, Z.T @ WZ, WZ.T @ WZ]

    ZZ, ZWZ, ZWWZ = reduce_blocks(of_run, lambda *two: [*map(operator.add, *two)], len(runs))
    F, G, ZWWZ = (ZZ @ A).T, (ZWZ @ A).T, np.asarray(ZWWZ)
    M, MM = n - np.trace(F), n - 2 * np.trace(F) + np.sum(F * F.T)
    WM, WMM = -np.trace(G), np.sum(G * F.T) - 2 * np.trace(G)
    return np.array([M, MM, WM, WMM, (W * W).sum() - 2 * np.sum(A * ZWWZ) + np.sum(G * G.T)])


def _by_sites(
    W: sparse.csr_array, order: IntArray, Z: Matrix, posterior: Posterior, count: int
) -> FloatArray:
    """Return the traces of M, MM, WM, WMM and WMWM, from products with `count` vectors.

    The trace of B is taken as Σ v'Bv, where each site is non-zero in just one vector v. With a
    vector for each site, that is exact. With fewer, a vector's sites lie far apart and have random
    signs, so the estimate is unbiased, and only B's small entries add to its error.
    """
    n, traces = len(order), np.zeros(5)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], n)
    probes = sparse.csc_array((signs, (order, np.arange(n) % count)), (n, count))
    for run in runs_of(count, _AT_ONCE):
        V = probes[:, run].toarray()
        MV, MWV = (U - Z @ posterior.solve((U.T @ Z).T) for U in (V, W @ V))
        WMV = W @ MV
        traces += [
            np.vdot(*pair) for pair in [(V, MV), (MV, MV), (W @ V, MV - V), (MV, WMV), (MWV, WMV)]
        ]
    return traces
