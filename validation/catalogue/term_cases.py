"""Cases of each kind of term on real data, both alone and among three or more penalties."""

from collections.abc import Callable, Iterator
from typing import Any

from validation.case import CRITERIA, Case, Inputs, models_for
from validation.catalogue import sources

_ZINC = "log(zinc) ~ elev"
_VALUE = "log(CMEDV) ~ NOX"
_DEATHS = "deaths ~ nonwhite + offset(log(births))"
_COUNTY = 's(county, bs="mrf", xt=list(nb=nb)'
_AREA = 's(area, bs="mrf", xt=list(nb=nb)'
_POISSON = {"family": "poisson"}

# Each row has a name, the data, a formula with the term alone, the smooths to add, and options.
_TERMS: list[tuple[str, Callable[[], Inputs], str, str, dict[str, Any]]] = [
    ("ts", sources.meuse, f'{_ZINC} + s(x, y, bs="ts")', "s(dist) + s(om, k=6)", {}),
    ("gp", sources.meuse, f'{_ZINC} + s(x, y, bs="gp")', "s(dist) + s(om, k=6)", {}),
    ("te", sources.boston, f"{_VALUE} + te(x, y)", "s(LSTAT) + s(RM)", {}),
    ("select", sources.meuse, f"{_ZINC} + s(x, y)", "s(dist)", {"select": True}),
    (
        "mrf",
        sources.columbus,
        f"CRIME ~ INC + {_AREA}, k=15)",
        "s(HOVAL, k=5) + s(DISCBD, k=5)",
        {},
    ),
    (
        "mrf-full-rank",
        sources.nc_periods,
        f"{_DEATHS} + {_COUNTY})",
        's(log(births), k=5) + s(period, bs="re")',
        _POISSON,
    ),
    (
        "nb",
        sources.nydata,
        "cases ~ PEXPOSURE + offset(log(POP8)) + s(X, Y, k=20)",
        "s(PCTAGE65P, k=6) + s(PCTOWNHOME, k=6)",
        {"family": "nb"},
    ),
    (
        "negbin",
        sources.nc_periods,
        f"{_DEATHS} + s(x, y, k=20)",
        's(log(births), k=5) + s(period, bs="re")',
        {"family": "negbin(15)"},
    ),
]

# These terms are not spatial. Each is fitted alone by `gam`, and then beside a spatial smooth.
_ADJUSTERS: list[tuple[str, Callable[[], Inputs], str, str, str]] = [
    ("cr", sources.boston, f'{_VALUE} + s(LSTAT, bs="cr")', 's(RM, bs="cr", k=6)', "s(x, y)"),
    ("re", sources.meuse, f'{_ZINC} + s(ffreq, bs="re")', 's(soil, bs="re")', "s(x, y)"),
    ("re-slope", sources.meuse, f'{_ZINC} + s(dist, soil, bs="re")', "s(om, k=6)", "s(x, y)"),
    ("ti", sources.boston, f"{_VALUE} + ti(LSTAT, RM)", "ti(LSTAT) + ti(RM)", "s(x, y)"),
    ("by-number", sources.boston, f"{_VALUE} + s(LSTAT, by=RM)", "s(DIS)", "s(x, y)"),
    (
        "by-factor",
        sources.meuse,
        f"{_ZINC} + lime + s(dist, by=lime, k=6)",
        "s(om, k=6)",
        "s(x, y)",
    ),
]


def cases() -> Iterator[Case]:
    for position, (name, inputs, formula, added_smooths, options) in enumerate(_TERMS):
        alone, among = ({"method": CRITERIA[(position + i) % 3], **options} for i in (0, 1))
        yield Case(f"terms/{name}", inputs, formula, alone)
        all_models = models_for(options.get("family", "gaussian"))
        models = all_models if inputs is sources.meuse else ("spatial", "spatial_plus")
        yield Case(f"penalties/{name}", inputs, f"{formula} + {added_smooths}", among, models)
    for position, (name, inputs, formula, added_smooths, spatial) in enumerate(_ADJUSTERS):
        yield Case(
            f"terms/{name}", inputs, formula, {"method": CRITERIA[position % 3]}, ("spatial",)
        )
        options = {"method": CRITERIA[(position + 1) % 3], "spatial": spatial.replace(" ", "")}
        options["covariates"] = ["elev" if inputs is sources.meuse else "NOX"]
        yield Case(f"penalties/{name}", inputs, f"{formula} + {added_smooths} + {spatial}", options)
    yield from _variants()
    yield from _nested()


