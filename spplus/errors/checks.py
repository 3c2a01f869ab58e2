"""Checks of single arguments. Each returns the value in the one form that is used and stored."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

from spplus.errors import InputError
from spplus.errors.messages import listing


def number(value: Any, name: str, least: float = -math.inf, most: float = math.inf) -> float:
    """Return the value as a float, or refuse it unless it is finite and from `least` to `most`."""
    if not _is_number(value):
        raise _refusal(name, "a finite number", value)
    if not least <= value <= most:
        span = f"at least {least:g}" if math.isinf(most) else f"from {least:g} to {most:g}"
        raise _refusal(name, span, value)
    return float(value)


def positive(value: Any, name: str, most: float = math.inf) -> float:
    """Return the value as a float, or refuse it unless it is above 0 and at most `most`."""
    if number(value, name) <= 0:
        raise _refusal(name, "positive", value)
    return number(value, name, 0, most)


def probability(value: Any, name: str) -> float:
    """Return the value as a float, or refuse it unless it is strictly between 0 and 1."""
    if not _is_number(value) or not 0 < value < 1:
        raise _refusal(name, "a number between 0 and 1", value)
    return float(value)


def whole_number(value: Any, name: str, least: float = -math.inf, most: float = math.inf) -> int:
    """Return the value as an int, or refuse it unless it is whole and from `least` to `most`."""
    if not _is_number(value) or value != int(value) or value < least:
        bound = f", {least} or more" if math.isfinite(least) else ""
        raise _refusal(name, f"a whole number{bound}", value)
    if value > most:
        raise _refusal(name, f"at most {most:,}", value)
    return int(value)


def flag(value: Any, name: str, spelling: str = "True or False") -> bool:
    """Return the value as a bool, or refuse it unless it is True, False, 1 or 0."""
    # numpy's bool is known by its name, because this module does not import numpy.
    is_bool = type(value).__name__ in ("bool", "bool_")
    if not (is_bool or isinstance(value, Real)) or value not in (0, 1):
        raise _refusal(name, spelling, value)
    return bool(value)


def choice(value: Any, name: str, allowed: Collection[str]) -> str:
    """Return the value, or refuse it unless it is among the `allowed` strings."""
    if not isinstance(value, str) or value not in allowed:
        raise _refusal(name, f"one of {listing(allowed, most=len(allowed))}", value)
    return str(value)


def choices(values: Any, name: str, allowed: Collection[str]) -> tuple[str, ...]:
    """Return one or several strings as a tuple without repeats. Refuse any not in `allowed`."""
    is_collection = isinstance(values, Iterable) and not isinstance(values, str)
    chosen = [choice(value, name, allowed) for value in (values if is_collection else [values])]
    if not chosen:
        raise InputError(f"`{name}` is empty. Choose from {listing(allowed, most=len(allowed))}.")
    return tuple(dict.fromkeys(chosen))


def _is_number(value: Any) -> bool:
    if isinstance(value, Integral):
        return not isinstance(value, bool)
    return isinstance(value, Real) and math.isfinite(value)


def _refusal(name: str, wanted: str, value: Any) -> InputError:
    """Return the error that says what an argument must be, and what it was."""
    return InputError(f"`{name}` must be {wanted}, not {value!r:.40}.")
