"""Work in blocks and on threads."""

import io
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from fitting_data import responses

import spplus
from spplus.matrices import tall, threads
from spplus.results import robust
from spplus.smooths import tiling


def blas_threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]


@pytest.mark.parametrize("threads", [1, 2])
def test_the_users_thread_settings_survive_a_fit_and_an_error(threads):
    spplus.gam("y ~ x", responses())  # loads scipy's BLAS
    with threadpoolctl.threadpool_limits(threads):
        before = blas_threads()
        spplus.spatial_plus("y ~ x + s(u, v)", responses(), method="REML").summary()
        with pytest.raises(spplus.SpplusError):
            spplus.spatial_plus("y ~ t + s(t) + s(u, v)", responses())
        assert blas_threads() == before


@pytest.mark.r
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("counts", "poisson")])
def test_the_route_for_large_data_gives_mgcvs_numbers(
    monkeypatch, response, family, aligned_params
):
    monkeypatch.setattr(tall, "_LARGEST_COPY", 0)
    monkeypatch.setattr(tall, "_BLOCK_ROWS", 8)
    arguments = (f"{response} ~ x + s(t, k=6) + s(u, v, k=15)", responses(n=400))
    ours, theirs = (
        spplus.spatial_plus(*arguments, family=family, method="REML", engine=engine)
        for engine in ("native", "mgcv")
    )
    assert np.max(abs(aligned_params(ours, theirs.params) - theirs.params) / theirs.bse) < 1e-4
    assert ours.score == pytest.approx(theirs.score, rel=1e-6)


def test_an_interrupt_leaves_the_remaining_blocks_undone_and_no_thread_behind():
    started, running, pause = [], threading.active_count(), threading.Event()

    def work(rows):
        started.append(rows)
        if rows.start == 3:
            raise KeyboardInterrupt
        pause.wait(0.01)

    with pytest.raises(KeyboardInterrupt):
        threads.map_blocks(work, 10_000, 1)
    assert len(started) < 10_000
    assert threading.active_count() == running


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_fits_show_progress_on_a_terminal_only(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(threads, "_SECONDS_BEFORE_PROGRESS", 0)
    spplus.gam("counts ~ x + s(u, v)", responses(), family="poisson")
    assert ("Fitting the model" in screen.getvalue()) == is_terminal


@pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")
def test_a_study_and_a_tied_basis_do_not_depend_on_the_number_of_threads():
    scenario = spplus.Scenario(n=720, k=120)
    u, v = np.indices((27, 27)).reshape(2, -1)
    grid, results = {"u": u, "v": v, "y": np.sin(u * v)}, []
    for count in (1, 2):
        with threadpoolctl.threadpool_limits(count):
            study = spplus.run_study(scenario, replicates=1, models="spatial_plus", n_jobs=1)
            tied = spplus.gam("y ~ s(u, v, k=120, fx=TRUE)", grid)
        results.append([study.estimate.item(), *tied.params])
    assert results[0] == results[1]


@pytest.mark.sweep(1)
@pytest.mark.parametrize("in_tiles", [False, True])
def test_large_groups_are_condensed_with_no_change_in_the_clustered_errors(monkeypatch, in_tiles):
    data = responses(n=1200).assign(w=np.arange(1200) % 5)

    def numbers():
        model = {"family": "poisson", "method": "REML", "weights": "w"}
        answer = spplus.assess("counts ~ x + t + s(u, v, k=15)", data, groups=10, **model)
        return answer.effects, answer.bounds, answer.scales.std_error, spplus.concurvity(answer.fit)

    by_rows = numbers()
    monkeypatch.setattr(tall, "_BLOCK_ROWS", 8)
    monkeypatch.setattr(robust, "_BLOCK_ROWS", 64)
    monkeypatch.setattr(robust, "_WORTH_THREADS", 0)
    if in_tiles:
        monkeypatch.setattr(tiling, "_LARGEST_ARRAY", 0)
        monkeypatch.setattr(tiling, "_TILED_WIDTH", 5)
    for ours, expected in zip(numbers(), by_rows, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("size", [5, 30, 90])
@pytest.mark.parametrize("has_own_column", [False, True])
def test_leaving_a_group_out_of_orthonormal_columns_is_a_refit(size, has_own_column):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(200, 40)), random.normal(size=200)
    if has_own_column:  # which fits one direction of the group exactly
        X[size:, 0] = 0
    U = np.linalg.qr(X)[0]
    scores, *unseen = robust.orthonormal_left_out(U[:size], (y - U @ (y @ U))[:size], 4.0)
    errors = y[:size] - X[:size] @ np.linalg.lstsq(X[size:], y[size:], rcond=None)[0]
    own = X[:size, 0] / np.linalg.norm(X[:size, 0]) * has_own_column
    np.testing.assert_allclose(scores, errors - own * (own @ errors), atol=1e-9)
    assert [abs(row @ own) for row in unseen] == pytest.approx([2.0] * has_own_column)


@pytest.mark.parametrize("largest_array", [2**26, 9000])
def test_bases_that_share_one_table_give_the_fits_of_their_own(monkeypatch, largest_array):
    monkeypatch.setattr(tiling, "_LARGEST_ARRAY", largest_array)
    monkeypatch.setattr(tiling, "_TILED_WIDTH", 5)
    data = pd.concat([responses(n=500), responses(n=500)[:40].assign(y=0.0)], ignore_index=True)
    formula = "y ~ x + s(u, v, k={}, xt=list(max.knots=100))"
    table = spplus.basis_sensitivity(formula.format(10), data, k=[10, 20, 40], model="gam").table
    own = [spplus.gam(formula.format(k), data).params["x"] for k in (10, 20, 40)]
    np.testing.assert_allclose(table["estimate"], own, rtol=1e-7)
