"""Curves, lines of responses and maps of exceedance draw the numbers of their tables."""

import numpy as np
import pytest
from bs4 import BeautifulSoup
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import spplus
from spplus.plots import plot_curve, plot_response, plot_spatial_effect
from spplus.report import render_report

FORMULA = "count ~ z * soil + s(u, k=5) + s(x, y, k=10)"


@pytest.fixture
def fit(survey):
    return spplus.gam(FORMULA, survey, family="poisson")


def test_a_curve_for_each_group_with_its_band(fit):
    options = {"by": "soil", "exponentiate": True, "simultaneous": True}
    (ax,) = plot_curve(fit, "z", Figure(), **options).axes
    table = fit.curve("z", **options)
    for line, band, soil in zip(ax.lines, ax.collections, ["clay", "loam", "sand"], strict=False):
        assert line.get_label() == f"soil = {soil}"
        assert_allclose(line.get_ydata(), table.estimate[soil])
        assert band.get_paths()[0].vertices[:, 1].max() == table.conf_high[soil].max()
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "rate ratio")
    assert "simultaneous" in " ".join(ax.get_title().split())


def test_a_line_for_each_held_value(fit):
    (ax,) = plot_response(fit, "z", Figure(), at={"u": [0.2, 0.8], "soil": "sand"}).axes
    for line, u in zip(ax.lines, [0.2, 0.8], strict=True):
        (alone,) = plot_response(fit, "z", Figure(), at={"u": u, "soil": "sand"}).axes[0].lines
        assert line.get_label() == f"u = {u}"
        assert_allclose(line.get_ydata(), alone.get_ydata())
    with pytest.raises(spplus.InputError, match="1 to 10 lines"):
        plot_response(fit, "z", Figure(), at={"u": np.linspace(0, 1, 11)})


def test_exceedance_by_area():
    data, env = spplus.load_dataset("nc_sids"), {"nb": spplus.load_neighbours("nc_sids")}
    formula = 'SID74 ~ offset(log(BIR74)) + s(county, bs="mrf", k=10, xt=list(nb=nb))'
    fit = spplus.gam(formula, data, family="poisson", env=env)
    (ax,) = plot_spatial_effect(fit, Figure(), exceeds=0.1).axes
    drawn = np.concatenate([line.get_xdata() for line in ax.lines if len(line.get_xdata()) > 2])
    assert_allclose(np.sort(drawn), np.sort(fit.spatial_effect(exceeds=0.1)))


@pytest.mark.slow
def test_the_report_of_a_treated_smooth_is_whole_and_its_script_repeats_it(survey):
    answer = spplus.assess("height ~ s(z, k=5) + s(x, y, k=12)", survey, method="REML")
    page = BeautifulSoup(render_report(answer, changes={"z": "iqr"}, by="soil"), "html.parser")
    assert not page.select(".unknown")
    assert all(text in page.text for text in ("The curve of s(z)", "soil = loam"))
    exec(page.select_one("#reproduce pre").text, scope := {"data": survey})
    assert BeautifulSoup(scope["page"], "html.parser") == page
