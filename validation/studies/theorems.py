"""The paper's theorems in numbers: exact bias and variance as n grows, with no response drawn.

Given x, both estimates are linear in y. With S the smoother at λ, Sx the one at λx, and r = x in
the spatial model or (I − Sx) x in spatial+,

    β̂ = a'y, where a = (I − S) r / r'(I − S) r,
    f̂ = S y − β̂ v, where v = S r + x − r.

In the Demmler–Reinsch basis both smoothers are diagonal.
"""

from dataclasses import dataclass

import numpy as np
import xarray
from scipy import optimize
from scipy.stats import qmc

from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import one_blas_thread
from spplus.smooths.radial import squared_distances
from spplus.smooths.thin_plate import ThinPlateKernel
from validation.studies.designs import RESULTS

PATH = RESULTS / "theorems.nc"
SIZES = tuple(2**power for power in range(7, 13))
ORDER = 2  # the paper's m
BETA, SIGMA_X, SIGMA = 3.0, 0.1, 1.0
_DRAWS = 400  # the number of draws of the covariate's noise


def trend_and_effect(sites: FloatArray) -> FloatArray:
    """Return the covariate's spatial trend and the response's spatial effect, as two rows.

    They are 0.5 z and −z − z', as in the paper's simulation, but the fields z and z' are waves of
    variance 1.
    """
    z, z_prime = (np.prod(np.sqrt(2) * np.sin(w * np.pi * sites), axis=1) for w in (2, 3))
    return np.array([0.5 * z, -z - z_prime])


def sites_of(n: int, d: int) -> FloatArray:
    """Return n Halton points in d dimensions, which fill the unit cube evenly at every n."""
    return qmc.Halton(d, scramble=False).random(n)


@dataclass(frozen=True)
class Spline:
    """The full thin plate spline of order 2, as in the paper's section 2.1.

    A regression spline will not do: what its truncation leaves out biases spatial+ as much as
    the smoothing does.
    """

    basis: FloatArray  # (n, n), orthonormal
    roughness: FloatArray  # the eigenvalues of the paper's nΓ

    @classmethod
    def on(cls, sites: FloatArray) -> "Spline":
        """Return the spline on the sites, in the basis that makes its smoother diagonal."""
        n, d = sites.shape
        kernel = ThinPlateKernel(ORDER, d)
        planes = np.linalg.qr(np.column_stack([np.ones(n), sites]))[0]
        E = kernel.constant * kernel(squared_distances(sites, sites))
        E -= planes @ (planes.T @ E)
        E -= (E @ planes) @ planes.T
        # Γ is this matrix's pseudo-inverse. The shift puts the planes first, apart from the rest.
        values, basis = np.linalg.eigh(E - np.trace(E) * planes @ planes.T)
        roughness = n / np.maximum(values, np.finfo(float).eps * values[-1])
        roughness[: d + 1] = 0
        return cls(basis, roughness)

    def kept(self, sp: float) -> FloatArray:
        """Return the smoother's diagonal at λ = `sp`: the share of each component that is kept."""
        return 1 / (1 + sp * self.roughness)

    def best_sp(self, components: FloatArray, sigma: float) -> float:
        """Return the λ that smooths a signal with the least mean squared error.

        `components` is the signal in the spline's basis, and `sigma` is the noise's standard
        deviation.
        """

        def error(log_sp: float) -> float:
            kept = self.kept(np.exp(log_sp))
            return np.sum(((1 - kept) * components) ** 2 + (sigma * kept) ** 2)

        return float(np.exp(optimize.minimize_scalar(error, bounds=(-25, 0)).x))


def moments(
    x: FloatArray, f: FloatArray, kept: FloatArray, kept_x: FloatArray | float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the bias of β̂, its standard deviation, and the expected squared error of f̂.

    Each result has one value for each row of x. All the arguments are in the spline's basis: `kept`
    is the diagonal of S, and `kept_x` is the diagonal of Sx, or 0 for the spatial model.
    """
    r = (1 - kept_x) * x
    a = (1 - kept) * r / np.sum((1 - kept) * r**2, axis=1, keepdims=True)
    v, mean = kept * r + x - r, BETA * x + f
    expected, length = np.sum(a * mean, axis=1), np.linalg.norm(a, axis=1)
    squared_bias = np.sum((kept * mean - expected[:, np.newaxis] * v - f) ** 2, axis=1)
    variance = kept @ kept - 2 * np.sum(v * kept * a, axis=1) + length**2 * np.sum(v**2, axis=1)
    return expected - BETA, SIGMA * length, squared_bias + SIGMA**2 * variance


def exact_study(sizes: tuple[int, ...] = SIZES) -> xarray.Dataset:
    """Return the exact bias, variance and mean squared error, by dimension, n and model.

    λ and λx start from their best values at the first n, and then change with n at the theorems'
    rates.
    """
    with one_blas_thread():
        by_dimension = [_in_dimension(d, sizes) for d in (1, 2)]
    study = xarray.concat(by_dimension, "d").assign_coords(d=[1, 2])
    return study.assign_attrs(format="spplus theorems", format_version=1, draws=_DRAWS)


def _in_dimension(d: int, sizes: tuple[int, ...]) -> xarray.Dataset:
    """Return the results of `exact_study` in d dimensions, by n and model."""
    rng, rows = np.random.default_rng(d), []
    for n in sizes:
        sites = sites_of(n, d)
        spline = Spline.on(sites)
        trend, f = trend_and_effect(sites) @ spline.basis
        if n == sizes[0]:
            first_sp = spline.best_sp(f, SIGMA), spline.best_sp(trend, SIGMA_X)
        rate = (n / sizes[0]) ** (-2 * ORDER / (2 * ORDER + d))
        logarithm = (np.log(n) / np.log(sizes[0])) ** (4 * ORDER / d)
        kept_x = {
            "spatial": 0.0,
            "spatial_plus": spline.kept(first_sp[1] * rate * logarithm),
            "spatial_plus_no_log": spline.kept(first_sp[1] * rate),
        }
        # Each draw of the noise comes with its negative, which cancels most Monte Carlo error.
        noise = SIGMA_X * rng.standard_normal((_DRAWS // 2, n))
        x, kept = trend + np.vstack([noise, -noise]), spline.kept(first_sp[0] * rate)
        rows.append([moments(x, f, kept, diagonal) for diagonal in kept_x.values()])
    coordinates = {"n": list(sizes), "model": list(kept_x)}
    bias, sd, error = (
        xarray.DataArray(values, coordinates, ("n", "model", "draw"))
        for values in np.moveaxis(rows, 2, 0)
    )
    n = bias["n"]
    quantities = {
        "bias_over_sd": bias / sd,
        "variance_over_limit": n * sd**2 * SIGMA_X**2 / SIGMA**2,
        "amse": error / n,
    }
    return xarray.Dataset(quantities).mean("draw")


def load() -> xarray.Dataset:
    return xarray.load_dataset(PATH, engine="scipy")
