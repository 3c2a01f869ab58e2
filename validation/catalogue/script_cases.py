"""Cases of rarer families, bases and arguments of people's scripts, mostly on real data."""

from collections.abc import Iterator
from typing import Any

from spplus.agreement.result import ARBITRARY_AXES, LOST_RANK
from validation.case import CRITERIA, Case, models_for
from validation.catalogue import sources
from validation.simulated import MORE_FAMILIES

_REML = {"method": "REML"}
_VALUE = "log(CMEDV) ~ NOX + s(x, y, k=20)"
_DEATHS = "deaths ~ nonwhite + s(x, y, k=15)"


def cases() -> Iterator[Case]:
    yield from _families()
    yield from _spatial_bases()
    yield from _other_terms()
    yield from _arguments()
    yield from _first_stages()


def _families() -> Iterator[Case]:
    for name, (family, response) in MORE_FAMILIES.items():
        formula = f"{response} ~ a + b + s(x, y, k=15)"
        yield Case(f"families/{name}", sources.plane, formula, {"family": family, "weights": "w"})
    rate = "I(1000 * SID74 / BIR74) ~ nonwhite + s(x, y, k=15)"
    for name, source, formula, family in [
        ("tw", sources.nc_sids, rate, "tw"),
        ("tweedie", sources.nydata, "PROPCAS ~ PEXPOSURE + s(X, Y, k=20)", "Tweedie(1.3)"),
        ("scat", sources.boston, "log(CMEDV) ~ NOX + RM + s(x, y)", "scat"),
        ("betar", sources.boston, "I(LSTAT / 100) ~ NOX + s(x, y)", "betar"),
    ]:
        methods = CRITERIA if family == "Tweedie(1.3)" else ("REML", "ML")
        for method in methods:
            options = {"family": family, "method": method}
            # ML skips the null model, on which mgcv can fail: see families/gaussian-log-ML-null.
            models = models_for(family)[1:] if method == "ML" else models_for(family)
            yield Case(f"families/real-{name}-{method}", source, formula, options, models)


def _spatial_bases() -> Iterator[Case]:
    for m in range(-2, 5):
        formula = f'mag ~ depth + s(lat, long, bs="sos", m={m}, k=25, xt=list(max.knots=300))'
        yield Case(f"terms/sos{m}", sources.quakes, formula, _REML)
    quakes = 'stations ~ mag + s(lat, long, bs="sos", k=30)'
    yield Case("terms/sos-counts", sources.quakes, quakes, {"family": "poisson"})
    for name, m in [("ds", "2"), ("ds-first-order", "c(1, 0.5)")]:
        formula = f'log(CMEDV) ~ NOX + s(x, y, bs="ds", m={m})'
        yield Case(f"terms/{name}", sources.boston, formula, models=models_for("gaussian"))
    metres = 'log(zinc) ~ elev + s(x, y, bs="ds")'
    yield Case("terms/ds-metres-REML", sources.meuse, metres, _REML)
    space_time = 'te(x, y, dist, d=c(2, 1), bs=c("ds", "cr"), k=c(10, 3))'
    yield Case("terms/ds-metres-margin", sources.meuse, f"log(zinc) ~ elev + {space_time}", _REML)
    yield Case("terms/ds-metres-select", sources.meuse, metres, {**_REML, "select": True})
    yield Case("terms/ds-metres-GCV", sources.meuse, metres, cause=LOST_RANK)
    margin = 'te(x, y, LSTAT, d=c(2, 1), bs=c("ds", "cr"), m=list(c(1, 0.5), NA), k=c(12, 4))'
    yield Case("terms/ds-margin", sources.boston, f"log(CMEDV) ~ NOX + {margin}", _REML)
    field = 's(district, bs="mrf", xt=list(polys=polys), k=20)'
    yield Case("terms/polys", sources.columbus_polygons, f"crime ~ income + {field}", _REML)


def _other_terms() -> Iterator[Case]:
    for name, term in {
        "ps": 's(LSTAT, bs="ps")',
        "cp": 's(AGE, bs="cp")',
        "bs": 's(LSTAT, bs="bs", m=c(3, 2, 1))',
        "fs": 's(LSTAT, factor(RAD), bs="fs", k=4, m=1)',
        "b-spline-margins": 'te(LSTAT, RM, bs=c("ps", "bs"))',
        "aliased-by-number": "RM + s(x, y, by=RM, k=10)",
        "aliased-by-factor": "factor(CHAS) + s(LSTAT, k=5) + s(LSTAT, by=factor(CHAS), k=5)",
        "regression-splines": "ns(LSTAT, 3) + splines::bs(RM, df=4)",
        "functions": "round(RM, 1) + pmin(DIS, 5) + ifelse(AGE > 50, floor(AGE), 0)",
    }.items():
        options = {**_REML, "spatial": "s(x,y)", "covariates": "NOX"}
        yield Case(f"terms/{name}", sources.boston, f"{_VALUE} + {term}", options)
    for name, term in [
        ("cs", 's(LSTAT, bs="cs")'),
        ("fs-lines", 's(RM, factor(RAD), bs="fs", k=4)'),
    ]:
        yield Case(
            f"terms/{name}", sources.boston, f"{_VALUE} + {term}", _REML, cause=ARBITRARY_AXES
        )


def _arguments() -> Iterator[Case]:
    options_by_name: dict[str, dict[str, Any]] = {
        "fREML": {"method": "fREML"},
        "control": {"control": {"scale.est": "deviance", "newton": {"conv.tol": 1e-8}}},
        "expressions": {"weights": "sqrt(births) / mean(sqrt(births))"},
        "unused-levels": {"drop_unused_levels": False, "na_action": "na.fail"},
    }
    for name, options in options_by_name.items():
        options = {"family": "quasipoisson", "offset": "log(births)", **options}
        yield Case(f"arguments/{name}", sources.nc_periods, _DEATHS, options)


def _first_stages() -> Iterator[Case]:
    field = 's(county, bs="mrf", xt=list(nb=nb))'
    deaths, counts = f"deaths ~ nonwhite + offset(log(births)) + {field}", {"family": "poisson"}
    for name, stage in {
        "centroids": "s(x, y, k=30, fx=TRUE)",
        "eigenvectors": 's(county, bs="mrf", k=21, fx=TRUE)',
        "covariates": {"nonwhite": "period + s(x, y, k=12)"},
    }.items():
        options = {**counts, **_REML, "first_stage": stage}
        models = ("spatial_plus", "augmented")
        yield Case(f"stages/{name}", sources.nc_periods, deaths, options, models)
    bym = f'{deaths} + s(county, bs="re")'
    options = {**counts, **_REML, "first_stage": "s(x, y, k=10)"}
    yield Case("stages/bym", sources.nc_periods, bym, options)
    space_time = f"{_VALUE} + s(AGE, k=5) + ti(x, y, AGE, d=c(2, 1), k=c(8, 3))"
    options = {"spatial": ["s(x,y)", "s(AGE)", "ti(x,y,AGE)"]}
    yield Case("stages/space-time", sources.boston, space_time, options, models_for("gaussian"))
