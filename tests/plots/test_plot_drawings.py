"""What each plot draws, read back from its Axes and held against the fit's own numbers."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from plot_reading import (
    AREAS,
    ENGINES,
    FORMULA,
    NB,
    SQUARES,
    Z,
    compared,
    curve,
    dots,
    drawn,
    ends,
    names,
    same,
    sample,
    surface,
    terms_at,
)
from scipy import stats
from scipy.spatial.distance import cdist

import spplus
from spplus import plots


@pytest.mark.parametrize("options", [{}, {"level": 0.8, "cov_type": "robust"}])
def test_effects_are_the_comparisons_table(options):
    axes = drawn(compared().plot, **options)
    assert [ax.get_title() for ax in axes] == ["a", "soilloam", "soilsand"]
    for ax in axes:
        rows = compared().tidy(**options).xs(ax.get_title(), level="term")
        assert names(ax) == ["Null", "Spatial", "RSR", "gSEM", "Spatial+", "Augmented"]
        same(ax.collections[1].get_offsets(), np.column_stack([rows.estimate, ax.get_yticks()]))
        same(ends(ax), rows[["conf_low", "conf_high"]])


def test_a_term_stands_for_its_columns():
    assert [ax.get_title() for ax in drawn(compared().plot, terms="soil")] == [
        "soilloam",
        "soilsand",
    ]


@pytest.mark.parametrize("model", ["null", "gsem"])
def test_a_fit_without_smooths_shows_its_effects(model):
    fit = compared().fits[model]
    (ax,) = drawn(fit.plot)
    assert names(ax) == ["a", "soilloam", "soilsand"]
    same(ends(ax), fit.tidy().loc[names(ax), ["conf_low", "conf_high"]])


def test_sensitivity_is_its_table():
    result = spplus.basis_sensitivity(FORMULA, sample(), k=[8, 15, 25])
    (ax,) = drawn(result.plot, terms="a")
    rows = result.table.query("term == 'a'")
    k, line, half = curve(ax)
    same(k, [8, 15, 25])
    same(line, rows.estimate)
    same(line + half, rows.conf_high)
    same(ax.lines[1].get_xdata(), [15, 15])


@pytest.mark.sweep(4)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("model", ["spatial", "spatial_plus", "gsem", "augmented"])
def test_maps_hold_the_spatial_effect_and_its_error(model, engine):
    fit = compared(engine).fits[model]
    effect, error = (
        surface(ax).dropna() for ax in drawn(plots.plot_spatial_effect, fit, resolution=12)
    )
    expected = fit.spatial_effect(effect, se_fit=True, centred=True)
    same(effect.value, expected.fit)
    same(error.value, expected.se_fit)


@pytest.mark.parametrize("too_far", [0, 0.05, 0.2])
def test_maps_are_blank_away_from_the_data(too_far):
    fit, sites = compared().fits["spatial"], sample()[["x", "y"]]
    (ax,) = drawn(plots.plot_spatial_effect, fit, se=False, too_far=too_far, resolution=20)
    cells, extent = surface(ax), sites.max() - sites.min()
    distance = cdist(cells[["x", "y"]] / extent, sites / extent).min(axis=1)
    assert list(cells.value.isna()) == list(distance > (too_far or np.inf))
    assert ax.get_aspect() == 1
    assert ax.collections[0].norm(0) == 0.5


@pytest.mark.parametrize("engine", ENGINES)
def test_rsr_is_drawn_only_at_the_data(engine):
    fit, order = compared(engine).fits["rsr"], sample().x.argsort()
    expected = fit.spatial_effect(se_fit=True).iloc[order]
    effect, error = drawn(plots.plot_spatial_effect, fit)
    for ax, column in [(effect, "fit"), (error, "se_fit"), (*drawn(fit.plot), "fit")]:
        same(dots(ax).sort_values("x").value, expected[column])


@pytest.mark.parametrize("engine", ENGINES)
def test_trend_and_residual_add_up_to_the_covariate(engine):
    fit, data = compared(engine).fits["spatial_plus"], sample().sort_values("x")
    trend, residual = drawn(plots.plot_trend, fit, "a", resolution=12)
    stage, cells = fit.covariate_fits["a"], surface(trend).dropna()
    same(cells.value, stage.predict(cells))
    same(dots(residual).sort_values("x").value, data.a - stage.predict(data))
    assert f"{stage.deviance_explained:.1%}" in trend.get_title()


def test_every_treated_column_gets_a_trend_by_default():
    axes = drawn(plots.plot_trend, compared().fits["gsem"], resolution=5)
    assert [ax.get_title() for ax in axes[1::2]] == [
        f"Residual of {name}" for name in ("a", "soilloam", "soilsand")
    ]


@pytest.mark.r
def test_the_smooths_and_the_mask_are_those_of_plot_gam(r):
    formula, data = "z ~ a + s(t) + s(x, y, k=15)", sample()
    line, plane = r(
        f"""m <- gam({formula}, data=d, sp=c(0.1, 0.01)); pdf(NULL)
        panels <- plot(m, n=20, n2=20); dev.off()
        lapply(panels, function(p) list(x=p$x, fit=c(p$fit), se=c(p$se) / p$se.mult,
                                        name=if (is.null(p$main)) p$ylab else p$main))""",
        d=data,
    )
    left, right = drawn(spplus.gam(formula, data, sp=[0.1, 0.01]).plot, resolution=20)
    x, values, half = curve(left)
    same(x, line["x"])
    np.testing.assert_allclose([values, half / Z], [line["fit"], line["se"]], atol=1e-7)
    np.testing.assert_allclose(surface(right).value, plane["fit"], atol=1e-7)
    assert np.isnan(plane["fit"]).any()
    assert [left.get_ylabel(), right.get_title()] == line["name"] + plane["name"]


@pytest.mark.parametrize("engine", ENGINES)
def test_by_smooths_and_random_effects(engine):
    data = sample()
    formula = 'z ~ soil + s(t, by=soil, k=5) + s(x, by=w, k=5) + s(area, bs="re")'
    fit = spplus.gam(formula, data, engine=engine, sp=[0.1] * 5)
    *levels, varying, random = drawn(fit.plot)
    for ax, level in zip(levels, ["clay", "loam", "sand"], strict=True):
        t, line, half = curve(ax)
        same(t[[0, -1]], data.t[data.soil == level].agg(["min", "max"]))
        expected = terms_at(fit, data, t=t, soil=level)
        same(line, expected["fit", f"s(t):soil{level}"])
        same(half, Z * expected["se_fit", f"s(t):soil{level}"])
        assert ax.get_ylabel().endswith(f"):soil{level}")
        assert ax.get_ylim() == pytest.approx(varying.get_ylim())
    x, line, _ = curve(varying)
    same(line, terms_at(fit, data, x=x, w=1.0)["fit", "s(x):w"])
    same(random.lines[0].get_ydata(), np.sort(fit.params.filter(like="s(area)")))
    assert len(drawn(fit.plot, select="s(t):soil")) == 3


@pytest.mark.parametrize("engine", ENGINES)
def test_a_transformed_variable_is_drawn_on_its_own_scale(engine):
    data = sample()
    fit = spplus.gam("z ~ s(log(t), k=5) + s(I(-w), k=5) + s(I(x * y), k=5)", data, engine=engine)
    logged, falling, product = drawn(fit.plot, level=0.5)
    x, line, half = curve(logged)
    expected = terms_at(fit, data, t=np.exp(x))
    same(line, expected["fit", "s(log(t))"])
    same(half, stats.norm.ppf(0.75) * expected["se_fit", "s(log(t))"])
    assert np.diff(x).max() < 2 * np.diff(x).mean()  # even steps in t would reach 6 times
    x, line, _ = curve(falling)
    same(line, terms_at(fit, data, w=-x)["fit", "s(I(-w))"])
    at_data = fit.predict(type="terms")["s(I(x * y))"]
    same(product.lines[0].get_ydata(), at_data.iloc[(data.x * data.y).argsort()])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_third_variable_gives_slices_on_one_scale(engine):
    data = sample()
    fit = spplus.gam("z ~ te(t, x, y, d=c(1, 2), k=c(3, 6))", data, engine=engine, sp=[1, 1])
    axes = drawn(fit.plot, resolution=8)
    held = np.quantile(data.t, [0.1, 0.5, 0.9], method="inverted_cdf")
    for ax, t in zip(axes, held, strict=True):
        cells = surface(ax).dropna().reset_index()
        same(cells.value, terms_at(fit, data, x=cells.x, y=cells.y, t=t)["fit", "te(t,x,y)"])
        assert ax.get_title().endswith(f"t = {t:.6g}")
    assert len({ax.collections[0].get_clim() for ax in axes}) == 1


def test_a_spatial_smooth_by_a_factor_has_a_map_for_each_level():
    fit = spplus.spatial_plus("z ~ a + soil + s(x, y, by=soil, k=6)", sample(), covariates="a")
    axes = drawn(plots.plot_spatial_effect, fit, se=False, resolution=8)
    for ax, level in zip(axes, ["clay", "loam", "sand"], strict=True):
        cells = surface(ax).dropna().assign(soil=level)
        same(cells.value, fit.spatial_effect(cells, centred=True))
        assert ax.get_title().endswith(f"soil = {level}")


def test_a_clustered_band_has_the_clusters_degrees_of_freedom():
    data, options = sample(), {"cov_type": "cluster", "groups": "area"}
    fit = spplus.gam("z ~ s(t, k=5)", data)
    t, _, half = curve(*drawn(fit.plot, **options))
    error = fit.predict({"t": t}, type="terms", se_fit=True, **options)["se_fit", "s(t)"]
    same(half, stats.t.ppf(0.975, 15) * error)


def test_space_of_one_dimension_is_a_curve_with_a_band():
    fit = spplus.spatial_plus("z ~ a + s(t)", sample())
    (ax,) = drawn(plots.plot_spatial_effect, fit)
    t, line, half = curve(ax)
    expected = fit.spatial_effect({"t": t}, se_fit=True, centred=True)
    same(line, expected.fit)
    same(half, Z * expected.se_fit)


@pytest.mark.parametrize("engine", ENGINES)
def test_areas_without_shapes_are_ranked(engine):
    fit = spplus.spatial_plus(AREAS, sample(), env={"nb": NB}, engine=engine)
    (ax,) = drawn(plots.plot_spatial_effect, fit)
    expected = fit.spatial_effect({"area": names(ax)}, se_fit=True, centred=True)
    assert sorted(names(ax)) == sorted(NB)
    assert expected.fit.is_monotonic_decreasing
    same(ax.lines[0].get_xdata(), expected.fit)
    same(ends(ax)[:, 1], expected.fit + Z * expected.se_fit)


def test_of_many_areas_the_ends_are_named():
    data, nb = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
    formula = 'SID74 ~ offset(log(BIR74)) + s(county, bs="mrf", k=10, xt=list(nb=nb))'
    fit = spplus.gam(formula, data, family="poisson", env={"nb": nb})
    ranked = list(data.county[fit.spatial_effect().sort_values(ascending=False).index])
    (ax,) = drawn(fit.plot)
    assert [text.get_text().split("\n")[1:] for text in ax.texts] == [ranked[:5], ranked[-5:]]


def by_square(ax):
    shapes = ax.collections[0]
    corners = [path.vertices.min(axis=0) for path in shapes.get_paths()]
    return pd.Series(shapes.get_array(), [f"A{x + 4 * y:.0f}" for x, y in corners])


@pytest.mark.parametrize("source", ["data", "argument"])
def test_each_polygon_has_its_areas_value_despite_dropped_rows(source):
    data = sample().sample(frac=1, random_state=0)
    data.loc[(data.area == "A5") | (data.index < 7), "a"] = np.nan
    options = {"polygons": geopandas.GeoSeries(SQUARES)}
    if source == "data":
        data, options = geopandas.GeoDataFrame(data, geometry=list(data.area.map(SQUARES))), {}
    with pytest.warns(spplus.DroppedRowsWarning):
        fit = spplus.spatial_plus(AREAS, data, env={"nb": NB})
    effect, error = map(by_square, drawn(plots.plot_spatial_effect, fit, **options))
    assert sorted(effect.index) == sorted(NB)
    assert np.isnan(effect["A5"])
    effect, error = effect.drop("A5"), error.drop("A5")
    expected = fit.spatial_effect({"area": list(effect.index)}, se_fit=True, centred=True)
    same(effect, expected.fit)
    same(error, expected.se_fit)
    left = by_square(drawn(plots.plot_trend, fit, **options)[1]).drop("A5")
    same(left, fit.covariate_fits["a"].resid.groupby(data["area"]).mean()[left.index])
    pooled = by_square(drawn(plots.plot_residuals, fit, **options)[3]).drop("A5")
    by_area = fit.residuals().groupby(data["area"])
    same(pooled, (by_area.sum() / np.sqrt(by_area.count()))[pooled.index])


@pytest.mark.filterwarnings("ignore::spplus.errors.TiedEigenvaluesWarning")
def test_a_smooth_of_polygons_centroids_is_drawn_on_the_polygons():
    data = geopandas.GeoDataFrame(sample(), geometry=list(sample().area.map(SQUARES)))
    fit = spplus.gam("z ~ s(geometry, k=8)", data)
    values = by_square(*drawn(fit.plot))
    same(values, fit.spatial_effect().groupby(data["area"]).first()[values.index])


def test_shapes_that_span_several_areas_are_not_used():
    data = geopandas.GeoDataFrame(sample(), geometry=[SQUARES["A0"]] * 150)
    (ax,) = drawn(spplus.gam(AREAS, data, env={"nb": NB}).plot)
    assert sorted(names(ax)) == sorted(NB)


def test_a_hole_in_a_polygon_stays_empty():
    ring = [(10, 0), (14, 0), (14, 4), (10, 4)]
    hole = [(11, 1), (13, 1), (13, 3), (11, 3)]  # winding the same way as the ring
    shape = shapely.MultiPolygon([SQUARES["A0"], shapely.Polygon(ring, [hole])])
    fit = spplus.gam(AREAS, sample(), env={"nb": NB})
    (ax,) = drawn(fit.plot, polygons={**SQUARES, "A0": shape})
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    inside, on_ring = ax.transData.transform([(12, 2), (10.5, 2)]).astype(int)
    assert pixels[inside[1], inside[0]].min() == 255 > pixels[on_ring[1], on_ring[0]].min()


def test_residual_checks_leave_out_rows_that_have_no_weight():
    data = sample().assign(w=lambda d: d.w.where(d.index >= 10, 0))
    fit = spplus.spatial_plus(FORMULA, data, weights="w")
    quantiles, spread, response, located = drawn(plots.plot_residuals, fit)
    residuals, fitted = fit.residuals()[10:], fit.fittedvalues[10:]
    same(quantiles.lines[0].get_xdata(), stats.norm.ppf((np.arange(140) + 0.5) / 140))
    same(quantiles.lines[0].get_ydata(), np.sort(residuals))
    same(spread.lines[0].get_data(), [fitted, residuals])
    same(response.lines[0].get_data(), [fitted, data.z[10:]])
    same(dots(located).sort_values("x").value, residuals.iloc[data.x[10:].argsort()])
    assert len(dots(drawn(plots.plot_trend, fit, "a", resolution=5)[1])) == 150


@pytest.mark.parametrize(
    ("response", "family", "is_right"),
    [
        ("count", "poisson", True),
        ("binary", "binomial", True),
        ("cbind(some, 4 - some)", "binomial", True),
        ("spread", "negbin(0.5)", True),
        ("spread", "poisson", False),
    ],
)
def test_quantile_residuals_are_normal_only_under_the_right_law(response, family, is_right):
    random = np.random.default_rng(0)
    a = random.normal(size=1500)
    mean, chance = np.exp(a / 2), stats.logistic.cdf(a)
    data = {"a": a, "count": random.poisson(mean), "binary": random.binomial(1, chance)}
    data["some"] = random.binomial(4, chance)
    data["spread"] = random.negative_binomial(0.5, 0.5 / (0.5 + mean))
    axes = drawn(plots.plot_residuals, spplus.gam(f"{response} ~ a", data, family=family))
    assert axes[0].get_ylabel() == "quantile residual"
    assert (stats.kstest(axes[0].lines[0].get_ydata(), "norm").pvalue > 0.01) == is_right
    assert sum(bar.get_height() for bar in axes[3].patches) == 1500


def test_many_rows_are_pooled_and_none_is_lost():
    data = sample(12_000)
    fit = spplus.rsr("z ~ a + s(x, y, k=8, xt=list(max.knots=50))", data)
    quantiles, spread, _, _ = drawn(plots.plot_residuals, fit)
    shown = quantiles.lines[0].get_ydata()
    assert len(shown) <= 5000
    same(shown[[0, 1, -2, -1]], np.sort(fit.residuals())[[0, 1, -2, -1]])
    assert spread.collections[0].get_array().sum() == 12_000
    cells = surface(*drawn(fit.plot, resolution=10))
    nearest = cdist(data[["x", "y"]], cells[["x", "y"]]).argmin(axis=1)
    same(cells.value, fit.spatial_effect().groupby(nearest).mean().reindex(cells.index))
