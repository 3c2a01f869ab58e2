"""Figures as a journal and a notebook need them."""

import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import geopandas
import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import spplus
from spplus.plots import plot_response, plot_spatial_effect


@pytest.fixture(scope="module")
def counties():
    shapes = geopandas.read_file(Path(__file__).parents[2] / "examples" / "nc_sids.zip")
    return shapes.set_crs(4267).to_crs(32617).eval("z = NWBIR74 / BIR74")


@pytest.mark.parametrize("source", ["own", "nb"])
def test_a_map_one_column_wide_is_labelled_legible_and_grey_where_it_has_no_data(counties, source):
    data = counties.assign(z=counties.z.mask(counties.index < 7))
    data = data if source == "own" else data.drop(columns="geometry").dropna()
    field = 's(NAME, bs="mrf", k=20' + (")" if source == "own" else ", xt=list(nb=nb))")
    with spplus.errors.withholding.gathered():
        fit = spplus.gam(f"SID74 ~ z + {field}", data, env={"nb": counties})
    figure = plot_spatial_effect(fit, Figure((3.4, 2.2), layout="constrained"), se=False)
    figure.draw_without_rendering()
    (ax,) = figure.axes
    assert (ax.get_xlabel(), ax.child_axes[0].get_ylabel()) == ("Easting (m)", "effect")
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    colours = ax.collections[0].get_facecolors()
    assert len(colours) == 100
    assert np.isclose(colours, [168 / 255] * 3 + [1]).all(axis=1).sum() == 7


def test_spatial_plus_names_its_smooth_and_no_title_has_backticks(counties):
    data = counties.rename(columns={"x": "east km"})
    (ax,) = spplus.spatial_plus("SID74 ~ z + s(`east km`, y)", data).plot(Figure()).axes
    assert "f⁺" in ax.get_title()
    assert "`" not in ax.get_title() + ax.get_xlabel()


def test_the_response_follows_the_rate_ratio(counties):
    formula = "SID74 ~ z + offset(log(BIR74)) + s(x, y, k=15)"
    fit = spplus.spatial_plus(formula, counties, family="poisson")
    (ax,) = plot_response(fit, "z", Figure(), at={"BIR74": 1000}).axes
    z, rate = ax.lines[0].get_data()
    assert_allclose(np.diff(np.log(rate)) / np.diff(z), fit.params["z"])
    site = counties.iloc[[np.argsort(fit.spatial_effect().to_numpy())[50]]]
    eta = fit.predict(site.assign(z=z[0], BIR74=1000), se_fit=True).iloc[0]
    (band,) = (c.get_paths()[0].vertices for c in ax.collections if isinstance(c, PolyCollection))
    ends = np.unique(band[band[:, 0] == z[0], 1])
    assert_allclose(ends, np.exp(eta["fit"] + np.array([-1.96, 1.96]) * eta["se_fit"]), rtol=1e-4)
    with pytest.raises(spplus.InputError, match="no column 'zz'"):
        plot_response(fit, "zz")


@pytest.mark.slow
def test_a_notebook_shows_a_plot_once_whether_or_not_it_is_the_cells_value():
    script = """
import matplotlib, spplus
from IPython.core.interactiveshell import InteractiveShell
from matplotlib_inline.backend_inline import flush_figures
shell, shown = InteractiveShell.instance(), []
matplotlib.use("module://matplotlib_inline.backend_inline")
matplotlib.interactive(True)
shell.display_pub.publish = lambda data, **_: shown.append(data)
shell.displayhook.write_format_data = lambda data, *_: shown.append(data)
shell.user_ns["fit"] = spplus.gam("CMEDV ~ s(NOX)", spplus.load_dataset("boston"))
for cell in ("fit.plot()", "figure = fit.plot()"):
    shell.run_cell(cell)
    flush_figures()
    assert len(shown) == 1, (cell, len(shown))
    shown.clear()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_number_that_is_a_factor_gets_a_point_for_each_level(counties):
    data = counties.assign(zone=counties.index % 2 * 3)
    fit = spplus.gam("SID74 ~ z + factor(zone)", data)
    (ax,) = plot_response(fit, "zone", Figure()).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "3"]
    assert np.diff(ax.lines[0].get_ydata()) == pytest.approx(fit.params["factor(zone)3"])


def test_an_unknown_model_cannot_be_highlighted(counties):
    with pytest.raises(spplus.InputError, match="no model 'augmnted'"):
        spplus.compare("SID74 ~ z + s(x, y)", counties).plot(Figure(), highlight="augmnted")
