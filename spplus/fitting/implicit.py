"""The summaries of a penalised fit, with exact derivatives in the free parameters (Wood 2011).

The coefficients solve X'q′(η) + Sb = 0, where q is half the deviance. Differentiating that
equation gives their derivatives, and the chain rule gives the rest. Subscripts j and k are
derivatives in the j-th and k-th parameter: S_j is the j-th penalty times its sp.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from spplus.arrays import FloatArray
from spplus.earlier_pickles import Upgradable
from spplus.families import Family
from spplus.families.jets import Jet
from spplus.fitting.likelihood import Likelihood
from spplus.fitting.penalties import Penalty
from spplus.fitting.pirls import Cholesky, Mode
from spplus.fitting.tall import TallMatrix
from spplus.fitting.taylor import Number, Taylor
from spplus.fitting.working import WorkingBasis

_NO_PENALTY = Penalty(slice(0, 0), np.zeros(0))


def _trace(left: FloatArray, right: FloatArray) -> float:
    """tr(AB)."""
    return float(np.einsum("ij,ji->", left, right))


@dataclass(frozen=True, eq=False)
class ImplicitFit(Upgradable):
    X: TallMatrix
    likelihood: Likelihood
    basis: WorkingBasis
    penalties: dict[int, Penalty]  # each times its sp
    S: FloatArray  # their sum
    free: Sequence[int]  # the penalties whose sp is estimated
    n_extra: int  # the family's parameters that are estimated, which follow them
    mode: Mode

    @property
    def family(self) -> Family:
        return self.likelihood.family

    # The summaries

    def deviance(self, derivatives: bool) -> Number:
        if not derivatives:
            return self.mode.deviance
        b_j, slope = self.coefficient_slopes, -2 * self.S @ self.mode.coefficients
        curvature = 2 * b_j.T @ self.mode.gram @ b_j
        hessian = curvature + self._symmetric(lambda j, k: slope @ self._b_jk[j, k])
        return Taylor(self.mode.deviance, slope @ b_j, hessian)

    def penalised_deviance(self, derivatives: bool) -> Number:
        if not derivatives:
            return self.mode.penalised_deviance
        b = self.mode.coefficients
        gradient = np.array([S_j.after(b) @ b for S_j in self._S_j])
        direct, extra = np.diag(gradient), slice(len(self.free), None)
        if self.n_extra:
            mu = self.family.link.mean(self.mode.eta)
            halves = self.family.half_deviance_in_parameters(self.likelihood.data, mu)
            gradient[extra], direct[extra, extra] = 2 * halves[0], 2 * halves[1]
        hessian = direct + 2 * self._forces.T @ self.coefficient_slopes
        return Taylor(self.mode.penalised_deviance, gradient, hessian)

    def edf(self, derivatives: bool) -> Number:
        """tr(P X'WX) = p − tr(PS), where P = (X'WX + S)⁻¹ with Fisher's weights."""
        if not self.penalties and not derivatives:
            return float(len(self.S))
        P = self.fisher_inverse
        value = len(P) - float(np.vdot(P, self.S))
        if not derivatives:
            return value
        PS = sum((penalty.after(P) for penalty in self.penalties.values()), np.zeros_like(P))
        PS_j = [S_j.after(P) for S_j in self._S_j]
        PA_j = PS_j
        weight_curvature: FloatArray | float = 0.0
        if self._weights_vary:
            w_j, w_jk = self._weight_derivatives(self.likelihood.fisher_jet(self.mode.eta, 2))
            PA_j = [P @ self.X.gram(w) + term for w, term in zip(w_j, PS_j, strict=True)]
            forms = self.X.quadratic_forms(PS @ P)
            weight_curvature = self._symmetric(lambda j, k: forms @ w_jk(j, k))
        PA_jPS = [term @ PS for term in PA_j]
        gradient = np.array([np.trace(PA_jPS[j]) - np.trace(PS_j[j]) for j in range(self._size)])
        hessian = weight_curvature + self._symmetric(
            lambda j, k: (
                _trace(PA_j[j], PS_j[k])
                + _trace(PA_j[k], PS_j[j])
                - 2 * _trace(PA_j[j], PA_jPS[k])
                + (j == k) * (_trace(PS_j[j], PS) - np.trace(PS_j[j]))
            )
        )
        return Taylor(value, gradient, hessian)

    def log_det_ratio(self, restricted: bool, derivatives: bool) -> Number:
        first = self.basis.n_unpenalised
        if restricted:
            hessian, constant = self.mode.hessian, self.basis.log_det
        else:
            hessian, constant = Cholesky.of((self.mode.gram + self.S)[first:, first:]), 0.0
        if not derivatives:
            return hessian.log_det() + constant - self._penalty_log_det(False)
        P = self._newton_inverse if restricted else np.pad(hessian.inverse(), (first, 0))
        PH_j = [S_j.after(P) for S_j in self._S_j]
        direct = np.diag([np.trace(term) for term in PH_j])
        if self._weights_vary:
            w_j, w_jk = self._weight_derivatives(self._q[1:])
            PH_j = [P @ self.X.gram(w) + term for w, term in zip(w_j, PH_j, strict=True)]
            leverages = self.X.quadratic_forms(P)
            direct = direct + self._symmetric(lambda j, k: leverages @ w_jk(j, k))
        log_det = self._log_det_taylor(hessian.log_det() + constant, PH_j, direct)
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
        """log|S|₊, smooth by smooth."""
        value, inverse = 0.0, np.zeros_like(self.S)
        for penalty in {p.columns.start: p for p in self.penalties.values()}.values():
            block = (penalty.columns, penalty.columns)
            if penalty.matrix.ndim == 1:
                value += float(np.log(penalty.matrix).sum())
                np.fill_diagonal(inverse[block], 1 / penalty.matrix)
            else:
                factor = Cholesky.of(self.S[block])
                value += factor.log_det()
                inverse[block] = factor.inverse() if derivatives else 0
        if not derivatives:
            return value
        ratios = [S_j.after(inverse) for S_j in self._S_j]
        return self._log_det_taylor(value, ratios, np.diag([np.trace(r) for r in ratios]))

    def _log_det_taylor(self, value: float, ratios: list[FloatArray], direct: FloatArray) -> Taylor:
        """log|A|, given each A⁻¹A_j and each tr(A⁻¹A_jk)."""
        hessian = direct - self._symmetric(lambda j, k: _trace(ratios[j], ratios[k]))
        return Taylor(value, np.array([np.trace(ratio) for ratio in ratios]), hessian)

    # The derivatives of the coefficients and the weights

    @cached_property
    def _S_j(self) -> list[Penalty]:
        return [self.penalties[j] for j in self.free] + [_NO_PENALTY] * self.n_extra

    @property
    def _size(self) -> int:
        return len(self._S_j)

    @property
    def _weights_vary(self) -> bool:
        return not self.family.is_least_squares

    @cached_property
    def _q(self) -> Jet:
        """The first four derivatives of q in η."""
        return self.likelihood.gradient_jet(self.mode.eta, 3)

    @cached_property
    def _q_extra(self) -> tuple[list[Jet], list[list[Jet]]]:
        return self.likelihood.parameter_jets(self.mode.eta) if self.n_extra else ([], [])

    @cached_property
    def _forces(self) -> FloatArray:
        """How each parameter moves X'q′ + Sb while b is held still: (p, size)."""
        forces = np.zeros((len(self.S), self._size))
        for j, S_j in enumerate(self._S_j):
            forces[:, j] = S_j.after(self.mode.coefficients)
        for j, once in enumerate(self._q_extra[0], start=len(self.free)):
            forces[:, j] = self.X.transposed_times(once[0])
        return forces

    @cached_property
    def coefficient_slopes(self) -> FloatArray:
        """b_j: (p, size)."""
        return -self.mode.hessian.solve(self._forces)

    @cached_property
    def _eta_j(self) -> FloatArray:
        return self.X.times(self.coefficient_slopes).T

    @cached_property
    def _b_jk(self) -> dict[tuple[int, int], FloatArray]:
        b, b_j, second = self.mode.coefficients, self.coefficient_slopes.T, {}
        for j, k in combinations_with_replacement(range(self._size), 2):
            force = self._S_j[j].after(b_j[k] + (j == k) * b) + self._S_j[k].after(b_j[j])
            if self._weights_vary:
                change = self._q[2] * self._eta_j[j] * self._eta_j[k] + self._extra_terms(j, k, 0)
                force = force + self.X.transposed_times(change)
            second[j, k] = -self.mode.hessian.solve(force)
        return second

    def _extra_terms(self, j: int, k: int, order: int) -> FloatArray | float:
        """What the family's parameters add directly to the jk-th derivative of `_q[order]`."""
        (once, twice), a, b = self._q_extra, j - len(self.free), k - len(self.free)
        if b < 0:  # and so is a, since j ≤ k
            return 0.0
        cross = once[b][order + 1] * self._eta_j[j]
        return cross if a < 0 else cross + once[a][order + 1] * self._eta_j[k] + twice[a][b][order]

    def _weight_derivatives(
        self, weights: Jet
    ) -> tuple[list[FloatArray], Callable[[int, int], FloatArray]]:
        """w_j, and w_jk as a function, from the weights' jet in η."""
        w_j = [weights[1] * eta_j for eta_j in self._eta_j]
        for j, once in enumerate(self._q_extra[0], start=len(self.free)):
            w_j[j] = w_j[j] + once[1]

        def w_jk(j: int, k: int) -> FloatArray:
            through_eta = weights[1] * self.X.times(self._b_jk[j, k])
            curvature = weights[2] * self._eta_j[j] * self._eta_j[k]
            return through_eta + curvature + self._extra_terms(j, k, 1)

        return w_j, w_jk

    def _symmetric(self, entry: Callable[[int, int], float | FloatArray]) -> FloatArray:
        matrix = np.zeros((self._size, self._size))
        for j, k in combinations_with_replacement(range(self._size), 2):
            matrix[j, k] = matrix[k, j] = entry(j, k)
        return matrix
