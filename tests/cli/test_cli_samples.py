"""Surveys, cases and controls, and imputed tables, on the command line and in the report."""

import importlib.util
import re
from pathlib import Path

import pandas as pd
import pytest

import spplus

_spec = importlib.util.spec_from_file_location(
    "sample_data", Path(__file__).parents[1] / "designs" / "sample_data.py"
)
_spec.loader.exec_module(sample_data := importlib.util.module_from_spec(_spec))

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

FORMULA = f"ill ~ gappy + {sample_data.MAP}"
SURVEY = (
    "--family",
    "binomial",
    "--survey-weights",
    "w",
    "--strata",
    "stratum",
    "--clusters",
    "psu",
)


def test_a_survey_is_fitted_as_in_python_and_its_weights_are_not_taken_for_repeats(cli):
    (data := sample_data.households()).to_csv("d.csv", index=False)
    found = cli("fit", "d.csv", FORMULA, *SURVEY, "--subset", "age > -1", "--json").json
    design = spplus.Survey("w", "stratum", "psu", "age > -1")
    fit = spplus.spatial_plus(FORMULA, data, family="binomial", sample=design)
    assert found["effects"][1]["std_error"] == pytest.approx(fit.bse.gappy)
    assert found["weights_are"] == "sampling"
    told = cli("fit", "d.csv", FORMULA, "--family", "binomial", "--weights", "w", code=2).err
    assert re.search("--survey-weights w .*--allow binary_weights", told)
    assert "--survey-weights" in cli("fit", "d.csv", FORMULA, "--strata", "stratum", code=2).err


def test_a_risk_needs_the_prevalence_or_says_what_it_assumes(cli):
    (data := sample_data.cases_and_controls()).to_csv("d.csv", index=False)
    call = ("fit", "d.csv", "y ~ x", "--model", "gam", "--family", "binomial", "--change", "x")
    assert "--prevalence SHARE" in " ".join(cli(*call).out.split())
    assert "Odds ratio, for x from 0 to 1" in cli(*call, "--case-control").out
    assert "--prevalence SHARE" in cli(*call, "--case-control", "--fitted", "f.csv", code=2).err
    fit = spplus.gam("y ~ x", data, family="binomial", sample=spplus.CaseControl(0.04))
    found = cli(*call, "--prevalence", "0.04", "--json").json["changes"][0]["estimate"]
    assert found == pytest.approx(fit.effect("x").estimate.item())


def test_imputed_tables_are_pooled_without_mices_table_of_gaps(cli):
    tables = sample_data.imputed(2)
    pd.concat([sample_data.households().assign(imputation=0), *tables]).to_csv("d.csv", index=False)
    found = cli("fit", "d.csv", FORMULA, *SURVEY, "--imputations", "imputation", "--json").json
    options = {"family": "binomial", "sample": sample_data.DESIGN}
    pooled = spplus.pool([spplus.spatial_plus(FORMULA, table, **options) for table in tables])
    assert found["effects"][1]["std_error"] == pytest.approx(pooled.tidy().std_error.gappy)


@pytest.mark.slow
def test_the_report_names_the_design_and_the_imputing(cli):
    pd.concat(sample_data.imputed(2)).to_csv("d.csv", index=False)
    more = ("--imputations", "imputation", "--change", "gappy", "--report", "r.html")
    assert "Rubin's rules" in cli("assess", "d.csv", FORMULA, *SURVEY, *more).out
    page = " ".join(Path("r.html").read_text(encoding="utf-8").split())
    for words in (
        "36 clusters (psu), 9 strata",
        "none of which splits a cluster",
        "2 imputed tables",
    ):
        assert words in page
    assert "could not be computed" not in page
    assert "plot failed" not in page
