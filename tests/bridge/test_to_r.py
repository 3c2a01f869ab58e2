"""A fit as mgcv's own object, opened by a plain Rscript."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")]
SURFACE = "s(x, y, k=size)"
COUNTS = {"family": "poisson", "method": "REML"}
MODELS = {
    "gam": (
        f"count ~ ns(z, 2) + I(`the u` / size) * soil + offset(log(w)) + {SURFACE}",
        {"family": "nb"},
    ),
    "spatial_plus": (f"count ~ z * soil + v + s(u, k=4) + {SURFACE}", COUNTS | {"weights": "w"}),
    "spatial_plus, staged": (
        f"count ~ scale(z) + soil + {SURFACE}",
        COUNTS | {"covariates": "scale(z)", "first_stage": "v + s(x, y, k=8)", "engine": "mgcv"},
    ),
    "augmented": (f"height ~ z + s(v, k=5) + {SURFACE}", {"covariates": ["z", "s(v)"]}),
    "rsr": (f"cbind(wins, 8 - wins) ~ z + s(u, k=4) + {SURFACE}", {"family": "binomial"}),
    "gsem": (f"height ~ z + v + {SURFACE}", {"covariates": "z", "method": "REML"}),
}
IN_PLAIN_R = """library(mgcv); new <- read.csv("new.csv", encoding = "UTF-8")
for (file in Sys.glob("*.rds")) {
  m <- readRDS(file); stopifnot(identical(class(m), c("gam", "glm", "lm")))
  rows <- if (is.null(m$prepare)) new else m$prepare(new)
  eta <- predict(m, rows)
  if (!is.null(m$response_stage)) eta <- eta + predict(m$response_stage, new)
  table <- summary(m)$p.table
  table <- table[!startsWith(rownames(table), "location"), , drop = FALSE] # RSR's basis
  pdf(NULL); if (length(m$smooth)) plot(m); gam.check(m); dev.off()
  writeLines(format(c(eta, table[, 1:2], AIC(m), sum(m$edf)), digits = 15), paste0(file, ".txt"))
}"""


@pytest.mark.slow
def test_every_model_opens_and_predicts_with_mgcv_alone(survey, tmp_path):
    data = survey.assign(**{"the u": survey.u}, soil=survey.soil.replace("loam", "loam, fine"))
    new = data.head(9).assign(x=data.x[:9] * 0.9, z=0.5)
    data.iloc[4, data.columns.get_loc("z")] = np.nan
    new.to_csv(tmp_path / "new.csv", index=False)
    fits = {
        name: getattr(spplus, name.partition(",")[0])(formula, data, env={"size": 12}, **options)
        for name, (formula, options) in MODELS.items()
    }
    fits["stage"] = fits["spatial_plus"].covariate_fits["v"]
    fits["null"] = spplus.compare("height ~ z + s(u) + s(x, y)", data).fits["null"]
    fits["rsr"].save(tmp_path / "saved")
    fits["rsr"] = spplus.load(tmp_path / "saved")
    for name, fit in fits.items():
        fit.to_r(tmp_path / f"{name}.rds")
    ran = subprocess.run(
        ["Rscript", "-e", IN_PLAIN_R], cwd=tmp_path, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    for name, fit in fits.items():
        table = fit.tidy()
        expected = [*fit.predict(new), *table.estimate, *table.std_error, fit.aic, fit.edf]
        found = np.loadtxt(tmp_path / f"{name}.rds.txt")
        assert_allclose(found, expected, rtol=1e-4, atol=1e-5, err_msg=name)


def test_raw_data_cannot_pass_for_residuals_and_no_file_is_lost(r, survey, tmp_path):
    fit = spplus.spatial_plus("height ~ z + s(x, y, k=12)", survey)
    m = fit.to_r(path := tmp_path / "m.rds")
    assert r("deparse1(formula(m))", m=m) == ["height ~ z_residual + s(x, y, k = 12)"]
    assert "z_residual" in r("m$note", m=m)[0]
    code = "inherits(try(suppressWarnings(predict(m, d)), silent = TRUE), 'try-error')"
    assert r(code, m=m, d=survey)[0]
    with pytest.raises(spplus.InputError, match="exists"):
        fit.to_r(path)
    fit.to_r(path, overwrite=True)


def test_areas_go_too_and_a_fit_that_mgcv_cannot_repeat_says_so(r):
    sids, nb = spplus.load_dataset("nc_sids"), spplus.load_neighbours("nc_sids")
    formula = 'log(BIR74) ~ SID74 + s(county, bs="mrf", k=9, xt=list(nb=nb))'
    fit = spplus.spatial_plus(formula, sids, env={"nb": nb})
    assert_allclose(r("fitted(m)", m=fit.to_r()), fit.fittedvalues, rtol=1e-6)
    grid = pd.DataFrame(np.indices((8, 8)).reshape(2, -1).T, columns=["x", "y"])
    tied = spplus.gam("z ~ s(x, y, k=9, fx=TRUE)", grid.assign(z=np.sin(grid.x * grid.y)))
    with pytest.warns(spplus.SpplusWarning, match="mgcv's fit differs"):
        tied.to_r()


@pytest.mark.parametrize("formula", ["height ~ höhe", "height ~ höhe * soil + s(år, k=5)"])
def test_accents_stay_and_a_smooth_is_not_needed(survey, r, formula):
    if not r("l10n_info()$`UTF-8`")[0]:
        pytest.skip("R keeps accents only in a UTF-8 locale")
    data = survey.rename(columns={"z": "höhe", "u": "år"})
    fit = spplus.gam(formula, data)
    assert r("names(coef(m))[2]", m=fit.to_r()) == ["höhe"]
    assert_allclose(r("predict(m, d)", m=fit.to_r(), d=data), fit.predict(data), atol=1e-5)


@pytest.mark.parametrize("family", ["betar", "scat"])
def test_r_is_not_given_what_would_crash_it(survey, family):
    data = survey.assign(share=survey.wins / 10 + 0.1, w=1.0 * (np.arange(120) % 17 > 0))
    formula = "share ~ z + s(x, y, k=8)"
    options = {"family": family, "method": "ML", "weights": "w", "allow": "scat_weights"}
    fit = spplus.gam(formula, data, **options)
    for call in (fit.to_r, lambda: spplus.gam(formula, data, engine="mgcv", **options)):
        with pytest.raises(spplus.FitError, match="only the rows that have weight"):
            call()
    advised = spplus.gam(formula, data[data.w > 0], engine="mgcv", **options)
    assert advised.params.z == pytest.approx(fit.params.z, abs=0.1 * fit.bse.z)


def test_a_beta_fit_by_mgcv_is_saved_with_its_residuals(survey, tmp_path):
    data = survey.assign(share=survey.wins / 10 + 0.1)
    fit = spplus.gam("share ~ z + s(x, y, k=8)", data, family="betar", engine="mgcv")
    fit.save(tmp_path / "fit.spplus")
    mu, theta = fit.fittedvalues, fit.theta
    expected = (data.share - mu) / np.sqrt(mu * (1 - mu) / (1 + theta))
    assert_allclose(spplus.load(tmp_path / "fit.spplus").residuals("scaled.pearson"), expected)


def test_scaled_residuals_by_mgcv_are_in_units_of_the_scale(survey):
    fit = spplus.gam("height ~ z + s(x, y, k=8)", survey, engine="mgcv")
    expected = (survey.height - fit.fittedvalues) / np.sqrt(fit.scale)
    assert_allclose(fit.residuals("scaled.pearson"), expected)
