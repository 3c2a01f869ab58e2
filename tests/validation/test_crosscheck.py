"""crosscheck passes what is right, fails what is wrong, and blames only on evidence."""

from dataclasses import replace

import numpy as np
import pytest
from planted_faults import plant_in_smooths, plant_search_result, plant_wrong_basis

import spplus
from spplus.agreement.arbitrary import align_centred_columns
from spplus.native import engine as native
from spplus.native.engine import NativeEngine
from spplus.results.fit import internals
from validation.catalogue import sources
from validation.simulated import simulate_table
from validation.sweep import plain_case

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")]

GAUSSIAN = "normal ~ a + s(x, y, k=15)"
POISSON = "count ~ a + s(x, y, k=15)"
CURVE = "normal ~ a + s(x, k=15)"


@pytest.fixture
def data():
    return sources.plane().data


def weak_signal(seed):
    return simulate_table(np.random.default_rng(seed), 60, dimension=1, signal=0.3)


def differing(check):
    return set(check.table.query("not agrees").quantity)


def test_every_quantity_of_every_stage_stands_beside_its_tolerance(data):
    check = spplus.crosscheck(POISSON, data, family="poisson", newdata=sources.plane().newdata)
    assert check.agrees
    assert (check.cause, check.explanation, check.tolerances) == (None, "", "sp estimated")
    table = check.table.set_index(["stage", "quantity", "term"])
    assert list(check.table.stage.unique()) == ["weights", "first stage: a", "model"]
    for _, rows in check.table.groupby("stage"):
        assert set(rows.quantity) >= {
            *("coefficients", "basis coefficients", "standard errors", "p-values", "edf", "score"),
            *("sp", "scale", "AIC", "smooth p-values", "fitted values", "predictions"),
        }
    assert table.tolerance["model", "coefficients", "a"] == 1e-4
    assert (table.difference <= table.tolerance).all()
    in_r = spplus.spatial_plus(POISSON, data, family="poisson", engine="mgcv")
    assert table.mgcv["model", "coefficients", "a"] == in_r.params["a"]
    assert "agree in all" in str(check)


def test_an_unpenalised_fit_is_held_to_the_strictest_tolerances(data):
    check = spplus.crosscheck("normal ~ a + s(x, y, k=15, fx=TRUE)", data)
    assert check.agrees
    assert check.table.query("quantity == 'score'").tolerance.tolist() == [1e-8, 1e-8]


def test_a_wrong_basis_is_caught(data, monkeypatch):
    plant_wrong_basis(monkeypatch)
    check = spplus.crosscheck(GAUSSIAN, data)
    assert (check.agrees, check.cause) == (False, "unexplained")
    assert differing(check) >= {"basis coefficients", "fitted values", "score"}
    assert "DISAGREE" in str(check)


def test_wrong_weights_are_caught(data, monkeypatch):
    monkeypatch.setattr(NativeEngine, "_location_weights", lambda self: np.ones(len(data)))
    check = spplus.crosscheck(POISSON, data, family="poisson")
    assert (check.agrees, check.cause) == (False, "unexplained")
    assert set(check.table.query("not agrees").stage) == {"first stage: a", "model"}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("factor", [1.005, 0.9, 3, 1e9])
@pytest.mark.parametrize("method", ["GCV.Cp", "REML"])
def test_a_wrong_sp_is_caught(data, monkeypatch, factor, method):
    plant_search_result(monkeypatch, lambda sp: sp * factor)
    check = spplus.crosscheck(GAUSSIAN, data, method=method)
    assert (check.agrees, check.cause) == (False, "unexplained")


def test_sp_on_a_wrong_scale_is_caught_though_the_fit_is_right(data, monkeypatch):
    plant_in_smooths(monkeypatch, lambda s: replace(s, penalties=(2 * s.penalties[0],)))
    check = spplus.crosscheck(GAUSSIAN, data, "gam")
    assert (differing(check), check.cause) == ({"sp"}, "unexplained")


def test_a_tie_is_named_with_a_k_that_avoids_it():
    check = spplus.crosscheck("normal ~ a + s(x, y, k=16)", sources.grid().data, "gam")
    assert (check.agrees, check.cause) == (False, "tied eigenvalues")
    assert "k=17" in check.explanation


def test_a_tie_does_not_excuse_a_wrong_basis(monkeypatch):
    plant_wrong_basis(monkeypatch)
    check = spplus.crosscheck("normal ~ a + s(x, y, k=16)", sources.grid().data, "gam")
    assert check.cause == "unexplained"


def test_a_tie_that_k_does_not_cut_through_is_recognised_too():
    check = spplus.crosscheck('normal ~ a + s(x, y, bs="gp", k=12)', sources.grid().data, "gam")
    assert check.cause in (None, "tied eigenvalues")  # rounding decides whether mgcv misses one


