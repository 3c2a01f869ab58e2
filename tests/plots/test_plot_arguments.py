"""Where plots go, what they leave alone, and how they refuse a mistake."""

import subprocess
import sys

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from plot_reading import AREAS, NB, SQUARES, compared, drawn, names, same, sample

import spplus
from spplus import plots


def test_names_are_never_read_as_mathematics():
    bad = "$_^$"  # mathtext fails on this
    data = sample().rename(columns={"a": f"a{bad}", "t": f"t{bad}"})
    data["area"] += bad
    formula = f'z ~ `a{bad}` + s(`t{bad}`, k=4) + s(area, bs="re")'
    fit = spplus.spatial_plus(formula, data, spatial="s(area)")
    for plot in (plots.plot_fit, plots.plot_effects, plots.plot_trend):
        ax = drawn(plot, fit)[0]
        FigureCanvasAgg(ax.figure).draw()
        assert bad in "".join([ax.get_xlabel(), *names(ax)])


def test_panels_go_on_the_axes_that_are_given():
    figure = Figure()
    axes = figure.subfigures(1, 2)[0].subplots(2, 2)
    assert compared().plot(ax=axes) is figure
    assert [ax.get_title() for ax in axes.flat] == ["a", "soilloam", "soilsand", ""]


def test_panels_share_the_place_of_a_single_axes():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    place = left.get_position()
    assert compared().plot(ax=left) is figure
    panels = [ax for ax in figure.axes if ax is not right]
    assert [ax.get_title() for ax in panels] == ["a", "soilloam", "soilsand"]
    same([left.get_position().x0, panels[-1].get_position().x1], [place.x0, place.x1])


@pytest.mark.slow
def test_the_users_settings_are_left_alone():
    script = """
import sys, matplotlib, spplus
matplotlib.use("svg")
matplotlib.rcParams["axes.facecolor"] = "pink"
before = dict(matplotlib.rcParams.copy())
comparison = spplus.compare("CMEDV ~ RM + s(x, y, k=6)", spplus.load_dataset("boston")[::8])
assert "<img" in spplus.report.render_report(comparison)
assert "matplotlib.pyplot" not in sys.modules
figure = comparison.plot()
import matplotlib.pyplot as plt
assert plt.get_fignums() == [figure.number]
assert figure.axes[0].get_facecolor() == matplotlib.colors.to_rgba("pink")
assert dict(matplotlib.rcParams.copy()) == before and matplotlib.get_backend() == "svg"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("plot", "model", "options", "message"),
    [
        (plots.plot_fit, None, {}, r"needs one fitted model.*\.fits.*not Comparison"),
        (plots.plot_sensitivity, "spatial", {}, "basis_sensitivity"),
        (plots.plot_effects, None, {"terms": "b"}, "no term 'b'.*'a'"),
        (plots.plot_effects, None, {"terms": []}, "no term"),
        (plots.plot_effects, None, {"ax": "left"}, "must be a matplotlib Axes"),
        (plots.plot_effects, None, {"ax": Figure().subplots(2)}, "3 panels.*only 2"),
        (plots.plot_effects, None, {"ax": Figure().subplots().figure}, "already has Axes"),
        (plots.plot_fit, "spatial", {"select": "s(t)"}, r"no smooth 's\(t\)'.*s\(x,y\)"),
        (plots.plot_fit, "spatial", {"level": 95}, "between 0 and 1"),
        (plots.plot_fit, "spatial", {"too_far": -1}, "too_far"),
        (plots.plot_fit, "spatial", {"too_far": 1e-9}, "masks the whole map"),
        (plots.plot_fit, "spatial", {"resolution": 10**6}, "resolution"),
        (plots.plot_fit, "spatial", {"polygons": SQUARES}, "mrf"),
        (plots.plot_spatial_effect, "spatial", {"polygons": SQUARES}, "smooth of areas"),
        (plots.plot_spatial_effect, "null", {}, "no single spatial smooth"),
        (plots.plot_trend, "spatial", {}, "fits no trend"),
        (plots.plot_trend, "gsem", {"covariate": "b"}, "'b' has no trend"),
    ],
)
def test_mistakes_are_named(plot, model, options, message):
    with pytest.raises(spplus.InputError, match=message):
        plot(compared().fits[model] if model else compared(), **options)


def test_polygons_must_cover_the_areas():
    fit = spplus.gam(AREAS, sample(), env={"nb": NB})
    with pytest.raises(spplus.InputError, match="no shape for 'A3'"):
        fit.plot(polygons={name: shape for name, shape in SQUARES.items() if name != "A3"})
