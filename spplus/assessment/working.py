"""The working model: the weighted linear regression of a fit's last iteration.

With Z = W^½ X and A = (Z'Z + S)⁻¹, the working response z has residuals e = Mz, for M = I − ZAZ'.
That makes every check cheap. Vectors here are scaled by W^½, so that under the model their noise
has constant variance. A vector that is called raw is not scaled.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import pandas as pd

from spplus.assessment.targets import targets_of, terms_of, variables_of
from spplus.fitting.posterior import Posterior
from spplus.matrices.arrays import BoolArray, FloatArray, IntArray
from spplus.request.location import unsettled
from spplus.results import robust
from spplus.results.calibration import Calibrated, Errors
from spplus.results.chi_squared_sums import upper_tail
from spplus.results.fit import Fit, internals
from spplus.results.intervals import CovType, Intervals
from spplus.results.places import Places
from spplus.results.solution import Solution

BY_BLOCKS = Intervals(cov_type="spatial")
_NEGLIGIBLE = 1e-8  # as a share of a column's sum of squares


def shift_without(posterior: Posterior, b: FloatArray, J: Sequence[int]) -> FloatArray:
    """Return how far the coefficients b move if those at J are held at zero: −A_·J A_JJ⁻¹ b_J."""
    units, J = np.zeros((len(b), len(J))), list(J)
    units[J, range(len(J))] = 1
    A_J = posterior.solve(units)
    sizes = np.sqrt(np.maximum(A_J[J].diagonal(), np.finfo(float).tiny))
    return -A_J / sizes @ np.linalg.lstsq(A_J[J] / np.outer(sizes, sizes), b[J] / sizes, 1e-12)[0]


class WorkingModel:
    """A fit as a weighted linear regression, with the kind of intervals that was asked for.

    Its tests always cluster by blocks of the map, whatever the intervals. A method's `name` is that
    of a target, which is a treated coefficient or curve: see `Target`.
    """

    def __init__(self, fit: Fit, asked: Intervals = BY_BLOCKS) -> None:
        inner = internals(fit)
        inner.refuse_correlation("The check", "Use assess().")
        self.fit, self.request, self.solution = fit, inner.request, inner.solution
        design, solution = self.request.design, self.solution
        self.targets = targets_of(self.request)
        self._contrasts = {name: target.contrast(fit) for name, target in self.targets.items()}
        self.root, self.scale = np.sqrt(solution.working_weights), solution.scale
        self._X = robust.training_matrix(solution, design.predictors)
        self.leverage = solution.working_weights * solution.posterior.quadratic_forms(self._X)
        eta, family = solution.linear_predictor, inner.family
        self.e = inner.scores() * (np.sign(family.link.slope(eta)) if family.is_exponential else 1)
        self.z = self.root * (eta - design.predictors.offset - design.extra_offset) + self.e
        self.copies = inner.copies
        self.left_out = robust.left_out(self.leverage, self.e, self.scale, self.copies)
        self.asked, self.places = asked, Places.of(self.request)
        if not self.places.names and self.places.spec:  # the smooth uses none of `coords`
            raise unsettled(self.places.spec)
        groups = inner.source.values_of(asked.groups)
        # Other fits to these rows share these intervals, and their model-based covariances may be
        # wrong, so the intervals are at least robust.
        cov_type: CovType = asked.cov_type if asked.is_clustered else "robust"
        self.intervals = Intervals(asked.level, cov_type, groups)
        self.groups = None if np.ndim(groups) == 0 else inner.group_codes(groups)
        # The variance that the smooths' prior has, which in a survey is that of the design.
        self.prior_scale, survey = self.scale, inner.meaning.survey
        if survey:
            self.prior_scale *= self.intervals.covariance(inner).inflation
        if survey and survey.has_clusters and self.groups is None:
            self.groups = survey.cluster
        self.clusters, self.df = self.intervals.clusters(inner), self.intervals.df(inner)
        self.critical = self.intervals.critical_value(inner)
        if survey and survey.has_clusters and self.clusters is None:
            self.clusters = survey.cluster
        blocks = replace(self.intervals, cov_type="spatial").clusters(inner)
        assert blocks is not None
        self.blocks = blocks
        self.errors = Errors(self.request, self.places, self.request.error_sd)

    def raw(self, weighted: FloatArray) -> FloatArray:
        """Return a vector or columns without their factor W^½. A row with no weight gets 0."""
        return np.divide(weighted.T, self.root, out=0 * weighted.T, where=self.root > 0).T

    def covariate(self, name: str) -> FloatArray:
        """Return a target's raw column, or for a curve the values of the curve's variable."""
        design, target = self.request.design, self.targets[name]
        if target.variable is None or target.smooth is not None:
            return design.column(target.stages[0])
        return design.predictors.table[target.variable].to_numpy()

    def is_number(self, name: str) -> bool:
        """Return True if the target is a whole term of one numeric variable, and not a curve."""
        is_curve = self.targets[name].variable is not None
        return len(self.request.design.formula.terms.get(name, ())) == 1 and not is_curve

    @property
    def has_repeats(self) -> bool:
        """True if more than a few rows share a site with another row."""
        return bool(self.places.site.max() + 1 <= 0.9 * len(self.z))

    def stages(self, name: str) -> list[Solution]:
        """Return the target's first stages, which are its regressions on location."""
        return [self.solution.covariate_solutions[column] for column in self.targets[name].stages]

    def residual(self, name: str) -> FloatArray:
        """Return the raw first-stage residuals of a covariate, or of a spline's fitted curve."""
        return self._combined(name, [stage.residuals("response") for stage in self.stages(name)])

    def _combined(self, name: str, columns: list[FloatArray]) -> FloatArray:
        """Return the only column, or a spline's columns combined by their fitted coefficients."""
        if len(columns) == 1:
            return columns[0]
        return np.column_stack(columns) @ self.fit.params[[*self.targets[name].stages]].to_numpy()

    def estimate(self, name: str) -> float:
        """Return the estimate of the target's effect."""
        return float(self._contrasts[name] @ self.solution.coefficients)

    def reliability(self, name: str) -> float:
        """Return the share of a covariate's remaining variation that is not its declared error."""
        if name not in self.errors.names:
            return 1.0
        correction, j = cast(Calibrated, self.solution).correction, self.errors.names.index(name)
        return float(1 - correction.A_J[correction.J[j], j] * correction.D[j])

    def error_squares(self, name: str) -> tuple[float, int]:
        """Return the mean weighted square of a covariate's declared errors, and their number."""
        if name not in self.errors.names:
            return 0.0, len(self.root)
        j = self.errors.names.index(name)
        count = len(np.unique(self.errors.measurements[j][self.root > 0]))
        return float(self.errors.variances[j] * self.root @ self.root / count), count

    def model_variance(self, name: str) -> float:
        """Return the Bayesian variance of the target's estimated effect."""
        return self.solution.posterior.covariance(
            "bayes", self._contrasts[name][:, np.newaxis]
        ).item()

    def influence(self, name: str) -> FloatArray:
        """Return the vector a for which the target's estimated effect is a'z."""
        return self._times_ZA(self._contrasts[name][:, np.newaxis]).ravel()

    def _times_ZA(self, columns: FloatArray) -> FloatArray:
        return self.root[:, np.newaxis] * (self._X @ self.solution.posterior.solve(columns))

    def times_M(self, C: FloatArray) -> FloatArray:
        """Return MC, the residuals of the columns C in the model's penalised regression."""
        return C - self._times_ZA((C.T * self.root @ self._X).T)

    def covariate_regression(self, name: str) -> tuple[FloatArray, FloatArray]:
        """Regress a covariate on all the model's terms except those that hold the covariate.

        Return the weighted residuals, and the raw covariate less the fitted effects of the other
        covariates, which keeps its spatial pattern.
        """
        r, posterior = self.residual(name), self.solution.posterior
        b = posterior.solve((self.root**2 * r @ self._X)[:, np.newaxis]).ravel()
        b += shift_without(posterior, b, self._columns_sharing_variables(name))
        return self.root * (r - self._X @ b), self.values(name) - self._X @ (b * self._is_effect)

    def values(self, name: str) -> FloatArray:
        """Return the response of the target's first stage: a covariate, or a spline's curve."""
        return self._combined(name, [stage.response for stage in self.stages(name)])

    @cached_property
    def response_less_effects(self) -> FloatArray:
        """The raw working response, less the fitted effects of the covariates.

        The spatial effect, the trends and any random effects are left in.
        """
        z = self.raw(self.z)
        b = self.solution.coefficients * self._is_effect
        if internals(self.fit).model.trends == "subtracted":
            stages = self.solution.covariate_solutions.items()
            z -= sum(self.fit.params[name] * stage.fitted for name, stage in stages)
        if isinstance(solution := self.solution, Calibrated):
            # The measured values are taken out, since the expected ones lack fine pattern.
            X = robust.training_matrix(solution.measured, self.request.design.predictors)
            z -= solution.expected_errors(X) @ b[solution.correction.J]
        return z - self._X @ b

    @cached_property
    def _is_effect(self) -> BoolArray:
        """A mask of the coefficients, False for spatial smooths, trends and random effects."""
        design, solution = self.request.design, self.solution
        is_effect = np.isin(solution.names, design.parametric_names)
        for block in solution.smooths:
            spec = block.spec
            is_of_location = (
                spec in self.request.spatial_specs or spec.is_random_effect or spec.trend_of
            )
            is_effect[block.columns] = not is_of_location
        return is_effect

    def _columns_sharing_variables(self, name: str) -> list[int]:
        """Return the coefficients' positions for every term that uses a variable of the target.

        For the target x, that includes a term such as the square of x. Spatial smooths are left
        out.
        """
        terms = terms_of(self.fit)
        variables = variables_of(self.targets[name], terms)
        shared = {column for term in terms if term.variables & variables for column in term.names}
        return [j for j, column in enumerate(self.solution.names) if column in shared]

    def block_variance(self, influence: FloatArray, errors: FloatArray) -> FloatArray:
        """Return the covariance of influence'z, clustered by blocks, with `errors` as the noise."""
        shifts = influence.reshape(len(errors), -1) * errors[:, np.newaxis]
        sums = np.array([np.bincount(self.blocks, column) for column in shifts.T], float).T
        return sums.T @ sums

    def interval_variances(self, influences: FloatArray, e: FloatArray) -> FloatArray:
        """Return the variance of a'z for each column a of `influences`, given the residuals e.

        The variances are clustered if the intervals are clustered, and otherwise robust.
        """
        if self.clusters is None:
            return robust.left_out(self.leverage, e, self.scale, self.copies) ** 2 @ influences**2
        predictors, beside = self.request.design.predictors, np.column_stack([e, influences])
        rows_of = partial(robust.condensed, self.solution, predictors, beside=beside)
        without = partial(robust.group_left_out, posterior=self.solution.posterior)
        return robust.clustered_variances(rows_of, influences.shape[1], without, self.clusters)

    def _added(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return raw linear combinations of the columns, and MC, where C is those times W^½.

        The combinations are chosen so that C'MC = I. Directions that the model already spans are
        dropped.
        """
        lengths = np.linalg.norm(self.root[:, np.newaxis] * columns, axis=0)
        raw = columns / np.maximum(lengths, np.finfo(float).tiny)
        MC = self.times_M(C := self.root[:, np.newaxis] * raw)
        values, axes = np.linalg.eigh(C.T @ MC)
        whitening = axes[:, values > _NEGLIGIBLE] / np.sqrt(values[values > _NEGLIGIBLE])
        return raw @ whitening, MC @ whitening

    def part_in_added(self, columns: FloatArray, e: FloatArray) -> FloatArray:
        """Return the raw fit of the residuals e on the columns, were those added to the model."""
        raw = self._added(columns)[0]
        return raw @ ((self.root * e) @ raw)

    def test_of_added(
        self, columns: FloatArray, given: FloatArray | None = None, expected: float = 0.0
    ) -> float:
        """Return the p-value of a score test that the model needs none of these columns.

        Any columns in `given` are added to the model first. For the columns C the score is C'e. Its
        variance is the sum of a part from the noise, clustered by blocks, and a part from the
        smooths' prior, σ² C'(M − M²)C. The blocks are too few to invert that variance, so the
        statistic uses the model's variance, C'MC, with the distribution of Rao and Scott (1981).
        A single column's score may have an `expected` value other than 0.
        """
        e, leverage = self.e, self.leverage
        if given is not None:
            raw, MG = self._added(given)
            e, leverage = e - MG @ ((self.root * e) @ raw), leverage + np.sum(MG**2, axis=1)
            columns = columns - raw @ (MG.T * self.root @ columns)
        raw, MC = self._added(columns)
        if not len(score := (self.root * e) @ raw):
            return 1.0
        if expected:
            score -= expected * np.linalg.lstsq(columns, raw, rcond=None)[0].item()
        leverage = leverage / self.copies
        errors = robust.left_out(leverage, e, self.scale) * np.sqrt(abs(1 - leverage))
        V = self.block_variance(MC, errors) + self.prior_scale * (np.eye(len(score)) - MC.T @ MC)
        return upper_tail(float(score @ score), np.maximum(np.linalg.eigvalsh(V), 0))

    def means_by(self, codes: IntArray, values: FloatArray) -> FloatArray:
        """Return (n, m) raw values with each row replaced by the weighted means of its group."""
        W = pd.Series(self.root**2)
        sums = pd.DataFrame(values).mul(W, axis=0).groupby(codes).transform("sum")
        return sums.div(W.groupby(codes).transform("sum"), axis=0).fillna(0).to_numpy()