def _variants() -> Iterator[Case]:
    """Yield cases that vary a basis's settings, such as a Gaussian process's correlation."""
    reml = {"method": "REML"}
    for name, m in [
        ("spherical", "c(1, 2000)"),
        ("power-exponential", "c(2, 500, 1.5)"),
        ("matern-2.5", "c(4, 400)"),
        ("matern-3.5", "c(5, 300)"),
        ("stationary", "c(-3, 500)"),
    ]:
        yield Case(f"terms/gp-{name}", sources.meuse, f'{_ZINC} + s(x, y, bs="gp", m={m})', reml)
    shrunk = f'{_ZINC} + s(x, y, bs="gp", m=c(3, 500)) + s(dist)'
    yield Case("penalties/gp-select", sources.meuse, shrunk, {**reml, "select": True})
    week = {"family": "poisson", "knots": {"weekday": [0.0, 7.0]}}
    accidents = 'y ~ limit + s(weekday, bs="cc", k=6)'
    yield Case("terms/cc", sources.traffic, accidents, week, ("spatial",))
    accidents += ' + s(day) + s(year, bs="re")'
    yield Case("penalties/cc", sources.traffic, accidents, {**week, **reml, "spatial": "s(day)"})
    seizures = 'y ~ trt + s(lbase, k=5) + s(lage, k=5) + s(subject, bs="re")'
    yield Case("penalties/re-counts", sources.epil, seizures, {**_POISSON, **reml}, ("spatial",))
    by_period = f"{_DEATHS} + period + s(x, y, by=period, k=12)"
    options = {**_POISSON, **reml, "covariates": ["nonwhite"]}
    yield Case("terms/by-text", sources.nc_periods, by_period, options)
    product = f'{_VALUE} + te(x, y, LSTAT, d=c(2, 1), bs=c("tp", "cr"), k=c(12, 4)) + s(RM)'
    yield Case("penalties/te-margins", sources.boston, product, reml, ("spatial",))
    icar = f"SID74 ~ nonwhite + offset(log(BIR74)) + {_COUNTY}, k=30)"
    yield Case("terms/mrf-counts", sources.nc_sids, icar, _POISSON, models_for("poisson"))
    deaths = f"Deaths.1977.85 ~ offset(log(Under.5.1981)) + {_AREA}, k=40)"
    yield Case("terms/mrf-auckland", sources.auckland, deaths, {**_POISSON, **reml}, ("spatial",))
    yield Case(
        "terms/mrf-penalty",
        sources.columbus_penalty,
        'CRIME ~ INC + s(area, bs="mrf", xt=list(penalty=S), k=20)',
    )


def _nested() -> Iterator[Case]:
    """Yield cases with smooths that share variables.

    In all but the first case, different releases of mgcv build different models.
    """
    main_effects = 's(x, bs="cr", k=5) + s(y, bs="cr", k=5)'
    reml, linear = {"method": "REML"}, models_for("gaussian")
    yield Case("nested/thin-plate", sources.boston, f"{_VALUE} + s(x) + s(y) + s(x, y)", reml)
    yield Case("nested/te", sources.boston, f"{_VALUE} + {main_effects} + te(x, y)", reml, linear)
    yield Case("nested/te-GCV", sources.meuse, f"{_ZINC} + {main_effects} + te(x, y)")
    shrunk = f"{_VALUE} + s(x, k=5) + s(x, y, k=20)"
    yield Case("nested/select", sources.boston, shrunk, {**reml, "select": True})
    yield Case("nested/ts", sources.meuse, f'{_ZINC} + s(x, k=5) + s(x, y, bs="ts")', reml)
    deaths = f"{_DEATHS} + s(x, k=5) + te(x, y, k=4)"
    yield Case("nested/counts", sources.nc_periods, deaths, {**_POISSON, "method": "ML"})
    adjusters = f"{_VALUE} + s(LSTAT, k=5) + te(LSTAT, RM, k=4) + s(x, y)"
    yield Case("nested/adjusters", sources.boston, adjusters, {"spatial": "s(x,y)"}, linear)
