"""Terms held by their distinct rows: against plain arrays, and whole fits against mgcv."""

import pickle
import tracemalloc
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spplus
from spplus.fitting import likelihood
from spplus.matrices import cells, crossings, structure, tall
from spplus.matrices.indexed import IndexedMatrix, Margin
from spplus.matrices.tall import TallMatrix
from validation.benchmark.space_time import monitoring
from validation.case import as_if_large

N = 90
MODELS = {
    "nb": 's(depth, k=5) + s(period, bs="re") + s(t1, t2, k=12)',
    "tw": "period + s(t1, t2, by=period, k=6)",
    "poisson": 's(t1, t2, k=10) + s(year, bs="cr", k=4) + ti(t1, t2, year, d=c(2, 1), k=c(6, 3))',
    "gaussian": 's(day, bs="cc", k=5, by=depth) + te(year, t1, t2, d=c(1, 2), k=c(3, 8))',
}


def parts_and_arrays(seed, kinds):
    """Each kind of part, with the array that it stands for."""
    random = np.random.default_rng(seed)
    site, year, day, level = (random.integers(count, size=N) for count in (12, 4, 30, 3))

    def part(kind):
        index = {"day": day, "own": np.arange(N)}.get(kind.split()[0], site)
        table = random.normal(size=(index.max() + 2, random.integers(1, 6)))
        if kind == "own dense":
            return table[:N], table[:N]
        own, array = IndexedMatrix.of(table, index), table[index]
        if "tensor" in kind:
            minor = random.normal(size=(4, 3))
            own = IndexedMatrix(own.main, Margin(minor, year))
            array = np.array([np.kron(*two) for two in zip(array, minor[year], strict=True)])
        if "centred" in kind:
            change = random.normal(size=(array.shape[1], 2))
            own, array = own.with_columns(lambda X: X @ change), array @ change
        if "by" in kind:
            factors = (level == random.integers(3)) * random.normal(size=N)
            own, array = own.scaled_rows(factors), array * factors[:, None]
        return own, array

    parts, arrays = zip(*map(part, kinds), strict=True)
    return parts, np.hstack(arrays), random


KINDS = st.sampled_from(
    [
        "own dense",
        *(
            f"{index} {form}"
            for index in ("site", "day", "own")
            for form in ("", "tensor", "by", "tensor centred by")
        ),
    ]
)


