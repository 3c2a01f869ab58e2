"""Simulated cases of thin plate splines, options, and every model, family and criterion."""

from collections.abc import Iterator

from spplus.agreement.result import TIED_EIGENVALUES
from validation.case import CRITERIA, Case, models_for
from validation.catalogue.sources import grid, line, plane, repeated_sites, space
from validation.simulated import FAMILIES, OTHER_LINKS
from validation.store import MGCV_STOPS


def cases() -> Iterator[Case]:
    yield from _splines()
    yield from _options()
    yield from _families()


def _splines() -> Iterator[Case]:
    for d, inputs, variables, small, large in [
        (1, line, "x", 5, 50),
        (2, plane, "x, y", 8, 80),
        (3, space, "x, y, t", 15, 150),
    ]:
        sizes = {"default": "", "small": f", k={small}", "large": f", k={large}"}
        for position, (size, k) in enumerate(sizes.items()):
            # A Latin square: every criterion meets every dimension and every size.
            method = CRITERIA[(d + position) % 3]
            formula = f"normal ~ a + s({variables}{k})"
            yield Case(f"splines/d{d}-{size}-k", inputs, formula, {"method": method})
    for name, inputs, smooth in [
        ("order-3", plane, "s(x, y, m=3, k=25)"),
        ("order-2-in-3d", space, "s(x, y, t, m=2, k=30)"),
        ("repeated-sites", repeated_sites, "s(x, y, k=20)"),
        ("full-spline", repeated_sites, "s(x, y, k=40)"),
        ("sampled-knots", plane, "s(x, y, k=20, xt=list(max.knots=50, seed=7))"),
        ("grid", grid, "s(x, y, k=17)"),
    ]:
        yield Case(f"splines/{name}", inputs, f"normal ~ a + {smooth}")
    yield Case("splines/grid-tie", grid, "normal ~ a + s(x, y, k=16)", cause=TIED_EIGENVALUES)
    knots = {"x": [0.0, 0.1, 0.25, 0.4, 0.5, 0.7, 0.85, 1.0]}
    yield Case("splines/user-knots", line, "normal ~ a + s(x, k=7)", {"knots": knots})


def _options() -> Iterator[Case]:
    all_models, smooth = models_for("gaussian"), "s(x, y, k=20)"
    for method in CRITERIA:
        for name, terms, options in [
            ("weights", "a", {"weights": "w"}),
            ("factor", "a + g", {}),
            ("gamma", "a", {"gamma": 1.4}),
            ("known-scale", "a", {"scale": 0.3}),
        ]:
            formula, options = f"normal ~ {terms} + {smooth}", {"method": method, **options}
            yield Case(f"options/{name}-{method}", plane, formula, options)
    for name, formula, options in [
        ("weights-offset", f"normal ~ a + {smooth}", {"weights": "w", "offset": "shift"}),
        ("interaction", f"normal ~ a * g + poly(b, 2) + {smooth}", {"covariates": ["a"]}),
        ("no-intercept", f"normal ~ a - 1 + {smooth}", {}),
        ("unpenalised", "normal ~ a + b + s(x, y, k=20, fx=TRUE)", {}),
        ("fixed-sp", f"normal ~ a + {smooth}", {"sp": [0.05]}),
        ("term-sp", "normal ~ a + s(x, y, k=20, sp=0.05)", {"method": "REML"}),
        ("some-sp", f"normal ~ a + {smooth} + s(season)", {"sp": [-1, 0.5]}),
    ]:
        yield Case(f"options/{name}", plane, formula, options, all_models)
    for name, response, options in [
        ("unweighted", "count", {"family": "poisson", "weighted": False}),
        ("poisson-weights", "count", {"family": "poisson", "weights": "w", "method": "REML"}),
        ("poisson-fixed-sp", "count", {"family": "poisson", "sp": [0.1]}),
        ("poisson-free-scale", "clumped", {"family": "poisson", "scale": -1}),
        ("proportions", "I(successes / trials)", {"family": "binomial", "weights": "trials"}),
    ]:
        formula = f"{response} ~ a + {smooth}"
        yield Case(f"options/{name}", plane, formula, options, ("rsr", "spatial_plus"))


def _families() -> Iterator[Case]:
    for name, (family, response) in FAMILIES.items():
        for method in CRITERIA:
            formula, options = (
                f"{response} ~ a + s(x, y, k=15)",
                {"family": family, "method": method},
            )
            label, models = f"families/{name}-{method}", models_for(family)
            if (name, method) == ("gaussian-log", "ML"):
                # The null model is a separate case, since mgcv stops on it in some builds of R.
                yield Case(f"{label}-null", plane, formula, options, ("null",), MGCV_STOPS)
                models = models[1:]
            yield Case(label, plane, formula, options, models)
    for position, (name, (family, response)) in enumerate(OTHER_LINKS.items()):
        options = {"family": family, "method": CRITERIA[position % 3]}
        yield Case(f"links/{name}", plane, f"{response} ~ a + s(x, y, k=15)", options)
