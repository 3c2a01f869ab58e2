"""Least squares with one penalty: diagonalise once, and each trial value of sp costs O(k).

Scale the penalty to the identity, and let the penalised columns Z have ZZ' = U diag(d) U'. Alone,
those columns would fit the share d / (d + λ) of each component of U'y, and leave the share
r = λ / (d + λ). The unpenalised columns A are then fitted by a small regression with the weights r.
So models that differ only in A, as the stages of spatial+ do, share one decomposition.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spplus.families import Family
from spplus.fitting.taylor import Number, Taylor
from spplus.fitting.working import WorkingBasis
from spplus.matrices.arrays import FloatArray

# Below this share of the largest, an eigenvalue of a cross product has too few digits.
_RESOLVED = 1e-8
_ROUNDING = 1e-13
_FEW_COLUMNS = 16  # if A has more columns, it is quicker to project them out of Z beforehand


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The eigendecomposition ZZ' = U diag(d) U' of the penalised columns Z."""

    Z: FloatArray
    d: FloatArray
    U: FloatArray

    @classmethod
    def of(cls, Z: FloatArray, rank: int) -> "Decomposition":
        values, vectors = linalg.eigh(Z @ Z.T, driver="evd", check_finite=False)
        d, U = values[::-1], vectors[:, ::-1].copy()
        if rank and d[rank - 1] < _RESOLVED * d[0]:
            U, singular_values, _ = linalg.svd(Z)
            d = singular_values**2
        return cls(Z, np.pad(d[:rank], (0, len(Z) - rank)), U)

    def serves(self, Z: FloatArray, A: FloatArray) -> bool:
        """Return True if this decomposition can be reused for the penalised columns Z.

        Z may differ from `self.Z` by multiples of the unpenalised columns A, which change no fit.
        """
        if Z.shape != self.Z.shape:
            return False
        gaps = _beyond(A, Z - self.Z)
        return bool(np.all(_squares(gaps) <= _ROUNDING**2 * _squares(Z)))


class Spectrum:
    """A least squares model with a single penalty, in the axes that make the penalty diagonal.

    `known` holds the decompositions of earlier fits, for reuse. A new decomposition is added to it.
    """

    def __init__(self, basis: WorkingBasis, known: list[Decomposition]) -> None:
        (penalty,), q = basis.penalties.values(), basis.n_unpenalised
        A, triangle = np.linalg.qr(basis.root[:, :q])
        self.n_unpenalised = q
        self.log_det = basis.log_det + 2 * float(np.log(np.abs(np.diag(triangle))).sum())
        self._Z = Z = basis.root[:, penalty.columns] / np.sqrt(penalty.matrix)
        self._projected_out, A = (A, A[:, :0]) if q > _FEW_COLUMNS else (A[:, :0], A)
        if q > _FEW_COLUMNS:
            decomposition = Decomposition.of(
                _beyond(self._projected_out, Z), min(len(Z) - q, Z.shape[1])
            )
        elif reusable := next((earlier for earlier in known if earlier.serves(Z, A)), None):
            decomposition = reusable
        else:
            known.append(decomposition := Decomposition.of(Z, min(Z.shape)))
        self.d, self._U, self.A = decomposition.d, decomposition.U, decomposition.U.T @ A

    @cached_property
    def own_d(self) -> FloatArray:
        """The eigenvalues of Z'Z, with no unpenalised columns projected out of Z.

        ML needs them, since it does not integrate the unpenalised coefficients out.
        """
        return linalg.svdvals(self._Z) ** 2

    def components(self, y: FloatArray) -> FloatArray:
        """Return U'y, the response on the eigenvectors, less its fit by the unpenalised columns."""
        return _beyond(self.A, _beyond(self._projected_out, y) @ self._U)


