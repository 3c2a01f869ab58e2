"""The stored studies: that they are what the code gives, and bear out what the docs say."""

import numpy as np
import pytest
import xarray

from spplus import run_study, simulate
from spplus.agreement.tolerances import ESTIMATED, FIXED
from spplus.models.analysis import analyse
from spplus.study.results import plan_of, same_data
from validation.studies import designs, disease_maps, tables
from validation.studies.designs import DESIGNS, PAPER, load
from validation.studies.tables import summary

# The replicates and models whose causes docs/paper.md gives.
BEYOND_TOLERANCE = {
    "paper-poisson": [(replicate, "rsr_fx") for replicate in (25, 34, 49, 64, 91)],
    "paper-binomial": [(replicate, "rsr_fx") for replicate in (33, 41, 43, 54, 69, 89)],
}


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", DESIGNS)
def test_a_stored_study_is_complete_and_its_first_replicate_can_be_repeated(name):
    design, stored = DESIGNS[name], load(name)
    assert plan_of(stored).scenario == design.scenario
    assert stored.replicate.values.tolist() == list(range(design.replicates))
    assert plan_of(stored).engines == design.engines

    options = {"models": "spatial_plus", "cov_types": design.cov_types}
    again = run_study(design.scenario, replicates=1, **options)
    assert same_data(again.checksum, stored.checksum[0])
    # mgcv's stored answer, where there is one, tests the native engine on a machine with no R.
    expected = stored.sel(replicate=0, model="spatial_plus", engine=design.engines[-1])
    for variable in (v for v in again if v.startswith(("estimate", "std_error"))):
        gap = abs(again[variable].item() - expected[variable].item()) / expected.std_error.item()
        assert gap < ESTIMATED.coefficients


@pytest.mark.parametrize("name", PAPER)
def test_the_engines_differ_only_where_the_docs_say(name):
    study = load(name)
    assert study.converged.all()
    beyond = tables.beyond_tolerance(study).to_series()
    assert beyond.index[beyond].tolist() == BEYOND_TOLERANCE.get(name, [])


@pytest.mark.r
def test_unpenalised_rsr_agrees_once_mgcv_iterates_further():
    scenario = DESIGNS["paper-poisson"].scenario
    formula, data = scenario.formula[:-1] + ", fx=TRUE)", simulate(scenario, 0, replicate=64)
    fit = analyse(formula, data, family="poisson", engine="mgcv", tolerance=1e-9).fit("rsr")
    stored = load("paper-poisson").estimate.sel(replicate=64, model="rsr_fx", engine="native")
    assert abs(stored - fit.params["x"]) < FIXED.coefficients * fit.bse["x"]


def test_the_identities_of_the_papers_appendix_hold():
    estimate = load("paper-gaussian").estimate
    for models in (["null", "rsr", "rsr_fx"], ["spatial_fx", "gsem_fx", "spatial_plus_fx"]):
        assert np.ptp(estimate.sel(model=models).values, axis=1).max() < 1e-8


def test_robust_intervals_cover_under_uneven_noise():
    models = ["spatial_plus", "augmented"]
    assert (summary("intervals-uneven", "robust").coverage[models] >= 0.93).all()
    assert (summary("intervals-uneven", "bayes").coverage[models] < 0.9).all()


@pytest.mark.parametrize("name", ["intervals-unconfounded", "intervals-unconfounded-reml"])
@pytest.mark.parametrize("cov_type", ["bayes", "robust"])
def test_the_confounding_test_keeps_its_size(name, cov_type):
    assert summary(name, cov_type).rejection["augmented"] <= 0.075


def test_the_recipe_for_disease_maps_covers_with_a_smooth_confounder():
    study = xarray.load_dataset(disease_maps.PATH).sel(confounder="smooth")
    covers = study.covers.sel(first_stage=disease_maps.RECIPE, model=["spatial_plus", "augmented"])
    assert (covers.fillna(0).mean("replicate") >= 0.92).all()

    again = disease_maps.one_replicate("North Carolina", "smooth", 0)
    for *keys, estimate, _ in (row for row in again if row[3] == disease_maps.RECIPE):
        stored = study.estimate.sel(map=keys[0], replicate=0, first_stage=keys[3], model=keys[4])
        assert stored.sel(cov_type=keys[5]) == pytest.approx(estimate, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.name)
def test_the_docs_tables_are_those_of_the_stored_files(page):
    assert page.read_text(encoding="utf-8") == tables.updated(page)


def test_one_engine_can_be_run_again_only_on_the_same_data():
    stored = load("paper-gaussian")
    native, mgcv = stored.sel(engine=["native"]), stored.sel(engine=["mgcv"])
    xarray.testing.assert_equal(designs.merge_engines([native, mgcv]), stored)
    with pytest.raises(SystemExit, match="different data"):
        designs.merge_engines([native.assign_coords(checksum=native.checksum + 1e-4), mgcv])


def test_the_searchs_last_step_is_not_lost_in_the_error_of_pirls():
    # Here that step gains only 4e-11 of the score.
    scenario = DESIGNS["paper-exponential"].scenario
    data = simulate(scenario, 0, replicate=44)
    fit = analyse(scenario.formula, data, family="Gamma(link=log)").fit("rsr")
    expected = load("paper-exponential").edf.sel(replicate=44, model="rsr", engine="mgcv")
    assert abs(fit.edf - expected) < ESTIMATED.edf
