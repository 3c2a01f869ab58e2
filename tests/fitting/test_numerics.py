"""The numerical parts, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from spplus.families import Observations, parse_family
from spplus.fitting.likelihood import Likelihood
from spplus.fitting.penalties import Penalty, PenaltySet
from spplus.fitting.pirls import Cholesky, pirls
from spplus.fitting.traces import Products, traces_of_pairs
from spplus.matrices.tall import TallMatrix
from spplus.results.chi_squared_sums import upper_tail


@given(st.integers(1, 400), st.floats(-30, -1e-3), st.none() | st.integers(1, 10**6))
def test_equal_weights_give_the_chi_squared_and_f_tails(df, log_p, residual_df):
    reference = stats.chi2(df) if residual_df is None else stats.f(df, residual_df, scale=df)
    statistic = min(reference.isf(np.exp(log_p)), 1e8)
    tail = upper_tail(3 * statistic, np.full(df, 3.0), residual_df)
    assert tail == pytest.approx(reference.sf(statistic), rel=1e-6, abs=0)


@pytest.mark.parametrize("residual_df", [None, 1, 7, 5000])
@pytest.mark.parametrize("df", [300, 2000])
def test_the_tail_is_right_for_hundreds_of_weights_whatever_the_statistic(df, residual_df):
    reference = stats.chi2(df) if residual_df is None else stats.f(df, residual_df, scale=df)
    for statistic in df * np.exp(np.arange(-6, 0.8, 0.25)):
        tail = upper_tail(statistic, np.ones(df), residual_df)
        assert tail == pytest.approx(reference.sf(statistic), rel=1e-8, abs=0)


@given(st.floats(0.01, 200), st.floats(1e-6, 0.9))
def test_two_pairs_of_weights_give_a_sum_of_exponentials(x, w):
    exact = (np.exp(-x / 2) - w * np.exp(-x / (2 * w))) / (1 - w)
    assert upper_tail(x, np.array([1, 1, w, w])) == pytest.approx(exact, rel=1e-7, abs=0)


@pytest.mark.parametrize("gap", [1, 1e-7])
def test_least_squares_on_the_root_is_least_squares_on_many_blocks_of_rows(gap):
    generator = np.random.default_rng(0)
    a, b, noise = generator.normal(size=(3, 70_000))
    X, y, w = np.column_stack([a, a + gap * b]), a + b + noise, generator.uniform(0, 2, a.size)
    root = TallMatrix((X, y[:, None])).root(w)
    on_root = np.linalg.lstsq(root[:, :2], root[:, 2], rcond=None)
    on_rows = np.linalg.lstsq(X * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)
    assert on_root[0] == pytest.approx(on_rows[0], rel=1e-7)
    assert on_root[1] == pytest.approx(on_rows[1], rel=1e-8)


@pytest.mark.parametrize("staleness", [0.55, 0.7, 1.6, 3])
def test_pirls_reaches_the_mode_from_close_by_with_a_poor_old_curvature(staleness):
    # Group means are the exact solution.
    groups = np.arange(90) % 3
    y = np.random.default_rng(0).exponential(1 + groups)
    exact = np.log([y[groups == group].mean() for group in range(3)])
    X, S = TallMatrix((np.eye(3)[groups],)), np.zeros((3, 3))
    likelihood = Likelihood(parse_family("Gamma(log)")[0], Observations(y, np.ones(90)), 0.0)
    mode = pirls(X, likelihood, S, [exact + 1e-6], Cholesky.of(staleness * 30 * np.eye(3) + S))
    assert mode.converged
    assert mode.coefficients == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("sp", [0, 1e-3])
def test_an_estimate_that_ran_away_still_does_unless_a_penalty_holds_it(sp):
    # The first group has no cases, so its log mean is finite only if it is penalised.
    groups, direction = np.arange(20) % 2, np.array([-1.0, 0])
    X, S = TallMatrix((np.eye(2)[groups],)), np.diag([sp, 0.0])
    likelihood = Likelihood(parse_family("poisson")[0], Observations(3.0 * groups, np.ones(20)), 0)
    mode = pirls(X, likelihood, S, [np.array([-30, np.log(3)])], old_runaway=direction)
    assert (mode.runaway is None) == (sp > 0)


@pytest.mark.slow
@pytest.mark.parametrize("reach", [1, 4])
def test_many_penalties_are_exactly_zero_on_their_null_spaces_even_where_they_overlap(reach):
    """As an adaptive smooth's do: each weighs a run of the second differences."""
    size, count = 122, 60
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    differences = np.diff(np.eye(size), 2, axis=0) @ rotation
    runs = [differences[2 * j : 2 * (j + reach)] for j in range(count)]
    matrices = tuple(run.T @ run for run in runs)
    own = PenaltySet(matrices, tuple(map(len, runs))).coordinates
    assert (own.unpenalised.shape[1], own.penalised.shape[1]) == (2, size - 2)
    assert np.linalg.matrix_rank(np.hstack([own.unpenalised, own.penalised])) == size
    for run, matrix, found in zip(runs, matrices, own.penalties, strict=True):
        assert np.count_nonzero(found.any(axis=0)) == len(run)
        whole = own.penalised.T @ matrix @ own.penalised
        np.testing.assert_allclose(found, whole, atol=1e-7 * abs(whole).max())


@pytest.mark.parametrize("n_reached", [2, 9])
def test_traces_of_pairs_whether_penalties_reach_few_rows_or_many(n_reached):
    random, p = np.random.default_rng(0), 12
    M, N = random.normal(size=(2, p, p))
    matrices = random.normal(size=(3, p, p))
    for matrix in matrices:
        is_reached = random.permutation(p) < n_reached
        matrix *= np.outer(is_reached, is_reached)
    penalties = [Penalty(slice(0, p), matrix) for matrix in matrices]
    found = traces_of_pairs(Products.of(penalties, M), Products.of(penalties, N))
    np.testing.assert_allclose(found, np.einsum("jab,kba->jk", matrices @ M, matrices @ N))
