"""Cases with soap films, `t2`, and smooths that share an `id`."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from spplus.agreement.result import ARBITRARY_AXES
from spplus.bridge.session import r_dataset
from validation.case import CRITERIA, Case, Inputs, models_for
from validation.catalogue import sources
from validation.studies import shores

_STAGED = ("spatial", "spatial_plus", "augmented")


def _inside(table: pd.DataFrame, **env: object) -> Inputs:
    """Return inputs whose rows to predict are rows of the data, and so inside the boundary.

    A point between two of the data's sites might be on land.
    """
    return Inputs(table, table.iloc[::20], env)


@cache
def _horseshoe() -> Inputs:
    table, rng = shores.simulated(1, 300), np.random.default_rng(1)
    table = table.assign(count=rng.poisson(np.exp(table.y / 2)), t=rng.uniform(size=len(table)))
    return _inside(table, shore=shores.shore())


@cache
def _flood_plain() -> Inputs:
    """Return the Meuse data with the flood plain's outline, which follows the cells of a grid."""
    return _inside(sources.meuse().data, shore=[np.asarray(r_dataset("sp", "meuse.area"))])


def cases() -> Iterator[Case]:
    film = 's(u, v, bs="so", xt=list(bnd=shore))'
    yield Case("soap/horseshoe", _horseshoe, f"y ~ x + {film}", {"method": "REML"})
    yield Case("soap/counts", _horseshoe, f"count ~ x + {film}", {"family": "poisson"}, _STAGED)
    yield Case(
        "soap/real-meuse",
        _flood_plain,
        'log(zinc) ~ elev + s(x, y, bs="so", k=6, xt=list(bnd=shore))',
        {"method": "REML"},
        _STAGED,
    )
    for method in CRITERIA[:2]:
        formula = 'log(CMEDV) ~ NOX + t2(x, y, bs="tp", k=4)'
        yield Case(f"t2/real-{method}", sources.boston, formula, {"method": method})
    for name, smooth, models, cause in [
        ("full", 't2(x, y, bs="tp", k=4, full=TRUE)', _STAGED, None),
        ("time", 't2(x, y, season, d=c(2, 1), bs=c("tp", "cc"), k=c(8, 4))', _STAGED, None),
        ("default", "t2(x, y)", _STAGED, None),
        ("p-splines", 't2(x, y, bs="ps")', ("spatial",), None),
        ("third-order", 't2(x, y, bs="ps", m=3)', ("spatial",), ARBITRARY_AXES),
    ]:
        options = {"family": "poisson", "method": "REML"}
        yield Case(f"t2/{name}", sources.plane, f"count ~ a + {smooth}", options, models, cause)
    formula = "log(CMEDV) ~ NOX + s(AGE, id=1, k=6) + s(AGE, by=RM, id=1, k=6) + s(x, y, k=15)"
    yield Case("id/one-variable", sources.boston, formula, {"method": "REML"})
    for method in CRITERIA:
        formula = (
            "deaths ~ nonwhite + period + s(x, y, by=period, k=10, id=1) + offset(log(births))"
        )
        options = {"family": "poisson", "method": method}
        yield Case(f"id/real-{method}", sources.nc_periods, formula, options, _STAGED)
        formula = "log(CMEDV) ~ NOX + s(RM, id=1) + s(x, y, k=15) + s(DIS, id=1)"
        models = models_for("gaussian")[1:]
        yield Case(
            f"id/two-variables-{method}", sources.boston, formula, {"method": method}, models
        )
