"""The native regressions of one call, and the work that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from spplus.errors.limits import require_memory
from spplus.families import GAUSSIAN, LOGISTIC, Family, Observations
from spplus.fitting.estimate import Rule
from spplus.fitting.likelihood import Likelihood
from spplus.fitting.penalties import PenaltySet
from spplus.fitting.setup import Setup
from spplus.fitting.sparse.setup import SparsePart, SparseSetup, SparseTerm
from spplus.fitting.spectral import Decomposition
from spplus.formula.lists import INTERCEPT
from spplus.matrices.arrays import FloatArray
from spplus.matrices.nearly_sparse import NearlySparse
from spplus.native.columns import ColumnPool, ModelMatrix, SparsePool
from spplus.native.fit_warnings import check_aliasing, estimate_or_explain
from spplus.native.solution import NativeSolution
from spplus.native.sparse_solution import SparseSolution
from spplus.native.surveys import kish_effect, smoothed_for_design
from spplus.request.request import Request
from spplus.smooths import Smooth
from spplus.smooths.sparse_terms import SparseForm

_SQUARE_MATRICES = 20  # about how many p × p matrices a fit holds at once

# The model matrix and setup that some first stages share, and their solutions so far, by response.
_Location = tuple[ModelMatrix, Setup | SparseSetup, dict[bytes, NativeSolution]]


class Regressions:
    """The regressions of one call, which share a pool of columns and their decompositions."""

    def __init__(self, request: Request, data: Observations, smooths: Sequence[Smooth]) -> None:
        design = request.design
        dense = [smooth for smooth in smooths if smooth.sparse_form is None]
        p = len(design.parametric_names) + sum(smooth.width for smooth in dense)
        require_memory(8 * _SQUARE_MATRICES * p**2, f"A model with {p:,} coefficients")
        offset = design.predictors.offset + design.extra_offset
        self.data, self._likelihood = (
            data,
            Likelihood(request.family.started_on(data), data, offset),
        )
        self._rule = Rule(
            request.method,
            request.scale,
            request.gamma,
            request.tolerance,
            request.control,
            request.seeks_optimum,
        )
        y = data.y - offset if request.family.is_least_squares else None
        self._rule_on_location = replace(
            self._rule, scale=0, gamma=request.gamma * kish_effect(request)
        )
        self._request, variables = request, request.staged[len(request.treated) :]
        self.pool = (ColumnPool if len(dense) == len(smooths) else SparsePool)(
            design, smooths, y, variables
        )
        self._sparse_parts: dict[tuple[SparseForm, ...], SparsePart] = {}
        self._penalty_sets: dict[Smooth, PenaltySet] = {}
        self._decompositions: list[Decomposition] = []
        self._locations: list[_Location] = []

    def of_response(
        self, subject: str, columns: ModelMatrix, sp: Sequence[float], response: FloatArray | None
    ) -> NativeSolution:
        """Regress the model's response on these columns.

        If `response` is not None, it is a combination of the pool's columns, which takes the place
        of the model's response in a Gaussian regression.
        """
        likelihood, penalties = self._likelihood, self._request.paraPen
        if penalties:
            columns, sp = replace(columns, penalties=penalties), [*(p.sp for p in penalties), *sp]
        setup = self._setup(columns, sp, self._starting_weights, likelihood.family)
        if response is not None:
            likelihood = self._gaussian(response, self.data.weights)
        elif likelihood.family.is_least_squares:
            response = self.pool.response
        return self._solve(subject, columns, setup, likelihood, self._rule, response)

    def on_location(
        self,
        subject: str,
        terms: Mapping[str, FloatArray],
        smooths: Sequence[Smooth],
        sp: Sequence[float],
        column: FloatArray,
        weights: FloatArray,
    ) -> NativeSolution:
        """Fit a column's Gaussian regression on an intercept and these terms and smooths.

        A regression that has been fitted already is not fitted again.
        """
        columns, setup, solved = self._location(terms, smooths, sp, weights)
        if (key := column.tobytes()) not in solved:
            likelihood, rule = self._gaussian(column, weights), self._rule_on_location
            solved[key] = self._solve(subject, columns, setup, likelihood, rule, column)
        return solved[key]

    def logistic_on_location(
        self,
        subject: str,
        terms: Mapping[str, FloatArray],
        smooths: Sequence[Smooth],
        data: Observations,
    ) -> NativeSolution:
        """Fit the logistic regression of 0 and 1 on an intercept and these terms and smooths."""
        columns = ModelMatrix(self.pool, {INTERCEPT: self.pool.constant, **terms}, smooths)
        likelihood, rule = Likelihood(LOGISTIC, data, 0.0), self._rule_on_location
        sp = [value for smooth in smooths for value in smooth.sp]
        setup = self._setup(columns, sp, likelihood.starting_weights(), LOGISTIC)
        return self._solve(subject, columns, setup, likelihood, replace(rule, method="REML"), None)

    def unpenalised_columns(self, columns: ModelMatrix, sp: Sequence[float]) -> FloatArray:
        """Return a basis, on the training rows, for the part of a model that no penalty reaches."""
        return self._unpenalised(columns, sp, self._starting_weights)

    def _unpenalised(
        self, columns: ModelMatrix, sp: Sequence[float], weights: FloatArray
    ) -> FloatArray:
        setup = self._setup(columns, sp, weights, self._likelihood.family)
        dense = setup.dense if isinstance(setup, SparseSetup) else setup
        basis = dense.basis_as_asked
        return dense.X.times(basis.transform[:, : basis.n_unpenalised])

    def _location(
        self,
        terms: Mapping[str, FloatArray],
        smooths: Sequence[Smooth],
        sp: Sequence[float],
        weights: FloatArray,
    ) -> _Location:
        """Return the model matrix, setup and solutions of a first stage, reusing any that match."""
        parametric = {INTERCEPT: self.pool.constant, **terms}
        for columns, setup, solved in self._locations:
            is_same = columns.smooths == smooths and np.array_equal(setup.given_sp, sp)
            is_same &= columns.parametric.keys() == parametric.keys()
            if is_same and np.array_equal(setup.weights, weights):
                return columns, setup, solved
        columns = ModelMatrix(self.pool, parametric, smooths)
        self._locations.append((columns, self._setup(columns, sp, weights, GAUSSIAN), {}))
        return self._locations[-1]

    @cached_property
    def _starting_weights(self) -> FloatArray:
        return self._likelihood.starting_weights()

    def _gaussian(self, column: FloatArray, weights: FloatArray) -> Likelihood:
        """Return the Gaussian likelihood whose response is this combination of the pool."""
        return Likelihood(GAUSSIAN, Observations(self.pool.values(column), weights), 0.0)

    def _setup(
        self, columns: ModelMatrix, sp: Sequence[float], weights: FloatArray, family: Family
    ) -> Setup | SparseSetup:
        penalised, given_sp = self._penalised(columns, sp)
        is_direct = self._rule.is_direct(family)
        if not columns.is_sparse:
            shared = self._decompositions
            return Setup(columns.X, penalised, given_sp, weights, shared, is_direct, columns.shifts)
        terms = tuple(smooth.sparse_form for smooth in columns.smooths if smooth.sparse_form)
        if terms not in self._sparse_parts:
            self._sparse_parts[terms] = SparsePart(terms)
        return SparseSetup(
            columns.X, penalised, given_sp, weights, self._sparse_parts[terms], is_direct
        )

    def _penalised(self, columns: ModelMatrix, sp: Sequence[float]) -> tuple[Any, FloatArray]:
        """Return each penalised term's columns with its penalties, and the sp of each penalty."""
        penalised: list[tuple[slice, PenaltySet | SparseTerm]] = []
        for names, of_term in groupby(columns.penalties, lambda penalty: penalty.columns):
            first = columns.names.index(names[0])
            matrices, ranks = zip(*((p.matrix, p.rank) for p in of_term), strict=True)
            penalised.append((slice(first, first + len(names)), PenaltySet(matrices, ranks)))
        penalised += zip(
            (b.columns for b in columns.blocks), map(self._penalties, columns.smooths), strict=True
        )
        given_sp = np.array(sp, dtype=float)
        return tuple(penalised), given_sp if (links := columns.links) is None else given_sp[links]

    def _penalties(self, smooth: Smooth) -> PenaltySet | SparseTerm:
        if smooth.sparse_form:
            return SparseTerm(smooth.sparse_form, NearlySparse.of(smooth.penalties[0]))
        penalty_set = PenaltySet(smooth.penalties, smooth.penalty_ranks)
        return self._penalty_sets.setdefault(smooth, penalty_set)

    def _solve(
        self,
        subject: str,
        columns: ModelMatrix,
        setup: Setup | SparseSetup,
        likelihood: Likelihood,
        rule: Rule,
        response: FloatArray | None,
    ) -> NativeSolution:
        y = None
        if response is not None and isinstance(setup, Setup):
            X, y = self.pool.with_response(setup.X, response)
            setup = setup if X is setup.X else replace(setup, X=X)
        check_aliasing(subject, columns, setup, self._request)

        def solved(gamma: float) -> NativeSolution:
            estimate = estimate_or_explain(
                subject,
                columns,
                setup,
                likelihood,
                replace(rule, gamma=gamma),
                y,
                self._request.allow,
            )
            return (SparseSolution if columns.is_sparse else NativeSolution)(columns, estimate)

        is_of_survey = self._request.meaning.survey and rule is self._rule
        if not is_of_survey or not setup.free.size:
            return solved(rule.gamma)
        return smoothed_for_design(solved, rule.gamma, self._request)
