"""The summaries of a penalised fit, with exact derivatives in the free parameters (Wood 2011).

The coefficients solve X'q′(η) + Sb = 0, where q is half the deviance. Differentiating that
equation gives their derivatives, and the chain rule gives the rest. Subscripts j and k are
derivatives in the j-th and k-th parameter: S_j is the j-th penalty times its sp.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spplus.families import Family
from spplus.families.jets import Jet, Seconds, summed
from spplus.fitting.likelihood import Likelihood
from spplus.fitting.penalties import Penalty
from spplus.fitting.pirls import Cholesky, Mode
from spplus.fitting.taylor import Number, Taylor
from spplus.fitting.traces import Products, traces_of_pairs
from spplus.fitting.working import WorkingBasis
from spplus.matrices.arrays import FloatArray
from spplus.matrices.tall import TallMatrix

_NO_PENALTY = Penalty(slice(0, 0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class ForSlopes:
    """A cheaper copy of the model matrix, for the derivatives of X'WX in the parameters.

    Those are a small part of the criterion's derivatives, so single precision is enough.
    """

    exact: TallMatrix
    gram: FloatArray  # X'WX, for which any weights will do

    @cached_property
    def X(self) -> TallMatrix:
        return self.exact.to_seven_digits(self.gram)

    def forget(self) -> None:
        """Free the memory of the single-precision copy."""
        vars(self).pop("X", None)


@dataclass(frozen=True, eq=False)
class ImplicitFit:
    """A penalised fit at given sp, which gives the criteria its summaries and their derivatives."""

    X: TallMatrix
    likelihood: Likelihood
    basis: WorkingBasis
    penalties: dict[int, Penalty]  # each times its sp
    S: FloatArray  # their sum
    free: Sequence[int]  # the penalties whose sp is estimated
    n_extra: int  # the number of the family's estimated parameters, which follow the free sp
    mode: Mode
    for_slopes: ForSlopes | None = None

    @property
    def family(self) -> Family:
        return self.likelihood.family

    def forget_rows(self) -> None:
        """Free the cached arrays, with a value for each row, that the derivatives needed."""
        for name in ("_q", "_q_extra", "_eta_j"):
            vars(self).pop(name, None)

    # The summaries

    def deviance(self, derivatives: bool) -> Number:
        if not derivatives:
            return self.mode.deviance
        b_j, slope = self.coefficient_slopes, -2 * self.S @ self.mode.coefficients
        hessian = 2 * b_j.T @ self.mode.gram @ b_j + self._along_b_jk(slope)
        return Taylor(self.mode.deviance, slope @ b_j, hessian)

    def penalised_deviance(self, derivatives: bool) -> Number:
        if not derivatives:
            return self.mode.penalised_deviance
        b = self.mode.coefficients
        gradient = b @ self._each_S_j(b)
        direct, extra = np.diag(gradient), slice(len(self.free), None)
        if self.n_extra:
            mu = self.family.link.mean(self.mode.eta)
            halves = self.family.half_deviance_in_parameters(self.likelihood.data, mu)
            gradient[extra], direct[extra, extra] = 2 * halves[0], 2 * halves[1]
        hessian = direct + 2 * self._forces.T @ self.coefficient_slopes
        return Taylor(self.mode.penalised_deviance, gradient, hessian)

    def edf(self, derivatives: bool) -> Number:
        """Return the total edf, tr(P X'WX) = p − tr(PS), for P = (X'WX + S)⁻¹ and Fisher's W."""
        if not self.penalties and not derivatives:
            return float(len(self.S))
        P = self.fisher_inverse
        value = len(P) - float(np.vdot(P, self.S))
        if not derivatives:
            return value
        PSP = P @ self.S @ P
        S_jP, S_jPSP = Products.of(self._S_j, P), Products.of(self._S_j, PSP)
        A_jP, A_jPSP, hessian = S_jP, S_jPSP, np.diag(S_jPSP.traces - S_jP.traces)
        if self._weights_vary:
            weights = self.likelihood.fisher_jet(self.mode.eta, 2)
            A_j = self._information_slopes(weights)
            A_jP, A_jPSP = Products.of(A_j, P), Products.of(A_j, PSP)
            hessian += self._along_w_jk(self._X_for_slopes.quadratic_forms(PSP), weights)
        half = traces_of_pairs(A_jP, S_jP) - traces_of_pairs(A_jP, A_jPSP)
        return Taylor(value, A_jPSP.traces - S_jP.traces, hessian + half + half.T)

    def log_det_ratio(self, restricted: bool, derivatives: bool) -> Number:
        first = self.basis.n_unpenalised
        if restricted:
            hessian, constant = self.mode.hessian, self.basis.log_det
        else:
            hessian, constant = Cholesky.of((self.mode.gram + self.S)[first:, first:]), 0.0
        if not derivatives:
            return hessian.log_det() + constant - self._penalty_log_det(False)
        P = self._newton_inverse if restricted else np.pad(hessian.inverse(), (first, 0))
        H_jP = Products.of(self._S_j, P)
        direct = np.diag(H_jP.traces)
        if self._weights_vary:
            slopes, through_weights = self._hessian_derivatives(P)
            H_jP, direct = Products.of(slopes, P), direct + through_weights
        log_det = _log_det_taylor(hessian.log_det() + constant, H_jP, direct)
        return log_det - self._penalty_log_det(True)

    def scale_estimate(self, n: int) -> float:
        edf = self.edf(False)
        assert not isinstance(edf, Taylor)
        return self.likelihood.scale_estimate(self.mode.eta, max(n - edf, 1e-300))

    # The information matrices

    @cached_property
    def fisher_gram(self) -> FloatArray:
        if self.likelihood.is_canonical:
            return self.mode.gram
        return self.X.gram(self.likelihood.fisher_weights(self.mode.eta))

    @cached_property
    def fisher_factor(self) -> Cholesky:
        if self.likelihood.is_canonical:
            return self.mode.hessian
        return Cholesky.of(self.fisher_gram + self.S)

    @cached_property
    def fisher_inverse(self) -> FloatArray:
        if self.likelihood.is_canonical:
            return self._newton_inverse
        return self.fisher_factor.inverse()

    @cached_property
    def _newton_inverse(self) -> FloatArray:
        return self.mode.hessian.inverse()

    def _penalty_log_det(self, derivatives: bool) -> Number:
        """Return log|S|₊, the log determinant of the total penalty, summed smooth by smooth."""
        if derivatives and all(penalty.matrix.ndim == 1 for penalty in self.penalties.values()):
            # This closed form spares the p × p products of the general one below.
            total = self.S.diagonal()
            shares = self._each_S_j(np.ones(len(total))).T / np.where(total > 0, total, 1)
            hessian = np.diag(slopes := shares.sum(axis=1)) - shares @ shares.T
            return Taylor(float(np.log(total[total > 0]).sum()), slopes, hessian)
        value, inverse = 0.0, np.zeros_like(self.S)
        for penalty in {p.columns.start: p for p in self.penalties.values()}.values():
            block = (penalty.columns, penalty.columns)
            if penalty.matrix.ndim == 1:
                value += float(np.log(diagonal := self.S[block].diagonal()).sum())
                np.fill_diagonal(inverse[block], 1 / diagonal)
            else:
                factor = Cholesky.of(self.S[block])
                value += factor.log_det()
                inverse[block] = factor.inverse() if derivatives else 0
        if not derivatives:
            return value
        ratios = Products.of(self._S_j, inverse)
        return _log_det_taylor(value, ratios, np.diag(ratios.traces))

    # The derivatives of the coefficients and the weights

    @cached_property
    def _S_j(self) -> list[Penalty]:
        """The derivative of S in each parameter, which is zero for a parameter of the family."""
        return [self.penalties[j] for j in self.free] + [_NO_PENALTY] * self.n_extra

    def _each_S_j(self, vector: FloatArray) -> FloatArray:
        """Return S_j times the vector, in a column for each parameter j."""
        products = np.zeros((len(vector), len(self._S_j)))
        for j, S_j in enumerate(self._S_j):
            products[S_j.columns, j] = S_j.block_times(vector)
        return products

    @property
    def _X_for_slopes(self) -> TallMatrix:
        return self.for_slopes.X if self.for_slopes else self.X

    @property
    def _weights_vary(self) -> bool:
        return not self.family.is_least_squares

    @cached_property
    def _q(self) -> Jet:
        """The first four derivatives in η of q, which is half the deviance."""
        return self.likelihood.gradient_jet(self.mode.eta, 3)

    @cached_property
    def _q_extra(self) -> tuple[list[Jet], Seconds]:
        """The first and the second derivatives of `_q` in the family's parameters."""
        return self.likelihood.parameter_jets(self.mode.eta) if self.n_extra else ([], summed([]))

    @cached_property
    def _forces(self) -> FloatArray:
        """The derivative of X'q′ + Sb with b held fixed, in a column for each parameter."""
        forces = self._each_S_j(self.mode.coefficients)
        for j, once in enumerate(self._q_extra[0], start=len(self.free)):
            forces[:, j] = self.X.transposed_times(once[0])
        return forces

    @cached_property
    def coefficient_slopes(self) -> FloatArray:
        """The derivatives b_j of the working coefficients, in a column for each parameter."""
        return -self.mode.hessian.solve(self._forces)

    @cached_property
    def _eta_j(self) -> FloatArray:
        """The derivatives of η, in a row for each parameter."""
        return self.X.times(self.coefficient_slopes).T

    def _hessian_derivatives(self, P: FloatArray) -> tuple[list[Penalty], FloatArray]:
        """Return the derivative of X'WX + S in each parameter, and each tr(P X'W_jk X)."""
        forms, weights = self._X_for_slopes.quadratic_forms(P), self._q[1:]
        return self._information_slopes(weights), self._along_w_jk(forms, weights)

    def _third_derivatives_along(self, u: FloatArray) -> FloatArray:
        """Return the third derivative of q in the directions u, b_j and b_k, for each pair."""
        return self._without_b_jk(self.X.times(u), self._q[2], order=0)

    def _along_b_jk(self, vector: FloatArray) -> FloatArray:
        """Return the matrix of v'b_jk, for the vector v and the coefficients' second derivatives.

        A single solve with v takes the place of a solve for each pair of parameters.
        """
        u = -self.mode.hessian.solve(vector)
        S_ju = self._each_S_j(u).T
        half = S_ju @ self.coefficient_slopes + np.diag(S_ju @ self.mode.coefficients) / 2
        if not self._weights_vary:
            return half + half.T
        return half + half.T + self._third_derivatives_along(u)

    def _along_w_jk(self, values: FloatArray, weights: Jet) -> FloatArray:
        """Return the matrix of v'w_jk, for the values v and the weights' second derivatives.

        `weights` holds the weights and their derivatives in η.
        """
        through_b = self._along_b_jk(self.X.transposed_times(values * weights[1]))
        return through_b + self._without_b_jk(values, weights[2], order=1)

    def _without_b_jk(self, values: FloatArray, curvature: FloatArray, order: int) -> FloatArray:
        """Return the matrix of v'f_jk, for f = `_q[order]`, leaving out the terms that hold b_jk.

        v is `values`, and `curvature` is the second derivative of f in η.
        """
        weights = values * curvature
        pairs = np.array([self._eta_j @ (eta_k * weights) for eta_k in self._eta_j])
        (once, twice), first = self._q_extra, len(self.free)
        for a in range(self.n_extra):
            cross = self._eta_j @ (values * once[a][order + 1])
            pairs[first + a] += cross
            pairs[:, first + a] += cross
        if self.n_extra:
            pairs[first:, first:] += twice(values, order)
        return pairs

    def _information_slopes(self, weights: Jet) -> list[Penalty]:
        """Return X'W_jX + S_j, the derivative of X'WX + S, for each parameter j.

        `weights` holds the weights and their derivatives in η.
        """
        w_j = weights[1] * self._eta_j
        for j, once in enumerate(self._q_extra[0], start=len(self.free)):
            w_j[j] += once[1]
        slopes = self._X_for_slopes.grams(list(w_j))
        for S_j, slope in zip(self._S_j, slopes, strict=True):
            S_j.add_to(slope)
        return [Penalty(slice(0, len(slope)), slope) for slope in slopes]


def _log_det_taylor(value: float, ratios: Products, direct: FloatArray) -> Taylor:
    """Return log|A| with its gradient and Hessian.

    `value` is log|A|, `ratios` holds each A_j A⁻¹, and `direct` holds each tr(A⁻¹A_jk).
    """
    return Taylor(value, ratios.traces, direct - traces_of_pairs(ratios, ratios))
