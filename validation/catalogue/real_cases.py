"""Cases that analyse real data, written as users would write them."""

from collections.abc import Iterator

from validation.case import CRITERIA, Case, models_for
from validation.catalogue import sources


def cases() -> Iterator[Case]:
    yield from _analyses()
    yield from _counts()


def _analyses() -> Iterator[Case]:
    boston = "log(CMEDV) ~ NOX + RM + LSTAT + s(x, y, k=100)"
    yield Case("real/boston", sources.boston, boston, models=models_for("gaussian"))
    for method in CRITERIA:
        meuse = "log(zinc) ~ elev + dist + s(x, y, k=60)"
        yield Case(f"real/meuse-{method}", sources.meuse, meuse, {"method": method})
    meuse = "log(zinc) ~ om + soil + s(x, y)"
    yield Case("real/meuse-factors-gaps", sources.meuse, meuse)
    house = "log(price) ~ age + s(long, lat, k=40)"
    yield Case("real/house", sources.house, house)
    turnout = "pc_turnout ~ pc_college + s(long, lat, k=30, xt=list(max.knots=400))"
    yield Case("real/elect80", sources.elect80, turnout, {"method": "REML"})
    crime = "CRIME ~ INC + HOVAL + s(X, Y, k=20)"
    yield Case("real/columbus", sources.columbus, crime, models=models_for("gaussian"))
    prices = "PRICE ~ SQFT + AGE + s(X, Y)"
    yield Case("real/baltimore", sources.baltimore, prices, {"family": "Gamma(link=log)"})
    leukaemia = "cases ~ PEXPOSURE + PCTAGE65P + offset(log(POP8)) + s(X, Y)"
    yield Case("real/nydata", sources.nydata, leukaemia, {"family": "poisson"})
    yield Case("real/npr1", sources.npr1, "log(perm) ~ por + s(x, y)", {"method": "ML"})
    deaths = "Deaths.1977.85 ~ offset(log(Under.5.1981)) + s(Easting, Northing)"
    yield Case("real/auckland", sources.auckland, deaths, {"family": "quasipoisson"}, ("spatial",))
    yield Case("real/wheat", sources.wheat, "yield ~ s(lon, lat, k=50)", models=("spatial",))
    yield Case("real/topo", sources.topo, "z ~ s(x, y, k=40)", models=("spatial",))
    yield Case("real/mcycle", sources.mcycle, "accel ~ s(times, k=20)", models=("spatial",))


def _counts() -> Iterator[Case]:
    """Yield cases of North Carolina's infant deaths, with each family that suits the counts.

    Every model and every criterion is covered.
    """
    rate = "SID74 ~ nonwhite + offset(log(BIR74)) + s(x, y, k=15)"
    share = "cbind(SID74, BIR74 - SID74) ~ nonwhite + s(x, y, k=15)"
    for family, formula in [
        ("poisson", rate),
        ("quasipoisson", rate),
        ("nb", rate),
        ("negbin(20)", rate),
        ("binomial", share),
        ("quasibinomial", share),
    ]:
        for method in CRITERIA:
            name, options = (
                f"counts/{family.partition('(')[0]}-{method}",
                {"family": family, "method": method},
            )
            yield Case(name, sources.nc_sids, formula, options, models_for(family))
