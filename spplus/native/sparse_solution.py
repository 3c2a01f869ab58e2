"""The `Solution` of a regression with sparse smooths, which forms no dense matrix of their size."""

import math

import numpy as np

from spplus.fitting.sparse.posterior import SparsePosterior
from spplus.matrices.arrays import FloatArray
from spplus.matrices.tall import TallMatrix
from spplus.native.solution import NativeSolution, lazy
from spplus.results.smooth_tests import wald_test
from spplus.results.solution import SmoothTest


class SparseSolution(NativeSolution):
    is_all_but_singular = False

    @lazy
    def posterior(self) -> SparsePosterior:
        estimate, fit = self.estimate, self.estimate.fit
        gram, factor = fit.fisher
        sp_terms = {}
        if estimate.criterion.is_likelihood and fit.parameters.size and math.isfinite(self.score):
            sp_terms = {
                "free": tuple(self._penalties[j] for j in estimate.setup.free),
                "slopes": fit.coefficient_slopes,
                "hessian": estimate.best.taylor.hessian,
            }
        is_aliased = fit.basis.aliasing is not None
        posterior = SparsePosterior(
            fit.basis.transform, gram, fit.S, self.scale, is_aliased=is_aliased, **sp_terms
        )
        vars(posterior)["factor"] = factor  # saves the posterior from factorising again
        return posterior

    @lazy
    def edf(self) -> FloatArray:
        """Each coefficient's edf: 1, less an equal share of what its smooth's penalties remove."""
        setup, factor = self.estimate.fit.objective.setup, self.posterior.factor
        basis, J, edf = setup.dense.basis, setup.from_dense, np.ones(self.coefficients.size)
        if basis.aliasing is not None:
            edf -= J**2 @ (1 - np.einsum("ij,ji->i", basis.transform, basis.inverse))
        for (columns, _), S_j in zip(setup.penalties, self._penalties, strict=True):
            edf[columns] -= factor.trace(S_j) / edf[columns].size
        return edf

    @lazy
    def linear_predictor(self) -> FloatArray:
        return self.estimate.fit.mode.eta

    @lazy
    def log_likelihood_df(self) -> float:
        return self.total_edf + self.scale_estimated + self.estimate.fit.n_extra

    @lazy
    def _penalties(self) -> list[FloatArray]:
        """The penalties on the working coefficients, each multiplied by its sp."""
        return [sp * self.estimate.fit.basis.penalties[j] for j, sp in enumerate(self.estimate.sp)]

    @lazy
    def _smooth_tests(self) -> tuple[SmoothTest, ...]:
        """The test of each smooth, with NaN for a sparse smooth or a variance component.

        Those two kinds of test would need dense matrices.
        """
        tests, penalties = [], iter(self._penalties)
        for block, smooth in zip(self.smooths, self.columns.smooths, strict=True):
            smooth_penalties, span = [next(penalties) for _ in smooth.penalties], block.columns
            if smooth.has_many_levels or (smooth.penalties and smooth.null_space_dimension == 0):
                tests.append(self._row(span, math.nan, math.nan, math.nan))
                continue
            units = np.eye(self.coefficients.size, span.stop - span.start, -span.start)
            root = TallMatrix((self.columns.X @ units,)).root(self.working_weights)
            V = self.scale * self.posterior.solve(units)[span]
            rank = self.edf[span].sum() + sum(map(self._to_reference_edf, smooth_penalties))
            test = wald_test(root, self.coefficients[span], V, rank, self._df_of_tests)
            tests.append(self._row(span, *test))
        return tuple(tests)

    def _to_reference_edf(self, S_j: FloatArray) -> float:
        """Return what one penalty S_j adds to a smooth's edf to give its reference edf.

        That is tr(P X'WX P S_j), by which the penalty takes less from tr(2F − F²) than from tr(F).
        """
        reached = np.flatnonzero(S_j.diagonal())
        units = np.zeros((S_j.shape[0], reached.size))
        units[reached, range(reached.size)] = 1
        P = self.posterior.factor.solve(units)
        return float(np.vdot(P.T @ (self.posterior.gram @ P), (S_j @ units)[reached]))