class SpectralFit:
    """The summaries of a least squares fit with a single penalty, at the smoothing parameter λ.

    The derivatives are in log λ, in which the share r = λ / (d + λ) has the derivative r(1 − r).
    """

    def __init__(self, family: Family, spectrum: Spectrum, y: FloatArray, sp: float) -> None:
        self.family, self._spectrum, self._y, self._sp = family, spectrum, y, sp
        self._removed, self._kept = sp / (spectrum.d + sp), spectrum.d / (spectrum.d + sp)
        self._root = np.sqrt(self._removed)
        self._Q, self._R = np.linalg.qr(self._root[:, np.newaxis] * spectrum.A)
        self._weighted_error = _beyond(self._Q, self._root * y)

    def deviance(self, derivatives: bool) -> Number:
        residual = self._root * self._weighted_error
        value = float(residual @ residual)
        if not derivatives:
            return value
        change = self._root * _beyond(self._Q, self._kept * self._weighted_error)
        slope = 2 * float(residual @ change)
        return _curve(value, slope, 6 * float(change @ change) - slope)

    def penalised_deviance(self, derivatives: bool) -> Number:
        value = float(self._weighted_error @ self._weighted_error)
        if not derivatives:
            return value
        slope, deviance = float(self._kept @ self._weighted_error**2), self.deviance(True)
        assert isinstance(deviance, Taylor)
        return _curve(value, slope, slope - deviance.gradient[0])

    def edf(self, derivatives: bool) -> Number:
        """Return the total edf.

        The penalised part's edf is minus the slope of the restricted log determinant in log λ.
        """
        first, second, third = self._log_det_slopes
        value = self._spectrum.n_unpenalised - first
        return _curve(value, -second, -third) if derivatives else value

    def log_det_ratio(self, restricted: bool, derivatives: bool) -> Number:
        d = self._spectrum.d if restricted else self._spectrum.own_d
        value = float(np.log1p(d / self._sp).sum())
        if restricted:
            value += self._spectrum.log_det + 2 * float(np.log(np.abs(np.diag(self._R))).sum())
            return _curve(value, *self._log_det_slopes[:2]) if derivatives else value
        kept, removed = d / (d + self._sp), self._sp / (d + self._sp)
        return _curve(value, -kept.sum(), float(kept @ removed)) if derivatives else value

    @cached_property
    def _log_det_slopes(self) -> tuple[float, float, float]:
        """The first three derivatives in log λ of log|A' diag(r) A| − Σ log r."""
        r, kept = self._removed, self._kept
        ratios = (kept, kept * (kept - r), kept * (1 - 6 * r * kept))  # r′/r, r″/r and so on
        N1, N2, N3 = (self._Q.T * ratio @ self._Q for ratio in ratios)
        return (
            float(np.trace(N1) - kept.sum()),
            float(np.trace(N2 - N1 @ N1) + r @ kept),
            float(np.trace(N3 - 3 * N1 @ N2 + 2 * N1 @ N1 @ N1) + r @ ratios[1]),
        )

    def profile(self, factors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the deviance and the edf at each of these multiples of λ.

        All are computed at once, less exactly than by separate fits.
        """
        A, y, q = self._spectrum.A, self._y, self._spectrum.A.shape[1]
        r = 1 / (1 + np.outer(1 / (self._sp * factors), self._spectrum.d))
        products = (A[:, :, np.newaxis] * A[:, np.newaxis]).reshape(len(A), q * q)
        once, twice = ((w @ products).reshape(len(r), q, q) for w in (r, r * r))
        ridge = _ROUNDING * np.einsum("sii->s", once)[:, np.newaxis, np.newaxis] * np.eye(q)
        inverses = np.linalg.inv(once + ridge)
        residuals = r * (y - np.einsum("sij,sj->si", inverses, r * y @ A) @ A.T)
        shared = q - np.einsum("sij,sij->s", inverses, twice)
        return _squares(residuals.T), self._spectrum.n_unpenalised + np.sum(1 - r, axis=1) - shared

    def scale_estimate(self, n: int) -> float:
        deviance, edf = self.deviance(False), self.edf(False)
        assert isinstance(deviance, float)
        assert isinstance(edf, float)
        return deviance / max(n - edf, np.finfo(float).tiny)


def _beyond(orthonormal: FloatArray, values: FloatArray) -> FloatArray:
    """Return the values less their projection on the orthonormal columns."""
    return values - orthonormal @ (orthonormal.T @ values)


def _squares(columns: FloatArray) -> FloatArray:
    """Return the sum of squares of each column."""
    return np.einsum("ij,ij->j", columns, columns)


def _curve(value: float, slope: float, curvature: float) -> Taylor:
    """Return a `Taylor` in a single parameter."""
    return Taylor(value, np.array([slope]), np.array([[curvature]]))
