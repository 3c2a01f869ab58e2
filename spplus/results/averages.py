"""Sums of predictions over rows, each with its gradient in the coefficients.

Every effect, total and curve is a function of these sums, so the delta method is written once.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spplus.errors.limits import require_memory
from spplus.families.response import Expected
from spplus.formula.design import Predictors
from spplus.formula.recipe import smooth_variables
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix, NearlySparse, side_by_side
from spplus.matrices.qr import runs_of
from spplus.matrices.threads import one_blas_thread, reduce_blocks
from spplus.request.model_table import FIRST_STAGE
from spplus.results import prediction
from spplus.results.calibration import Calibrated
from spplus.results.changes import AS_OBSERVED, Exposure, Setting
from spplus.results.internals import Internals
from spplus.results.linearised import Linearised
from spplus.results.population import Population, patterns
from spplus.results.solution import SmoothBlock
from spplus.smooths.sites import distinct_rows

# The most predictions, and the most numbers in changed rows, that are held at once.
_MOST_VALUES, _MOST_CHANGED = 2**19, 2**21
_BOOKKEEPING = 20  # the numbers that a row's indices and sparse entries take


def sums(
    inner: Internals,
    population: Population,
    exposure: Exposure | None = None,
    settings: Sequence[Setting] = (AS_OBSERVED,),
    *,
    on_link: bool = False,
) -> Linearised:
    """Return Σ weight × mean response for each setting and group of rows, with its gradient.

    A setting is a value that the `exposure` is given. Classes add a third axis. With `on_link`,
    each linear predictor's change from the first setting replaces the mean response.

    The gradient is in the coefficients, then in the coefficients of gSEM's regression of the
    response, then in any parameters of the family on which the mean depends. If the rows were
    drawn by a design, it ends with each cluster's part in the sums.
    """
    if not on_link:
        inner.require_risks("risks or totals")
    if exposure is not None:
        exposure.warn_if_far(population.rows, list(settings))
        if on_link:  # only the terms that use the exposure count, so many rows can be merged
            population = population.distinct(exposure.columns_that_count(settings))
    summed = _Sums(inner, population, exposure, settings, on_link)
    blocks = prediction.blocks(inner.solution, population.rows)
    with one_blas_thread():
        total = reduce_blocks(lambda number: summed.over(blocks[number]), operator.add, len(blocks))
    if population.cluster is not None and population.is_averaged:
        total = summed.less_shares(total)
    return total if total.value.shape[2] > 1 else total[:, :, 0]


class _Sums:
    """The sums of one call, which are taken a block of rows and a run of settings at a time.

    The rows are evaluated at the first setting. Any other differs from that only in the exposure's
    terms, which are evaluated once for each pattern of the columns that those terms read.
    """

    def __init__(
        self,
        inner: Internals,
        population: Population,
        exposure: Exposure | None,
        settings: Sequence[Setting],
        on_link: bool,
    ) -> None:
        self._inner, self._population, self._exposure = inner, population, exposure
        self._settings, self._on_link, solution = settings, on_link, inner.solution
        self._stages = [stage for stage in (solution, solution.response_solution) if stage]
        beta = np.concatenate([stage.coefficients for stage in self._stages])
        added = len(beta) - len(solution.names)
        self._reach = np.pad(inner.reach, ((0, added), (0, 0)), constant_values=True)
        self._B = beta[:, np.newaxis] * self._reach
        self._expected = Expected.of_link if on_link else inner.family.expected
        direct = self._expected(np.empty((0, self._reach.shape[1]))).in_parameters
        self._n_classes = direct.shape[1]
        self._loadings = None if on_link else inner.family.parameter_loadings(direct)
        levels = (b.columns for b in solution.smooths if b.spec.is_random_effect)
        dense = 1 if on_link else len(beta) - sum(span.stop - span.start for span in levels)
        count = len(settings) * population.n_groups * self._n_classes
        require_memory(
            64 * float(count) * (dense + 2), f"A result for {population.n_groups:,} groups"
        )

    def over(self, chosen: IntArray) -> Linearised:
        """Return the sums over these rows of the population, by setting, group and class."""
        rows, (first, *others) = self._population.rows.block(chosen), self._settings
        parts: list[Matrix] = []
        eta: FloatArray = np.zeros((len(chosen), self._reach.shape[1]))
        if not self._on_link:
            parts = [side_by_side([stage.model_matrix(rows) for stage in self._stages])]
            eta = parts[0] @ self._B + (
                0 if self._inner.model is FIRST_STAGE else rows.by_predictor
            )
        if first is not AS_OBSERVED and not self._on_link:
            change, step = self._changes(rows, AS_OBSERVED, [first])
            parts, eta = [*parts, NearlySparse.of(change)], eta + step[0]
        by_setting = [self._summed(chosen, parts, eta[np.newaxis])]
        if others:
            assert self._exposure is not None
            each = np.arange(len(chosen))
            typical, pattern = (
                (each, each) if first.is_added else patterns(rows, self._exposure.partners)
            )
            per_setting = len(chosen) * self._n_classes
            changed = len(typical) * self._width_of(rows)
            count = max(1, min(_MOST_VALUES // per_setting, _MOST_CHANGED // changed))
            alike = rows if first.is_added else rows.take(typical)
            for run in runs_of(len(others), count):
                change, steps = self._changes(alike, first, others[run])
                by_setting.append(
                    self._summed(chosen, parts, eta + steps[:, pattern], change, pattern)
                )
        return Linearised.joined(by_setting)

    def less_shares(self, total: Linearised) -> Linearised:
        """Return means in which each cluster's part allows for its share of the weights."""
        population = self._population
        shares = sparse.csr_array((population.weights, (population.codes, population.cluster)))
        shares = shares[np.indices(total.value.shape)[1].ravel()]
        before = sparse.csr_array((shares.shape[0], total.gradient.shape[1] - shares.shape[1]))
        held = sparse.diags_array(total.value.ravel()) @ sparse.hstack([before, shares])
        return Linearised(total.value, sparse.csr_array(total.gradient - held))

    def _width_of(self, rows: Predictors) -> int:
        """Return about how many numbers a changed row holds. A random effect's are sparse."""
        assert self._exposure is not None
        spans = (b.columns for b in self._exposure.smooths if not _is_by_level(b))
        dense = sum(span.stop - span.start for span in spans)
        return _BOOKKEEPING + rows.table.shape[1] + rows.parametric.shape[1] + dense

    def _changes(
        self, rows: Predictors, start: Setting, settings: Sequence[Setting]
    ) -> tuple[sparse.csr_array, FloatArray]:
        """Return the changes from `start` to each setting, in the model matrix and in η.

        The first has the rows of one setting after another, and the second an axis of settings.
        """
        exposure, solution, n = self._exposure, self._inner.solution, len(rows.offset)
        assert exposure is not None
        before = rows if start is AS_OBSERVED else exposure.changed(rows, [start])
        after, again = exposure.changed(rows, settings), np.tile(np.arange(n), len(settings))
        change = self._terms(after) - self._terms(before)[again]
        is_set = start.is_added and not settings[0].is_added
        if isinstance(solution, Calibrated) and is_set and not self._on_link:
            # A value that is set replaces the row's expected true value.
            J, X = solution.correction.J, solution.measured.model_matrix(rows)
            is_exposed = np.isin(np.take(solution.names, J), exposure.parametric)
            change += self._placed(solution.expected_errors(X)[again] * is_exposed, J)
        steps = change @ self._B + after.by_predictor - before.by_predictor[again]
        return change, steps.reshape(len(settings), n, -1)

    def _terms(self, rows: Predictors) -> sparse.csr_array:
        """Return the model matrix of the exposure's terms, with zeros for every other term.

        A covariate's residual moves by as much as its raw column, since the trend stays as fitted.
        """
        assert self._exposure is not None
        raw, positions = self._exposure.positions
        smooths = (self._smooth(block, rows) for block in self._exposure.smooths)
        return reduce(operator.add, smooths, self._placed(rows.parametric[:, raw], positions))

    def _smooth(self, block: SmoothBlock, rows: Predictors) -> sparse.csr_array:
        """Return the model matrix of one smooth, with zeros for every other term.

        A random effect's rows at one level are multiples of each other, so only one is evaluated.
        """
        solution = self._inner.solution
        if not _is_by_level(block):
            return self._placed(solution.smooth_matrix(block, rows), block.columns)
        slopes, keys = np.ones(len(rows.offset)), []
        for values in (rows.variables[label] for label in smooth_variables([block.spec])):
            if isinstance(values, pd.Categorical):
                keys.append(values.codes)
            else:
                slopes = slopes * values
        first, level = distinct_rows(np.column_stack([*keys, slopes == 0]))
        X = self._placed(solution.smooth_matrix(block, rows.take(first)), block.columns)
        multiples = slopes / np.where(slopes == 0, 1, slopes[first][level])
        return sparse.diags_array(multiples) @ X[level]

    def _placed(self, X: Matrix, columns: Any) -> sparse.csr_array:
        """Return a matrix for some coefficients as a sparse one for them all."""
        S, places = _as_sparse(X), np.arange(len(self._B))[columns]
        return sparse.csr_array((S.data, places[S.indices], S.indptr), (len(X), len(self._B)))

    def _summed(
        self,
        chosen: IntArray,
        parts: Sequence[Matrix],
        eta: FloatArray,
        change: sparse.csr_array | None = None,
        pattern: IntArray | None = None,
    ) -> Linearised:
        """Return the sums for the linear predictors η, which have an axis of settings.

        A row of the model matrix is the sum of the `parts`, and of its pattern's row of `change`.
        """
        population, (count, n, K) = self._population, eta.shape
        shape = count, population.n_groups, self._n_classes
        mean, slope, direct = self._expected(eta.reshape(-1, K))
        cells = np.arange(math.prod(shape)).reshape(shape)[:, population.codes[chosen]]
        cells, starts = cells.swapaxes(0, 1).ravel(), np.arange(n + 1) * count * shape[2]

        def weighted(values: FloatArray) -> sparse.csc_array:
            """Return weight × value, with a row for each sum and a column for each chosen row."""
            by_row = values.reshape(count, n, -1).swapaxes(0, 1).reshape(n, -1)
            entries = (population.weights[chosen, np.newaxis] * by_row).ravel()
            return sparse.csc_array((entries, cells, starts), (math.prod(shape), n))

        in_beta = sparse.csr_array((math.prod(shape), len(self._B)))
        for k, enters in enumerate(self._reach.T):
            slopes = weighted(slope[..., k])
            terms = [_product(slopes, X, is_full=shape[1] == 1) for X in parts]
            if change is not None and pattern is not None:
                size = change.shape[0] // count
                merged = sparse.coo_array(slopes @ _indicators(pattern, size))
                places = merged.row, merged.col + size * (merged.row // math.prod(shape[1:]))
                terms.append(
                    sparse.csr_array((merged.data, places), (merged.shape[0], size * count))
                    @ change
                )
            in_beta += sum(terms, 0 * in_beta) @ sparse.diags_array(1.0 * enters)
        gradient = [in_beta]
        if direct.size and self._loadings is not None:
            totals = np.array([weighted(part).sum(axis=1) for part in np.moveaxis(direct, -1, 0)])
            in_parameters = np.einsum(
                "mic,cmk->ick", totals.reshape(len(totals), -1, shape[2]), self._loadings
            )
            gradient.append(sparse.csr_array(in_parameters.reshape(math.prod(shape), -1)))
        means = weighted(mean)
        if population.cluster is not None:
            gradient.append(means @ _indicators(population.cluster[chosen], population.n_clusters))
        return Linearised(means.sum(axis=1).reshape(shape), sparse.hstack(gradient, format="csr"))


def _is_by_level(block: SmoothBlock) -> bool:
    """Return True for a plain random effect, whose rows each have one entry."""
    return block.spec.function == "s" and block.spec.is_random_effect and not block.spec.matrices


def _indicators(codes: IntArray, count: int) -> sparse.csr_array:
    """Return the matrix with a row for each code, and a 1 in that code's column."""
    return sparse.csr_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), count)
    )


def _product(weights: sparse.csc_array, X: Matrix, is_full: bool) -> sparse.csr_array:
    """Return weights @ X. If the weights are all there, a dense product is the quicker."""
    if is_full:
        return sparse.csr_array(weights.toarray() @ X)
    return _as_sparse(weights @ X if isinstance(X, np.ndarray) else NearlySparse.of(weights) @ X)


def _as_sparse(X: Matrix) -> sparse.csr_array:
    if isinstance(X, np.ndarray):
        return sparse.csr_array(X)
    return X.main + sparse.csr_array(X.left) @ sparse.csr_array(X.right.T)
