"""Cases with zero-inflated counts or with ordered classes as the response."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from spplus.families import parse_family
from spplus.matrices.arrays import FloatArray
from validation.case import Case, Inputs, models_for
from validation.catalogue import sources
from validation.simulated import simulate_table


def draw(family: str, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw a response at `eta` from a ziP or ocat family whose text gives its theta."""
    return parse_family(family)[0].distribution(eta, np.ones_like(eta), 1).rvs(eta.shape, rng)


@cache
def _survey() -> Inputs:
    """Return simulated inputs with zero-inflated counts, `catch`, and ordered classes, `grade`."""
    rng = np.random.default_rng(11)
    table = simulate_table(rng, 300)
    eta = (0.5 + 0.5 * table.a + np.sin(4 * table.x) * np.cos(3 * table.y)).to_numpy()
    catch, grade = draw("ziP(c(-0.7, 0))", eta, rng), draw("ocat(c(1.5, 1, 1))", 2 * eta, rng)
    return Inputs.of(table.assign(catch=catch, grade=grade))


def cases() -> Iterator[Case]:
    simulated: dict[str, tuple[str, dict[str, Any]]] = {
        "zip": ("catch", {"family": "ziP"}),
        "zip-b": ("catch", {"family": "ziP(b=0.3)", "offset": "shift"}),
        "zip-given": ("catch", {"family": "ziP(theta=c(-0.5, 0.1))"}),
        "ocat": ("grade", {"family": "ocat(R=5)", "weights": "w"}),
        "ocat-given": ("grade", {"family": "ocat(theta=c(1.4, 1, 1.2))", "offset": "shift"}),
    }
    for name, (response, options) in simulated.items():
        yield Case(f"families/{name}", _survey, f"{response} ~ a + b + s(x, y, k=15)", options)
    grade = "I(1 + (CMEDV > 15) + (CMEDV > 21) + (CMEDV > 30))"
    for name, source, formula, family in [
        ("zip", sources.nc_sids, "SID74 ~ nonwhite + offset(log(BIR74)) + s(x, y, k=10)", "ziP"),
        ("ocat", sources.boston, f"{grade} ~ NOX + RM + s(x, y)", "ocat(R=4)"),
    ]:
        for method in ("REML", "ML"):
            # ML skips the null model, on which mgcv can fail: see families/gaussian-log-ML-null.
            models = models_for(family)[1:] if method == "ML" else models_for(family)
            options = {"family": family, "method": method}
            yield Case(f"families/real-{name}-{method}", source, formula, options, models)