@pytest.mark.parametrize("order", [crossings._BySite, crossings._ByValue])
@settings(max_examples=40)
@given(seed=st.integers(0, 99), kinds=st.lists(KINDS, min_size=1, max_size=4), tiny=st.booleans())
def test_every_product_is_that_of_the_array_in_each_order_of_summing(order, seed, kinds, tiny):
    parts, array, random = parts_and_arrays(seed, kinds)
    mixing = random.normal(size=(array.shape[1], 5)) * (random.random((array.shape[1], 1)) < 0.8)
    array = array @ mixing
    weights, middle, b = (random.normal(size=shape) for shape in ((2, N), (5, 5), (5, 2)))
    with as_if_large(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(order, "cost", 0)
        patch.setattr(tall, "_THIN", 1)
        X = TallMatrix(parts).mixed(mixing)
        if tiny:  # so that all goes in runs
            for module, name in [(cells, "_AT_ONCE"), (crossings, "_AT_ONCE")]:
                patch.setattr(module, name, 16)
            patch.setattr(crossings, "_MOST_KEPT", 0)
            patch.setattr(cells, "_FULL_ENOUGH", 2)
            patch.setattr(structure, "_HUGE", 0)
        pairs = [
            (X.grams(list(weights)), [array.T * w @ array for w in weights]),
            (X.quadratic_forms(middle), np.diag(array @ middle @ array.T)),
            (X @ b, array @ b),
            (X @ b[:, 0], array @ b[:, 0]),
            (weights @ X, weights @ array),
            (X.rows(np.array([7, 2, 7])), array[[7, 2, 7]]),
        ]
    for ours, expected in pairs:
        assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parametrize("gap", [0, 1e-11, 1e-5])
def test_the_root_keeps_the_digits_of_terms_that_are_collinear_or_nearly(gap):
    random = np.random.default_rng(0)
    level, weights = random.integers(20, size=500), random.random(500)
    near_one = 1 + gap * random.normal(size=(500, 1))
    with as_if_large():
        root = TallMatrix((near_one, IndexedMatrix.of(np.eye(20), level))).root(weights)
    whole = np.sqrt(weights)[:, None] * np.hstack([near_one, np.eye(20)[level]])
    assert_allclose(root.T @ root, whole.T @ whole, atol=1e-10)
    expected = np.linalg.svd(whole, compute_uv=False)
    assert_allclose(np.linalg.svd(root, compute_uv=False), expected, rtol=1e-6, atol=2e-14)


def test_single_precision_keeps_seven_digits_in_every_direction(monkeypatch):
    monkeypatch.setattr(tall, "_WORTH_THREADS", 0)
    random = np.random.default_rng(0)
    orthonormal = np.linalg.qr(random.normal(size=(3000, 30)))[0]
    change = np.logspace(0, -4, 30)[:, None] * np.linalg.qr(random.normal(size=(30, 30)))[0]
    X, weights = TallMatrix((orthonormal @ change,)), random.normal(size=3000)
    single, back = X.to_seven_digits(change.T @ change), np.linalg.inv(change)
    assert single.parts[0].dtype == np.float32
    expected = orthonormal.T * weights @ orthonormal
    assert_allclose(back.T @ single.gram(weights) @ back, expected, atol=1e-6)


@pytest.mark.sweep(1)
@pytest.mark.r
@pytest.mark.parametrize(("family", "sites"), [*((own, 300) for own in MODELS), ("tw", None)])
def test_a_large_model_in_space_and_time_agrees_with_gam(family, sites):
    data, formula = monitoring(8000, sites, family, years=4), f"y ~ x + {MODELS[family]}"
    with mock.patch.object(crossings, "LEAST_GAIN", 0), mock.patch.object(tall, "_THIN", 4):
        check = spplus.crosscheck(formula, data, model="gam", family=family, method="REML")
    assert check.agrees, check


@pytest.mark.r
@pytest.mark.parametrize("method", ["REML", "GCV.Cp"])
def test_the_short_cuts_for_many_distinct_rows_leave_mgcvs_numbers(monkeypatch, method):
    monkeypatch.setattr(tall, "_WORTH_THREADS", 0)
    monkeypatch.setattr(likelihood, "_RUN", 256)
    data, formula = monitoring(900, None, "binomial"), "y ~ x + s(depth) + s(t1, t2, k=25)"
    check = spplus.crosscheck(formula, data, model="gam", family="binomial", method=method)
    assert check.agrees, check


@pytest.mark.parametrize("margins", ["year, t1, day", "t1, year, day", "day, t1, year"])
def test_any_margins_of_a_tensor_product_may_be_set_against_the_rest(margins):
    data, formula = monitoring(600, None, "gaussian", 4), f"y ~ te({margins}, k=3, fx=TRUE)"
    with as_if_large():
        indexed = spplus.gam(formula, data)
    assert_allclose(indexed.params, spplus.gam(formula, data).params, atol=1e-9)


def test_all_that_follows_a_fit_is_as_it_is_from_plain_arrays(tmp_path):
    data, formula = monitoring(700, 60, "poisson", years=4), f"y ~ x + {MODELS['poisson']}"
    options = {"family": "poisson", "method": "REML", "spatial": ["s(t1,t2)", "ti(t1,t2,year)"]}

    def numbers(answer):
        fit = answer.fit
        return [
            *(answer.effects, answer.bounds, answer.scales.estimate, answer.checks.statistic),
            *(fit.tidy(cov_type="robust"), fit.smooth_table(), fit.predict(data, se_fit=True)),
        ]

    plain = numbers(spplus.assess(formula, data, **options))
    with as_if_large():
        indexed = spplus.assess(formula, data, **options)
    indexed.save(tmp_path / "saved")
    (tmp_path / "pickled").write_bytes(pickle.dumps(indexed))
    for answer in (indexed, *(spplus.load(tmp_path / name) for name in ("saved", "pickled"))):
        for ours, expected in zip(numbers(answer), plain, strict=True):
            assert_allclose(ours, expected, rtol=1e-6, atol=1e-9)


def test_a_fit_to_repeated_sites_never_holds_its_basis_at_every_row(monkeypatch):
    data, formula = (
        monitoring(60_000, 100, "poisson"),
        "y ~ x + te(t1, t2, year, d=c(2, 1), k=c(40, 6))",
    )
    whole = 8 * len(data) * 240
    monkeypatch.setenv("SPPLUS_MEMORY_LIMIT_GB", str(whole / 2e9))
    spplus.gam("y ~ s(t1, t2, k=5)", pd.DataFrame(data[:50])).summary()  # imports
    tracemalloc.start()
    fit = spplus.spatial_plus(formula, data, family="poisson", method="REML")
    fit.tidy(cov_type="robust"), fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * whole


@pytest.mark.parametrize("n_others", [0, 3])
def test_rows_condensed_by_site_keep_their_cross_product_and_lengths(n_others):
    random = np.random.default_rng(0)
    site, table, loadings = (
        random.integers(7, size=N),
        random.normal(size=(7, 9)),
        random.normal(size=(9, 8)),
    )
    main = IndexedMatrix.of(table, site).with_columns(lambda X: X @ loadings)
    others, mixing = random.normal(size=(N, n_others)), random.normal(size=(8 + n_others, 6))
    X, array = (
        TallMatrix((others, main), mixing),
        np.hstack([others, table[site] @ loadings]) @ mixing,
    )
    assert_allclose(X.squared_lengths(), np.sum(array**2, axis=1))
    weights = random.random(N) * (site != 2) * (np.arange(N) % 5 > 0)
    beside, rows = random.normal(size=(N, 2)) * (weights > 0)[:, None], np.arange(10, 80)
    short, whole = (
        X.condensed(rows, weights, beside),
        np.hstack([np.sqrt(weights)[:, None] * array, beside])[rows],
    )
    assert len(short) == 7 + n_others + 2
    assert_allclose(short.T @ short, whole.T @ whole)


@pytest.mark.slow
def test_an_assessment_by_site_is_that_by_rows():
    data = monitoring(1500, 100, "poisson")[["y", "x", "depth", "t1", "t2"]]

    def numbers():
        answer = spplus.assess("y ~ x + depth + s(t1, t2, k=20)", data, family="poisson", groups=12)
        scales = answer.scales[["distance", "estimate", "std_error"]]
        return answer.effects, answer.bounds, scales, answer.comparisons[["estimate", "std_error"]]

    by_rows = numbers()
    with as_if_large():
        for ours, expected in zip(numbers(), by_rows, strict=True):
            assert_allclose(ours, expected, rtol=1e-6, atol=1e-9)
