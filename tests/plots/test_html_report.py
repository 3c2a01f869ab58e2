"""The report, read as a browser would parse it."""

import base64
import io
import warnings
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from PIL import Image

import spplus
from spplus.report import page as page_module
from spplus.report import render_report
from validation.studies import realistic

MARKUP = "<b>x</b>"
SCRIPT = '"><script>alert(1)</script>'
FORMULA = f"z ~ `{MARKUP}` + soil + s(x, y, k=20)"


def sample(confounding=3.0):
    random = np.random.default_rng(2)
    d = pd.DataFrame(random.uniform(size=(300, 2)), columns=["x", "y"])
    field = np.sin(5 * d.x) * np.cos(4 * d.y)
    d[MARKUP] = field + random.normal(0, 0.2, 300)
    d["soil"] = pd.Categorical(random.choice(["clay", SCRIPT], 300), ["clay", SCRIPT])
    d["z"] = d[MARKUP] - confounding * field + random.normal(0, 0.3, 300)
    return d


def parsed(comparison, **options):
    return BeautifulSoup(render_report(comparison, **options), "html.parser")


def table(page, title):
    caption = next(each for each in page.select("caption") if each.text.startswith(title))
    rows = [[cell.text for cell in row.select("td")] for row in caption.parent.select("tbody tr")]
    return {row[0]: row[1:] for row in rows}


def findings(page, mood):
    return " ".join(each.text for each in page.select(f"#findings .{mood}"))


@pytest.fixture(scope="module")
def whole():
    data = sample()
    data.loc[:2, MARKUP] = np.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        comparison = spplus.compare(FORMULA, data)
    options = {"level": 0.9, "cov_type": "robust", "call": f"spplus compare {SCRIPT}"}
    with warnings.catch_warnings(action="error"):
        page = parsed(comparison, warnings=[*caught, *caught, SCRIPT], **options)
    return data, comparison, page


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing is most of a page's cost, and has its own tests."""
    monkeypatch.setattr(page_module, "_image", lambda picture: {"text": picture.caption})


@pytest.mark.slow
def test_users_text_stays_text(whole):
    page = whole[2]
    assert not page.select("b, script")
    for place in ("#effects-by-model", "#findings", "#spatial-confounding", "pre"):
        assert MARKUP in page.select_one(place).text
    for place in ("#effects-by-model", "#warnings", "#reproduce"):
        assert SCRIPT in page.select_one(place).text
    assert SCRIPT in page.select_one("img")["alt"]


@pytest.mark.slow
def test_the_page_needs_nothing_else(whole):
    page = whole[2]
    assert not page.select("link, [href], [src]:not(img)")
    assert "url(" not in page.style.string
    assert len(page.select("img")) == 6  # effects, k, residuals, location and two trends
    for image in page.select("img"):
        png = base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))
        assert np.asarray(Image.open(io.BytesIO(png))).std() > 10
    assert not page.select(".unknown")


def test_the_tables_hold_the_fits_numbers(whole):
    data, comparison, page = whole
    term = f"`{MARKUP}`"
    expected = comparison.tidy(0.9, "robust").xs(term, level="term")
    shown = [[float(cell) for cell in row[:4]] for row in table(page, term).values()]
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    np.testing.assert_allclose(shown, expected[columns], rtol=5e-4)

    test = spplus.confounding_test(FORMULA, data.dropna(), cov_type="robust")
    shown = [float(cell) for cell in table(page, "The effect of each trend")[term][:3]]
    np.testing.assert_allclose(
        shown, test.iloc[0][["estimate", "std_error", "statistic"]].astype(float), rtol=5e-4
    )
    fit = comparison.fits["augmented"]
    moran = float(table(page, "Moran")["Augmented"][0])
    assert moran == pytest.approx(spplus.morans_i(fit).statistic, rel=5e-3)
    assert page.select_one("caption").text.startswith("Effects by the augmented model, with robust")
    shown = [float(cell) for cell in table(page, "Effects by the augmented")[term][:3]]
    expected = fit.tidy(0.9, "robust").loc[term, ["estimate", "conf_low", "conf_high"]]
    np.testing.assert_allclose(shown, expected, rtol=5e-4)


def test_warnings_are_given_once_in_plain_words(whole):
    page = whole[2]
    headings = [each.text for each in page.select("#warnings strong")]
    assert headings == ["Some rows were left out.", "Warning."]
    assert "n = 297 (3 dropped)" in page.text


def test_versions_are_listed(whole):
    for library in ("spplus", "numpy", "scipy"):
        assert f"{library} {version(library)}" in whole[2].select_one("#reproduce").text


def test_the_findings_follow_the_truth(whole, no_pictures):
    assert "There are signs of" in whole[2].select_one("#spatial-confounding").text
    clean = parsed(spplus.compare(FORMULA, sample(confounding=0)))
    assert "No clear sign of" in clean.select_one("#spatial-confounding").text
    assert not findings(clean, "doubt")
    cramped = findings(parsed(spplus.compare(FORMULA.replace("k=20", "k=6"), sample())), "doubt")
    assert "at k=6" in cramped
    assert "more than chance" in cramped


