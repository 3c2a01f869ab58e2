"""What the panels show, against `plot.gam` and `vis.gam`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plot_reading import drawn, sample, surface
from scipy import special

import spplus
from spplus import plots

FORMULA = (
    "n ~ soil + poly(a, 2) + s(t, k=5) + s(w, by=soil, k=4) + s(x, y, k=10) + s(u, by=v, k=4)"
    " + ti(p, q, k=3) + te(b, c, k=3)"
)
FIT = f"m <- gam({FORMULA}, poisson, d, w, sp = rep(0.5, 10)); pdf(NULL)"


@pytest.fixture(scope="module")
def model():
    data = sample().assign(n=lambda d: np.round(np.exp(d.z / 3)))
    data[[*"uvpqbc"]] = np.random.default_rng(0).uniform(size=(150, 6))
    return spplus.gam(FORMULA, data, family="poisson", weights="w", sp=[0.5] * 10), data


@pytest.mark.r
@pytest.mark.parametrize("with_mean", [False, True])
def test_the_values_are_those_that_plot_gam_returns(r, model, with_mean):
    fit, data = model
    code = f"""{FIT}; p <- plot(m, n = 12, n2 = 12, seWithMean = with_mean); dev.off()
        lapply(p, function(own) list(x = own$x, fit = c(own$fit), se = c(own$se) / own$se.mult))"""
    for label, panel in zip(
        fit.smooth_table().index, r(code, d=data, with_mean=with_mean), strict=True
    ):
        table = fit.smooth_values(label, 12, se_with_mean=with_mean)
        assert_allclose(table.iloc[:12, 0], panel["x"], err_msg=label)
        assert_allclose(table.fit, panel["fit"], atol=1e-6, err_msg=label)
        expected = np.where(np.isnan(panel["fit"]), np.nan, panel["se"])
        assert_allclose(table.se_fit, expected, rtol=1e-6, err_msg=label)
        assert_allclose(table.conf_high - table.fit, special.ndtri(0.975) * table.se_fit)


@pytest.mark.r
def test_partial_residuals_and_parametric_panels_are_rs(r, model):
    fit, data = model
    code = f"""{FIT}; p <- plot(m, residuals = TRUE); dev.off()
        terms <- predict(m, type = "terms", se.fit = TRUE)
        list(dots = c(p[[1]]$p.resid), fit = terms$fit[, 1:2], se = terms$se.fit[, 1:2])"""
    found = r(code, d=data)
    curve, soil, a = drawn(fit.plot, select="s(t)", residuals=True, all_terms=True)
    assert_allclose(
        np.transpose(curve.lines[1].get_data()), np.c_[data.t, found["dots"]], atol=1e-6
    )
    assert curve.get_ylim()[1] > found["dots"].max()
    assert_allclose(a.lines[0].get_ydata(), found["fit"][np.argsort(data.a), 1], atol=1e-6)
    firsts = [data.index[data.soil == level][0] for level in ("clay", "loam", "sand")]
    ends = np.array(soil.collections[0].get_segments())[:, :, 1]
    reach = special.ndtri(0.975) * np.outer(found["se"][firsts, 0], [-1, 1])
    assert_allclose(ends, found["fit"][firsts, :1] + reach, atol=1e-6)
    assert [text.get_text() for text in soil.get_xticklabels()] == ["clay", "loam", "sand"]


@pytest.mark.r
def test_the_surface_holds_the_other_columns_as_vis_gam_does(r, model):
    fit, data = model
    code = f"""{FIT}; dev.off()
        new <- expand.grid(lapply(d[c("x", "y")], function(v) seq(min(v), max(v), length = 9)))
        for (name in setdiff(names(m$var.summary), names(new)))
          new[[name]] <- tail(head(m$var.summary[[name]], 2), 1)
        new$t <- 3
        is_far <- exclude.too.far(new$x, new$y, d$x, d$y, 0.1)
        replace(c(predict(m, new, type = "response")), is_far, NA)"""
    options = {"at": {"t": 3}, "too_far": 0.1, "type": "response", "resolution": 9}
    cells = surface(*drawn(plots.plot_surface, fit, view=("x", "y"), **options))
    assert_allclose(cells.value, r(code, d=data), rtol=1e-6)
    assert 0 < cells.value.isna().sum() < 60


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"view": ("x", "soil")}, "plot_response"),
        ({"view": ("x", "depth")}, "no column 'depth'"),
        ({"view": ("x", "t"), "at": {"t": 1}}, "does not hold"),
        ({"view": ("x", "t"), "at": {"a": [1, 2]}}, "one value"),
    ],
)
def test_a_surface_needs_two_free_numbers(model, options, told):
    with pytest.raises(spplus.InputError, match=told):
        plots.plot_surface(model[0], **options)


def test_a_binary_response_gets_binned_residuals_and_its_calibration():
    random = np.random.default_rng(0)
    a = np.sort(random.normal(size=400))
    y = random.binomial(1, special.expit(a))
    fit = spplus.gam("y ~ a", {"a": a, "y": y}, family="binomial")
    _, binned, calibration, _ = drawn(plots.plot_residuals, fit)
    mu = fit.fittedvalues.to_numpy().reshape(20, 20)
    assert_allclose(binned.lines[0].get_data(), [mu.mean(1), (y.reshape(20, 20) - mu).mean(1)])
    reach = special.ndtri(0.975) * np.sqrt(np.sum(mu * (1 - mu), 1)) / 20
    assert binned.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(reach.max())
    assert_allclose(calibration.lines[0].get_ydata(), y.reshape(10, 40).mean(1))


def test_an_outlier_does_not_take_a_residual_maps_colours():
    data = sample()
    data.loc[0, "z"] += 50
    fit = spplus.gam("z ~ a + s(x, y, k=5)", data)
    norm = drawn(plots.plot_residuals, fit)[3].collections[0].norm
    assert np.mean(abs(fit.residuals()) > norm.vmax) == pytest.approx(0.1)
