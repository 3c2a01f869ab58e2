"""Variations: the rarer families, bases and arguments that occur in people's scripts.

Each function adds one variation to a random problem, which it changes in place.
"""

import re
from typing import Any

import numpy as np

from validation.hardships import Generator, Problem
from validation.simulated import MORE_FAMILIES

_TERMS = (
    's(age, bs="cs", k=6)',
    's(age, bs="ps", k=7)',
    's(age, bs="cp", k=6)',
    's(age, bs="bs", k=7, m=c(3, 2, 1))',
    's(age, herd, bs="fs", k=4, m=1)',
    's(age, herd, bs="fs", k=4)',
    'te(age, dose, bs=c("ps", "cp"), k=4)',
    "dose + s(age, by=dose, k=5)",
    "s(age, k=4) + s(age, by=herd, k=4)",
    "ns(age, 3)",
    "bs(age, 4) + pmax(dose, 0)",
    "ifelse(age > 0.5, round(dose, 1), 0)",
)


def _one_of(choices: Any, rng: Generator) -> Any:
    return list(choices)[rng.integers(len(choices))]


def other_family(problem: Problem, rng: Generator) -> None:
    """Switch to a Tweedie, scaled t or beta family, unless a hardship has set the response."""
    if problem.response != "events":
        problem.options["family"], problem.response = _one_of(MORE_FAMILIES.values(), rng)
        if problem.options["family"] == "tw(link=sqrt)":  # by ML, mgcv crashes
            problem.options["method"] = "REML"
        problem.model = problem.model.replace("gsem", "spatial_plus")


def other_spatial_basis(problem: Problem, rng: Generator) -> None:
    """Replace a thin plate smooth of two coordinates by a Duchon spline or a spherical spline.

    For the spherical spline, the unit square is stretched over the globe.
    """
    if problem.basis != "tp" or problem.dimension != 2:
        return
    smooth = problem.terms[1]
    if rng.uniform() < 0.5:
        orders = _one_of(("c(1, 0.5)", "c(1, 0.5)", "c(2, 0)", "c(2, -0.5)"), rng)
        problem.terms[1] = smooth.replace('"tp"', f'"ds", m={orders}')
        return
    problem.table["lat"], problem.table["lon"] = (
        140 * problem.table.y - 70,
        360 * problem.table.x - 180,
    )
    smooth = smooth.replace('"tp"', f'"sos", m={rng.integers(-2, 5)}')
    problem.terms[1], problem.options["spatial"] = smooth.replace("x,y", "lat,lon"), "s(lat,lon)"


def other_term(problem: Problem, rng: Generator) -> None:
    """Add one of the rarer kinds of term to the formula, and its variables to the data."""
    table, n = problem.table, len(problem.table)
    table["age"] = (table.season + 0.1 * rng.uniform(size=n)) / 1.1
    table["dose"], table["herd"] = rng.normal(size=n), [f"h{i % 3}" for i in range(n)]
    problem.terms.append(_one_of(_TERMS, rng))


def rare_smooth(problem: Problem, rng: Generator) -> None:
    """Make the spatial smooth a soap film or a `t2`, or else add smooths that share an `id`."""
    table, n = problem.table, len(problem.table)
    is_plain = problem.terms[1].startswith('s(x,y, bs="tp"') and "knots" not in problem.options
    # Any other smooth of x or y would be given the soap film's knots.
    is_alone = not any(re.search(r"[( ][xy][,)]", term) for term in problem.terms[2:])
    if is_plain and rng.uniform() < 0.5 and is_alone:
        # The boundary is an uneven star round the sites.
        angles = np.linspace(0, 2 * np.pi, rng.integers(12, 60), endpoint=False)
        radii = rng.uniform(0.76, 0.9, len(angles))
        problem.env["shore"] = [
            {
                name: (coordinate.min() + coordinate.max()) / 2
                + np.ptp(coordinate) * radii * wave(angles)
                for name, coordinate, wave in [("x", table.x, np.cos), ("y", table.y, np.sin)]
            }
        ]
        problem.terms[1] = f's(x,y, bs="so", k={rng.integers(5, 12)}, xt=list(bnd=shore))'
    elif is_plain and problem.options["method"] != "ML" and problem.model != "rsr":
        problem.terms[1] = f't2(x, y, bs="{_one_of(("cr", "tp", "ps"), rng)}", k=4)'
        problem.options["spatial"] = "t2(x,y)"
    else:
        table["depth"], table["flow"] = rng.uniform(size=(2, n))
        table["crew"] = [f"c{i % 2}" for i in range(n)]
        shared = ("s(depth, k=5, id=1) + s(flow, k=5, id=1)", "crew + s(depth, by=crew, k=5, id=1)")
        problem.terms.append(_one_of(shared, rng))


def other_arguments(problem: Problem, rng: Generator) -> None:
    """Set one of the rarer arguments of a fit, chosen at random."""
    options = {
        "control": {"scale.est": "pearson", "maxit": 300},
        "method": "fREML",
        "weights": "w / mean(w)",
        "drop_unused_levels": False,
    }
    name = _one_of(options, rng)
    if name != "weights" or name in problem.options:
        problem.options[name] = options[name]


# Each variation is listed with the share of problems that get it.
VARIATIONS = (
    (other_family, 0.15),
    (other_spatial_basis, 0.4),
    (other_term, 0.15),
    (other_arguments, 0.1),
)
