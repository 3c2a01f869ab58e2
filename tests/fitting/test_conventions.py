"""The corners of mgcv's definitions: every reported number of one `gam`, against live R."""

import numpy as np
import pytest
from fitting_data import responses

import spplus
from spplus.agreement.tolerances import ESTIMATED, FIXED
from validation.benchmark.everyday import survey

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")]

SURFACE = "s(u, v, k=15)"
MIXED = f'x + s(g, bs="re") + s(h, bs="re") + s(t, k=6) + {SURFACE}'
CASES = {
    "zero weights": (f"y ~ x + {SURFACE}", "gaussian", {"weights": "some"}),
    "zero weights in PIRLS": (f"size ~ x + {SURFACE}", "Gamma(log)", {"weights": "some"}),
    "known scale": (f"y ~ x + {SURFACE}", "gaussian", {"scale": 0.3, "weights": "w"}),
    "unknown Poisson scale": (f"counts ~ x + {SURFACE}", "poisson", {"scale": -1}),
    "scaled nb": (f"spread ~ x + {SURFACE}", "nb", {"scale": 0.8}),
    "gamma": (f"size ~ x + {SURFACE}", "inverse.gaussian(log)", {"gamma": 1.4}),
    "no intercept": (f"y ~ x - 1 + offset(o) + {SURFACE}", "gaussian", {}),
    "no intercept in PIRLS": (f"counts ~ x - 1 + offset(o) + {SURFACE}", "poisson", {}),
    "many columns": (f"y ~ x * g + h + {SURFACE}", "gaussian", {}),
    "no unpenalised column": ('y ~ s(u, v, k=15, bs="ts") - 1', "gaussian", {}),
    "no smooth": ("size ~ x + g + offset(o)", "Gamma(log)", {}),
    "zero sp": (f"counts ~ x + s(t, k=6) + {SURFACE}", "poisson", {"sp": np.array([-1, 0.0])}),
    "random effects": (f"y ~ {MIXED}", "gaussian", {"weights": "w"}),
    "random effects in PIRLS": (f"spread ~ offset(o) + {MIXED}", "nb", {"weights": "w"}),
}


def mgcv(r, formula, family, method, options):
    arguments = "".join(f", {key}={options[key] if key == 'weights' else key}" for key in options)
    return r(
        f"""m <- gam({formula}, {family}, d, method="{method}" {arguments})
        se <- function(...) sqrt(diag(vcov(m, ...)))
        list(params=coef(m), score=m$gcv.ubre, edf=sum(m$edf), scale=m$sig2, aic=AIC(m),
             bic=BIC(m), llf=as.numeric(logLik(m)), df_resid=m$df.residual, sp=as.numeric(m$sp),
             deviance_explained=summary(m)$dev.expl, r_squared=summary(m)$r.sq,
             smooths=summary(m)$s.table, bayes=se(), frequentist=se(freq=TRUE),
             unconditional=se(unconditional=TRUE), sandwich=se(sandwich=TRUE))""",
        d=responses(),
        **options,
    )


@pytest.mark.sweep(8)
@pytest.mark.parametrize("method", ["GCV.Cp", "REML", "ML"])
@pytest.mark.parametrize("case", CASES)
def test_every_reported_number_is_mgcvs(r, case, method, aligned_params):
    formula, family, options = CASES[case]
    theirs = mgcv(r, formula, family, method, options)
    options = {"allow": ["sandwich_weights", "zero_weights"], **options}
    fit = spplus.gam(formula, responses(), family=family, method=method, **options)
    due = ESTIMATED if theirs["sp"].size else FIXED
    gaps = aligned_params(fit, theirs["params"]) - theirs["params"]
    assert np.max(abs(gaps) / theirs["bayes"]) < due.coefficients
    assert fit.score == pytest.approx(theirs["score"].item(), rel=due.score)
    assert fit.edf == pytest.approx(theirs["edf"].item(), abs=due.edf)
    for name in ("scale", "aic", "bic", "llf", "df_resid", "deviance_explained", "r_squared"):
        assert getattr(fit, name) == pytest.approx(theirs[name].item(), rel=1e-4), name
    for kind in ("bayes", "frequentist", "unconditional", "sandwich"):
        errors = np.sqrt(np.diag(fit.cov_params(cov_type=kind)))
        assert errors == pytest.approx(theirs[kind], rel=1e-3), kind
    if theirs["smooths"] is not None:
        # mgcv's own p-values are good to about 2e-5.
        assert fit.smooth_table().to_numpy() == pytest.approx(theirs["smooths"], rel=1e-3, abs=5e-5)


@pytest.mark.parametrize("seed", [1, 6, 12])
def test_the_search_stops_where_mgcvs_does_on_a_flat_criterion(r, seed):
    # The first steps mend the scale, whose slope dwarfs that of an sp on its way to infinity.
    formula, data = f"y ~ x + s(o, k=5) + s(w, k=5) + {SURFACE}", responses(seed)
    theirs = r(f'gam({formula}, data=d, method="REML", select=TRUE)$sp', d=data)
    fit = spplus.gam(formula, data, method="REML", select=True)
    assert theirs.max() > 1e3
    assert np.asarray(fit.sp) == pytest.approx(theirs, rel=1e-3)


@pytest.mark.slow
def test_a_gcv_search_of_over_300_steps_ends_where_mgcvs_does(r):
    data = survey(300)
    data["y"] = 10 * (data.y + np.random.default_rng(10).normal(0, 0.3, 300))
    formula = f"y ~ x + {' + '.join(f's(a{i}, k=5)' for i in range(1, 10))} + s(t1, t2, k=12)"
    theirs = r(
        f"""m <- gam({formula}, data=d, select=TRUE)
        list(steps=m$mgcv.conv$iter, score=m$gcv.ubre)""",
        d=data,
    )
    ours = spplus.gam(formula, data, select=True)
    assert theirs["steps"] > 300
    assert ours.converged
    assert ours.score == pytest.approx(theirs["score"], rel=1e-6)
