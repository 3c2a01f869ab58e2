"""`spplus fit`, `compare`, `assess` and `crosscheck`: the options, the numbers and the files."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus

BOSTON = spplus.load_dataset("boston")
SIDS = spplus.load_dataset("nc_sids")
NEIGHBOURS = spplus.load_neighbours("nc_sids")
README = "log(CMEDV) ~ NOX + RM + LSTAT + s(x, y, k=100)"
SMALL = "CMEDV ~ NOX + RM + s(x, y, k=12)"
COUNTS = "SID74 ~ I(NWBIR74/BIR74) + offset(log(BIR74)) + "
ICAR = COUNTS + 's(county, bs="mrf", k=30, xt=list(nb=nb))'


def effects(outcome):
    return pd.DataFrame(outcome.json["effects"]).set_index("term")


def assert_same_effects(outcome, expected):
    pd.testing.assert_frame_equal(effects(outcome), expected, rtol=1e-9, check_index_type=False)


def test_fit_gives_mgcvs_spatial_plus(cli):
    outcome = cli("fit", "boston", README, "--json")
    assert effects(outcome).loc["NOX", "estimate"] == pytest.approx(-1.413214, abs=1e-6)
    assert effects(outcome).loc["NOX", "std_error"] == pytest.approx(0.223198, abs=1e-6)
    assert outcome.json["edf"] == pytest.approx(94.0570, abs=1e-4)
    assert outcome.json["score"] == pytest.approx(0.03435193, abs=1e-8)
    assert outcome.json["sp"] == {"s(x,y)": pytest.approx(0.00165062, abs=1e-8)}
    assert list(outcome.json["first_stages"]) == ["NOX", "RM", "LSTAT"]


def test_compare_gives_mgcvs_numbers_for_each_model(cli):
    found = cli("compare", "boston", README, "--json").json
    nox = {row["model"]: row["estimate"] for row in found["effects"] if row["term"] == "NOX"}
    assert list(nox) == ["null", "spatial", "rsr", "gsem", "spatial_plus", "augmented"]
    assert nox["spatial"] == pytest.approx(-1.295428, abs=1e-6)
    assert nox["spatial_plus"] == pytest.approx(-1.413214, abs=1e-6)
    assert {row["model"]: row["aic"] for row in found["models"]}["gsem"] is None


@pytest.mark.sweep(4)
@pytest.mark.parametrize(
    ("flags", "model", "arguments"),
    [
        ("--model gam --method REML", "gam", {"method": "REML"}),
        ("--model spatial --sp 0.5", "gam", {"sp": [0.5]}),
        ("--model rsr --weights AGE", "rsr", {"weights": "AGE"}),
        ("--model gsem --offset DIS", "gsem", {"offset": "DIS"}),
        ("--model augmented --gamma 4", "augmented", {"gamma": 4}),
        ("--model Spatial+ --scale 9 --select", "spatial_plus", {"scale": 9, "select": True}),
        ("--family Gamma --unweighted", "spatial_plus", {"family": "Gamma", "weighted": False}),
        ("--covariates RM --spatial s(x,y)", "spatial_plus", {"covariates": ["RM"]}),
        ("--covariate-sp 3", "spatial_plus", {"covariate_sp": 3}),
    ],
)
def test_options_are_the_functions_arguments(cli, flags, model, arguments):
    expected = getattr(spplus, model)(SMALL, BOSTON, **arguments).tidy()
    assert_same_effects(cli("fit", "boston", SMALL, "--json", *flags.split()), expected)


def test_the_null_model_is_least_squares(cli):
    X = np.column_stack([np.ones(len(BOSTON)), BOSTON["NOX"], BOSTON["RM"]])
    outcome = cli("fit", "boston", SMALL, "--model", "null", "--json", "--fitted", "f.csv")
    assert_allclose(effects(outcome)["estimate"], np.linalg.lstsq(X, BOSTON["CMEDV"], None)[0])


def test_env_knots_and_intervals(cli):
    knots = BOSTON[["x", "y"]].iloc[::20]
    knots.to_csv("knots.csv", index=False)
    fit = spplus.spatial_plus(SMALL, BOSTON, knots=knots)
    flags = "--env k_sp=3*4 --knots knots.csv --level 0.8 --cov-type cluster --groups TOWN --json"
    outcome = cli("fit", "boston", SMALL.replace("12", "k_sp"), *flags.split())
    assert_same_effects(outcome, fit.tidy(0.8, "cluster", BOSTON["TOWN"]))


def test_text_is_the_summary_with_intervals(cli):
    fit = spplus.spatial_plus(SMALL, BOSTON)
    out = cli("fit", "boston", SMALL, "--level", "0.9").out
    assert out.startswith(str(fit.summary()))
    assert f"{fit.tidy(0.9).loc['NOX', 'conf_low']:.5g}" in out.partition("90% confidence")[2]


def write_gal(path):
    entries = [f"{_word(a)} {len(b)}\n{' '.join(map(_word, b))}" for a, b in NEIGHBOURS.items()]
    Path(path).write_text("\n".join([str(len(entries)), *entries]))


def _word(name):
    return name.replace(" ", "_")


@pytest.mark.parametrize(
    "smooth",
    ['s(county, bs="mrf", k=30)', 's(county, bs="mrf", k=30, xt=list(nb=my.list))'],
)
def test_neighbours_come_with_the_data_set_or_from_a_file(cli, smooth):
    expected = spplus.spatial_plus(ICAR, SIDS, family="poisson", env={"nb": NEIGHBOURS}).tidy()
    arguments = (COUNTS + smooth, "--family", "poisson", "--json")
    assert_same_effects(cli("fit", "nc_sids", *arguments), expected)
    SIDS.assign(county=SIDS["county"].map(_word)).to_csv("sids.csv", index=False)
    write_gal("nc.gal")
    assert_same_effects(cli("fit", "sids.csv", *arguments, "--neighbours", "nc.gal"), expected)


def test_neighbours_from_a_map(cli):
    import geopandas
    from shapely import box

    rng = np.random.default_rng(1)
    cells = {f"a{i}": box(i, 0, i + 1, 1) for i in range(8)}
    areas = geopandas.GeoDataFrame({"area": list(cells)}, geometry=list(cells.values()), crs=32619)
    areas.to_file("map.gpkg")
    data = pd.DataFrame({"area": list(cells) * 5, "z": rng.normal(size=40)})
    data["y"] = data["z"] + np.tile(np.arange(8), 5) + rng.normal(size=40)
    data.to_csv("d.csv", index=False)
    chain = {f"a{i}": [f"a{j}" for j in (i - 1, i + 1) if 0 <= j < 8] for i in range(8)}
    formula = 'y ~ z + s(area, bs="mrf", xt=list(nb=nb))'
    outcome = cli("fit", "d.csv", formula, "--neighbours", "map.gpkg", "--json")
    assert_same_effects(outcome, spplus.spatial_plus(formula, data, env={"nb": chain}).tidy())


def test_compare_runs_the_poisson_icar_analysis(cli):
    out = cli("compare", "nc_sids", ICAR, "--family", "poisson", "--method", "REML").out
    # From examples/areal_counts.R.
    assert next(line for line in out.splitlines() if "Spatial+" in line).split()[1] == "1.891"
    assert "Left out: gSEM" in out


def test_compare_gives_a_full_rank_field_a_smaller_first_stage(cli):
    formula = COUNTS + 's(county, bs="mrf")'
    call = "compare", "nc_sids", formula, "--family", "poisson", "--json"
    assert [row["model"] for row in cli(*call).json["models"]][-2:] == ["spatial_plus", "augmented"]
    found = cli(*call, "--allow", "full_rank_stage").json
    assert [row["model"] for row in found["models"]] == ["null", "spatial", "rsr"]
    assert "passes through every row" in found["omitted"]["spatial_plus"]


def test_written_tables_keep_every_row(cli):
    data = SIDS.assign(share=SIDS["NWBIR74"] / SIDS["BIR74"], fitted="mine")
    data.loc[3, "share"] = np.nan
    data.to_csv("d.csv", index=False)
    new = data.drop(columns="SID74").head(6)
    new.to_csv("new.csv", index=False, sep=";", decimal=",")
    formula = "SID74 ~ share + offset(log(BIR74)) + s(x, y, k=10)"
    flags = "--fitted f.csv --trends s.tsv --newdata new.csv --predictions p.csv"
    outcome = cli("fit", "d.csv", formula, "--family", "poisson", "--json", *flags.split())
    with pytest.warns(spplus.DroppedRowsWarning):
        fit = spplus.spatial_plus(formula, data, family="poisson")

    fitted, stage, predicted = map(spplus.read_table, ("f.csv", "s.tsv", "p.csv"))
    assert fitted["county"].tolist() == data["county"].tolist()
    assert set(fitted["fitted"]) == {"mine"}
    assert_allclose(fitted["fitted.1"], fit.fittedvalues)
    assert_allclose(
        fitted["fitted.1"] + fitted["residual"],
        data["SID74"].drop(3).reindex(data.index),
        atol=1e-9,
    )
    assert_allclose(fitted["spatial_effect"], fit.spatial_effect())
    assert_allclose(stage["residual_share"], fit.covariate_fits["share"].resid)
    assert_allclose(stage["trend_share"] + stage["residual_share"], data["share"])
    assert_allclose(predicted["fit"], fit.fittedvalues.head(6))
    assert_allclose(predicted["se_link"], fit.predict(new, se_fit=True)["se_fit"])
    assert_allclose(np.exp(predicted["link"]), predicted["fit"])
    told = " ".join(outcome.json["warnings"])
    assert "1 of 100 rows were dropped" in told
    assert "1 of 6 new rows" in told
    assert "`fitted.1`" in told
    assert "Warning: 1 of 100 rows" in outcome.err


@pytest.mark.slow
def test_report_holds_the_call_and_the_warnings(cli):
    data = BOSTON.rename(columns={"NOX": "<b>x</b>"})
    data.loc[0, "RM"] = np.nan
    data.to_csv("d.csv", index=False)
    outcome = cli(
        "compare", "d.csv", "CMEDV ~ `<b>x</b>` + s(x, y, k=12) + RM", "--report", "r.html"
    )
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Spatial+" in outcome.out
    assert "spplus compare d.csv" in page
    assert "1 of 506 rows were dropped" in page
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>x</b>" not in page


@pytest.mark.r
def test_both_engines_from_the_command_line(cli):
    found = cli("fit", "boston", README, "--model", "gam", "--engine", "mgcv", "--json")
    assert found.json["engine"] == "mgcv"
    assert effects(found).loc["NOX", "estimate"] == pytest.approx(-1.295428, abs=1e-6)
    assert "agree in all" in cli("crosscheck", "boston", SMALL, "--newdata", "boston").out


@pytest.mark.r
def test_a_disagreement_exits_with_1(cli, monkeypatch):
    from spplus.native.engine import NativeEngine

    set_up = NativeEngine.__init__

    def with_wrong_gamma(self, request, *arguments, **keywords):
        set_up(self, dataclasses.replace(request, gamma=5.0), *arguments, **keywords)

    monkeypatch.setattr(NativeEngine, "__init__", with_wrong_gamma)
    found = cli("crosscheck", "boston", SMALL, "--model", "gam", "--json", code=1).json
    assert found["agrees"] is False
    assert not all(row["agrees"] for row in found["table"])


@pytest.mark.parametrize("stage", ['s(county, bs="mrf", k=11, fx=TRUE)', "BIR79 + s(x, y, k=9)"])
@pytest.mark.parametrize("prefix", ["", "I(NWBIR74/BIR74) ~ "])
def test_a_first_stage_of_its_own(cli, stage, prefix):
    options = ["--family", "poisson", "--first-stage", prefix + stage, "--trends", "trends.csv"]
    outcome = cli("fit", "nc_sids", ICAR, *options, "--json")
    fit = spplus.spatial_plus(
        ICAR, SIDS, family="poisson", env={"nb": NEIGHBOURS}, first_stage=stage
    )
    assert_same_effects(outcome, fit.tidy())
    assert len(pd.read_csv("trends.csv")) == len(SIDS)


def test_spatial_is_repeated_for_several_smooths(cli):
    formula, parts = "CMEDV ~ NOX + s(x) + s(y) + s(RM)", ["s(x)", "s(y)"]
    outcome = cli("fit", "boston", formula, "--spatial", parts[0], "--spatial", parts[1], "--json")
    assert_same_effects(outcome, spplus.spatial_plus(formula, BOSTON, spatial=parts).tidy())


@pytest.mark.slow
def test_assess_gives_the_functions_answer_and_exits_with_0_despite_doubts(cli):
    formula = "log(CMEDV) ~ LSTAT + s(x, y, k=15)"
    answer, text = (
        spplus.assess(formula, spplus.load_dataset("boston")),
        cli("assess", "boston", formula).out,
    )
    assert "covariates='s(LSTAT)'" in answer.doubts[0]
    assert text.partition("for doubt")[0] == str(answer).partition("for doubt")[0]
    assert "--covariates 's(LSTAT)'" in " ".join(text.split())
    assert "covariates=" not in text
    shown = json.loads(cli("assess", "boston", formula, "--json", "--report", "a.html").out)
    assert (len(shown["doubts"]), shown["cov_type"]) == (len(answer.doubts), "spatial")
    assert shown["effects"][0]["conf_low"] == pytest.approx(answer.effects.conf_low["LSTAT"])
    assert shown["bounds"][0]["low"] == pytest.approx(answer.bounds.low["LSTAT"])
    assert "spplus assess boston" in Path("a.html").read_text(encoding="utf-8")


def test_assess_takes_a_period_and_a_number_of_blocks_and_counts_rows_from_one(cli, survey):
    slipped = survey.y + 500 * (survey.z == survey.z.max())
    survey.assign(y=slipped, wave=np.arange(len(survey)) % 2).to_csv("d.csv", index=False)
    more = ("--period", "wave", "--groups", "15", "--json")
    shown = json.loads(cli("assess", "d.csv", "y ~ z + s(u, v, k=8)", *more).out)
    assert (shown["period"], shown["blocks"]) == ("wave", 15)
    assert f"row(s) {survey.z.argmax() + 1}, counted from 1. " in shown["doubts"][0]


@pytest.mark.sweep(1)
@pytest.mark.parametrize("command", ["fit", "compare", "assess"])
def test_exponentiate_gives_rate_ratios(cli, command):
    model = ("nc_sids", "SID74 ~ log(BIR74) + s(x, y, k=10)", "--family", "poisson")
    plain, ratios = (
        json.loads(cli(command, *model, "--json", *more).out)["effects"][-1]
        for more in ([], ["--exponentiate"])
    )
    assert ratios["conf_low"] == pytest.approx(np.exp(plain["conf_low"]))
    assert "Rate ratio" in cli(command, *model, "--exponentiate").out


@pytest.mark.slow
def test_fitted_values_beside_2000_columns_come_with_no_warning(cli):
    wide = pd.DataFrame(np.zeros((40, 2000))).add_prefix("c").assign(name="a").copy()
    pd.concat([wide, BOSTON[:40]], axis=1).to_csv("wide.csv", index=False)
    outcome = cli("fit", "wide.csv", "CMEDV ~ RM + s(x, y, k=6)", "--fitted", "out.csv")
    assert outcome.err == "Wrote out.csv\n"


def test_new_rows_are_read_with_the_fits_types(cli, survey):
    data = survey.assign(sex=["F", "M"] * 60, code=["1", "1a", "x"] * 40)
    data.to_csv("d.csv", index=False)
    data[::6].to_csv("new.csv", index=False)
    formula = "height ~ sex + code"
    cli("fit", "d.csv", formula, "--model", "gam", "--newdata", "new.csv", "--predictions", "p.csv")
    expected = spplus.gam(formula, data).fittedvalues[::6].to_numpy()
    assert pd.read_csv("p.csv").fit.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("file", ["sf.rds", "layers.gpkg$areas", "keyed.gal"])
def test_neighbours_from_maps_and_keyed_files(cli, file):
    samples = Path(__file__).parents[1] / "tables" / "samples" / "areas"
    model = ('v ~ z + s(name, bs="mrf")', "--model", "gam", "--method", "REML", "--json")
    found = cli("fit", samples / "data.csv", *model, "--neighbours", samples / file).json
    expected = pd.read_csv(samples / "answers.csv").estimate[0]
    assert found["effects"][1]["estimate"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "assess"])
def test_the_effects_of_changes_by_group(cli, survey, command):
    survey.assign(half=["<a>", "b"] * 60).to_csv("d.csv", index=False)
    formula = "count ~ z + u + soil + s(x, y, k=10)"
    asked = ["--change", "z=iqr", "--change", "u=0,0.5", "--change", "soil", "--by", "half"]
    given = [command, "d.csv", formula, "--family", "poisson", "--model", "augmented", *asked]
    found = pd.DataFrame(cli(*given, "--cov-type", "robust", "--json").json["changes"])
    fit = spplus.augmented(formula, pd.read_csv("d.csv"), family="poisson")
    for variable, change in {"z": "iqr", "u": (0, 0.5), "soil": None}.items():
        for scale in ("difference", "ratio"):
            expected = fit.effect(variable, change, scale=scale, by="half", cov_type="robust")
            own = found.query("variable == @variable and scale == @scale")
            assert own[list(expected)].to_numpy() == pytest.approx(expected.to_numpy())
    printed = cli(*given, *["--report", "page.html"] * (command == "assess")).out
    assert "Ratio of the mean responses, for u from 0 to 0.5" in printed
    assert "half = <a>, soil = sand" in printed
    if command == "assess":
        assert "half = &lt;a&gt;, soil = sand" in Path("page.html").read_text()
    assert "--change" in cli(command, "d.csv", formula, "--by", "half", code=2).err