def test_wide_bounds_stand_in_place_of_an_all_clear_and_the_methods_can_be_pasted(no_pictures):
    data, _, formula, _ = realistic.fine_errors(1, n=300, k=30)
    data["district"] = (4 * data.u).astype(int) * 4 + (4 * data.v).astype(int)
    page = parsed(spplus.assess(formula, data, method="REML", level=0.9))
    assert "Finer confounding cannot be ruled out" in findings(page, "caution")
    assert not findings(page, "fine")
    methods = page.select_one("#methods p").text
    for part in (formula, "300 observations", "by REML", "90%", "30 compact blocks", "on 29 deg"):
        assert part in methods
    assert f"spplus {version('spplus')}" in methods
    grouped = spplus.assess(formula, data, groups="district")
    shown = [float(cell) for cell in table(parsed(grouped), "x, of which")["Augmented"][2:4]]
    np.testing.assert_allclose(shown, grouped.effects.iloc[0][-2:], rtol=5e-4)


def test_a_check_that_does_not_apply_says_why():
    data = sample().assign(area=lambda d: (d.x * 8).astype(int).astype("category"))
    page = parsed(spplus.compare(f'z ~ `{MARKUP}` + s(area, bs="re")', data))
    assert "no k to vary" in page.select_one("#sensitivity-to-k .unknown").text
    assert "Residual pattern: not checked" in findings(page, "unknown")
    assert len(page.select("img")) == 4


@pytest.mark.slow
def test_a_full_rank_field_gets_a_first_stage_and_an_answer():
    # With a coefficient for each county, the trend of a county's covariate is the covariate.
    data, nb = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
    formula = (
        'SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74)) + s(county, bs="mrf", xt=list(nb=nb))'
    )
    comparison = spplus.compare(formula, data, family="poisson", env={"nb": nb})
    page = parsed(comparison)
    assert "first_stage=" in page.select_one("#findings").text
    answer = spplus.assess(formula, data, family="poisson", env={"nb": nb})
    (shown,) = table(page, "Effects by the augmented").values()
    assert float(shown[0]) == pytest.approx(answer.effects["estimate"].item(), rel=5e-4)
    assert "This plot failed" not in page.text


def test_an_untestable_trend_is_not_called_unconfounded(no_pictures):
    with pytest.warns(spplus.ConfoundingWarning):
        comparison = spplus.compare(FORMULA.replace("k=20", "k=20, fx=TRUE"), sample())
    page = parsed(comparison)
    assert "no penalty" in page.select_one("#spatial-confounding .unknown").text
    assert not page.select("#spatial-confounding .fine")


def test_an_unforeseen_failure_costs_only_its_own_part(whole, monkeypatch):
    def fail(*arguments, **options):
        raise np.linalg.LinAlgError(MARKUP)

    monkeypatch.setattr(page_module, "_image", fail)
    monkeypatch.setattr(spplus.assessment.noise_checks, "morans_i", fail)
    page = parsed(whole[1])
    assert f"LinAlgError: {MARKUP}" in findings(page, "unknown")
    assert "This plot failed" in page.select_one("#effects-by-model .unknown").text
    assert len(table(page, f"`{MARKUP}`")) == 6
    assert table(page, "Concurvity")
    assert not page.select("b")


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": 'negbin(3, link="sqrt")', "sp": [0.5, -1], "covariates": "a", "weighted": False},
        {"family": "quasipoisson", "method": "REML", "gamma": 1.4, "covariate_sp": 0.1},
        {
            "control": {"scale.est": "pearson", "newton": {"conv.tol": 1e-3}},
            "family": "quasipoisson",
        },
        {"na_action": "na.omit", "drop_unused_levels": False, "select": True},
        pytest.param({"engine": "mgcv"}, marks=pytest.mark.r),
    ],
)
def test_the_printed_call_repeats_the_analysis(options, no_pictures):
    data = sample()[:120].rename(columns={MARKUP: "a"})
    random = np.random.default_rng(0)
    data["count"], data["t"] = random.poisson(np.exp(2 + data.a / 3)), random.uniform(size=120)
    given = {"weights": 1 + data.t, "env": {"size": 8}}
    formula = "count ~ a + soil + s(t, k=4) + s(x, y, k=size)"
    with warnings.catch_warnings(action="ignore", category=spplus.SpplusWarning):
        comparison = spplus.compare(formula, data, **given, **options)
        page = parsed(comparison)
        scope = {"data": data, **given}
        exec(page.select_one("#reproduce pre").text, scope)
    pd.testing.assert_frame_equal(scope["comparison"].tidy(), comparison.tidy(), rtol=1e-10)
    assert BeautifulSoup(scope["page"], "html.parser") == page
    assert all(f"{name}=" in page.select_one("#reproduce pre").text for name in options)
    assert not page.select(".unknown")
    assert ("rpy2" in page.select_one("#reproduce").text) == ("engine" in options)


def test_bad_arguments_are_errors(whole):
    with pytest.raises(spplus.InputError, match="cov_type"):
        render_report(whole[1], cov_type="HC9")
    with pytest.raises(spplus.InputError, match=r"or compare\(\), not Fit"):
        render_report(whole[1].fits["spatial"])