def test_the_user_is_told_when_mgcv_drops_part_of_a_badly_scaled_model():
    data = weak_signal(2)
    formula = 'normal ~ I(1e7 * a) + s(x, bs="gp", k=6)'
    assert "rescale" in spplus.crosscheck(formula, data, "gam").explanation
    assert spplus.crosscheck(formula.replace("I(1e7 * a)", "a"), data, "gam").agrees


def test_equally_spaced_values_agree_though_rounding_picks_their_basis():
    check = spplus.crosscheck("yield ~ s(lon, lat, k=50)", sources.wheat().data, "gam")
    assert check.agrees


def test_another_minimum_is_recognised(monkeypatch):
    data = weak_signal(17)
    other = spplus.gam(CURVE, data, engine="mgcv", sp=[30.44])
    assert other.score < spplus.gam(CURVE, data, engine="mgcv").score
    plant_search_result(monkeypatch, lambda sp: 30.44)
    check = spplus.crosscheck(CURVE, data, "gam")
    assert (check.agrees, check.cause) == (False, "local minimum")


def test_a_point_beyond_the_ridge_that_is_no_minimum_is_not(monkeypatch):
    plant_search_result(monkeypatch, lambda sp: 5.0)
    assert spplus.crosscheck(CURVE, weak_signal(17), "gam").cause == "unexplained"


def test_a_flat_criterion_is_recognised(monkeypatch):
    plant_search_result(monkeypatch, lambda sp: sp * 1000)
    check = spplus.crosscheck(CURVE, weak_signal(1), "gam", method="REML")
    assert (check.tolerances, check.cause) == ("flat criterion", "flat criterion")
    assert "s(x)" in check.explanation


def test_a_flat_criterion_does_not_excuse_a_search_that_stops_early(monkeypatch):
    plant_search_result(monkeypatch, lambda sp: sp / 1000)
    check = spplus.crosscheck(CURVE, weak_signal(1), "gam", method="REML")
    assert check.cause == "unexplained"


def test_mgcvs_stopping_rule_is_recognised(monkeypatch):
    regressions = native.Regressions
    monkeypatch.setattr(
        native,
        "Regressions",
        lambda request, *rest: regressions(replace(request, tolerance=1e-9), *rest),
    )
    check = spplus.crosscheck(CURVE, weak_signal(17), "gam", method="REML")
    assert (check.agrees, check.cause) == (False, "stopping rule")


@pytest.mark.sweep(1)
@pytest.mark.parametrize("shuffle", range(4))
def test_an_sp_with_no_effect_is_recognised(shuffle):
    # A trend lies in the smooth's null space, so even the rows' order moves each engine's path.
    case = plain_case(504)
    data = case.inputs().data.sample(frac=1, random_state=shuffle)
    check = spplus.crosscheck(case.formula, data, "augmented", **case.options)
    assert check.cause in (None, "flat criterion")


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.005, 0.9])
def test_an_sp_with_no_effect_does_not_excuse_wrong_ones(monkeypatch, factor):
    plant_search_result(monkeypatch, lambda sp: sp * factor)
    assert plain_case(504).check()["augmented"].cause == "unexplained"


def test_two_fits_that_exist_can_be_compared(data):
    from spplus.agreement import compare_fits

    in_r = spplus.spatial_plus(GAUSSIAN, data, engine="mgcv")
    assert compare_fits(spplus.spatial_plus(GAUSSIAN, data), in_r).agrees
    assert not compare_fits(spplus.spatial_plus(GAUSSIAN, data, gamma=1.05), in_r).agrees
    with pytest.raises(spplus.InputError, match="same model"):
        compare_fits(spplus.gam(GAUSSIAN, data), in_r)


@pytest.mark.parametrize(("k", "aligned"), [(", k=4", [3.0, 2.0, 1.0]), ("", [1.0, 2.0, 3.0])])
def test_swapped_columns_are_put_in_order_in_a_reduced_field_but_not_among_areas(k, aligned):
    data, nb = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
    formula = f'SID74 ~ s(county, bs="mrf", xt=list(nb=nb){k})'
    solution = internals(spplus.gam(formula, data, env={"nb": nb}, sp=[1])).solution
    ours, theirs = (
        {
            name: {"s(county)": np.array(own)}
            for name in ("basis coefficients", "basis standard errors")
        }
        for own in ([1.0, 2.0, 3.0], [3.0, 2.0, 1.0])
    )
    align_centred_columns(solution, ours, theirs)
    assert ours["basis coefficients"]["s(county)"].tolist() == aligned
