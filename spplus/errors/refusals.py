"""Calls whose number would mislead, and the `allow=` that gives that number all the same.

docs/refusals.md is made from the table here.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from spplus.errors import InputError, checks
from spplus.errors.messages import in_command


class Reason(NamedTuple):
    """The description of a refusal: what is wrong, what harm that does, and what to do instead."""

    fault: str
    harm: str
    remedy: str


REFUSALS = {
    "missing_code": Reason(
        "a code for a missing value, such as -9999 or a site at (0, 0), is taken for a number",
        "a few such rows decide the fit, or get absurd predictions",
        "make it NaN, or read the file with `missing=-9999`",
    ),
    "text_dates": Reason(
        "dates that are text are taken for a factor",
        "the model has no trend in time",
        "`as.numeric(as.Date(day))`, or `factor(day)`",
    ),
    "text_numbers": Reason(
        "ten or more numbers that are text are taken for a factor",
        "a measurement gets a coefficient for each value",
        "`as.numeric(x)`, or `factor(x)`",
    ),
    "serial_dates": Reason(
        "a spreadsheet's serial numbers are taken for days since 1970",
        "every date is 70 years late",
        '`as.Date(day, origin="1899-12-30")`',
    ),
    "rounded_ids": Reason(
        "identifiers of over 16 digits are floats",
        "different ones become one level",
        "read the column as integers or text",
    ),
    "numbered_groups": Reason(
        'whole numbers in `bs="re"` get one slope',
        "no group has an effect of its own, so errors are too small",
        '`s(factor(site), bs="re")`',
    ),
    "longitude_first": Reason(
        'the first variable of `bs="sos"` is not a latitude',
        "distances on the sphere are wrong",
        '`s(lat, lon, bs="sos")`',
    ),
    "distant_neighbours": Reason(
        "linked areas lie no nearer than chance, by the data's coordinates",
        "the areas are mixed up, unless the links are not borders",
        "name the areas in the neighbour list",
    ),
    "fractional_counts": Reason(
        "rates are taken for counts, or shares for single trials",
        "standard errors depend on the unit of the rate",
        "the counts with an offset, `cbind()`, or a quasi family",
    ),
    "binary_weights": Reason(
        "a response of 0 or 1 has weights, which count as repeats of their rows",
        "if they are a survey's, the fit invents a map, and its errors are far too small",
        '`sample=spplus.Survey("w")`',
    ),
    "beta_bounds": Reason(
        "`betar` moves responses of 0 or 1 inside by a rounding error",
        "that distance decides the fit",
        "an `eps` of your own, or `quasibinomial`",
    ),
    "scat_weights": Reason(
        "`scat` has prior weights",
        "they count in the estimate, and not in its errors",
        "repeat the rows, or use the Gaussian family",
    ),
    "zero_weights": Reason(
        "over a fifth of the rows have no weight, and count in the estimate of the scale",
        "standard errors are over a tenth too small",
        "leave those rows out",
    ),
    "lost_column": Reason(
        "a column is lost to rounding among nearly collinear terms, such as the powers of a year",
        "the fit is of another model than the formula's",
        "`poly(year, 3)`, or centre the variable",
    ),
    "no_convergence": Reason(
        "an iteration stopped before it converged, with no separation to explain that",
        "the numbers are those of some step on the way",
        "another link or `method`, a smaller k, or a fixed `sp`",
    ),
    "no_intercept": Reason(
        "spatial+ has no intercept",
        "no term is left to fit the mean",
        "keep the intercept",
    ),
    "varying_effect": Reason(
        "a treated covariate is also the `by` of a smooth, which holds its effect",
        "its coefficient is not its effect",
        "`ti(x, y, d=2, by=z)`, which is centred, in `augmented`",
    ),
    "full_rank_stage": Reason(
        "a regression on location has a coefficient for each row, or for each value of its column",
        "its residuals shrink, which can inflate the effect many times",
        "a smaller `first_stage`, and for gSEM a smaller k",
    ),
    "sandwich_weights": Reason(
        '`cov_type="sandwich"` leaves out the prior weights and trials',
        "its errors can be wrong many times over",
        '`cov_type="robust"`',
    ),
    "far_points": Reason(
        "new points have no CRS to check, and none of them is near the data",
        "they are probably in other units",
        "convert them, or give both tables a CRS",
    ),
    "new_times": Reason(
        "new times are dates or a grid's far-off counts where the fit had numbers, or have a zone "
        "where the fit had none",
        "they may be counted in another way",
        "give them as the fit had them",
    ),
    "new_levels": Reason(
        "a total is over new levels of a random effect",
        "it takes their effects for 0, and leaves their variance out",
        "levels of the fit, or `simulate`",
    ),
}

# None outside a call that takes `allow`, where a refusal cannot be waived.
_allowed: ContextVar[tuple[str, ...] | None] = ContextVar("allowed", default=None)


class Refused(InputError):
    """The error for a call that `REFUSALS` lists as misleading.

    `name` is its key in that table, and `problem` is the message without the advice on `allow=`.
    """

    name = problem = ""


def checked_allow(given: Any, argument: str = "allow") -> tuple[str, ...]:
    """Check the value of `allow=`, and return the names of the refusals to waive as a tuple."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return ()
    return checks.choices(given, argument, REFUSALS)


@contextmanager
def allowing(names: Iterable[str]) -> Iterator[None]:
    """Waive the named refusals inside the block, in addition to any that are waived already.

    This is how `allow=` reaches the readers of columns, which do not see the request.
    """
    token = _allowed.set(tuple(dict.fromkeys((*(_allowed.get() or ()), *names))))
    try:
        yield
    finally:
        _allowed.reset(token)


def refuse(name: str, problem: str, allowed: Sequence[str] | None = None) -> None:
    """Raise `Refused` with the message `problem`, unless the refusal `name` is waived.

    `allowed` lists the waived refusals. By default they are those that `allowing` has set.
    """
    assert name in REFUSALS
    allowed = _allowed.get() if allowed is None else allowed
    if allowed is not None and name in allowed:
        return
    error = Refused(problem if allowed is None else f"{problem} {_waiver(name, allowed)}")
    error.name, error.problem = name, problem
    raise error


def _waiver(name: str, allowed: Sequence[str]) -> str:
    """Return the sentence that tells the user how to waive a refusal.

    The sentence has no full stop, so that its end can be pasted.
    """
    start = "For mgcv's number all the same,"
    if in_command.get():
        return f"{start} add --allow {name}"
    if allowed:
        return f'{start} allow="{name}" too: give the model allow={json.dumps([*allowed, name])}'
    return f'{start} give the model allow="{name}"'
