"""R's `seq()` and `rep()`, on constants."""

import math
from typing import Any

import numpy as np

from spplus.errors import FormulaError, checks
from spplus.errors.limits import MAX_RANGE_LENGTH


def check_length(label: str, length: float) -> None:
    if length > MAX_RANGE_LENGTH:
        raise FormulaError(
            f"`{label}` has more than {MAX_RANGE_LENGTH:,} values, which is the limit."
        )


def seq(label: str, options: dict[str, Any]) -> tuple[float, ...]:
    """Return the values of R's `seq()`, given its arguments by name."""
    numbers = {name: checks.number(value, f"{name} in {label}") for name, value in options.items()}
    first, last, step = numbers.get("from"), numbers.get("to"), numbers.get("by")
    count = numbers.get("length.out", numbers.get("length"))
    if count is None:
        if list(options) == ["from"]:
            first, last = 1, first
        first, last = (1 if end is None else end for end in (first, last))
        step = math.copysign(1, last - first) if step is None else step
        if step == 0 or (last - first) / step < 0:
            raise FormulaError(f"The step of `{label}` does not lead from one end to the other.")
        check_length(label, (last - first) / step)
        values = first + step * np.arange(math.floor((last - first) / step + 1e-10) + 1)
        return tuple(np.clip(values, min(first, last), max(first, last)).tolist())
    check_length(label, count)
    count = max(math.ceil(count), 0)
    if first is not None and last is not None:
        if step is not None:
            raise FormulaError(f"`{label}` takes only three of from, to, by and length.out.")
        return tuple(np.linspace(first, last, count).tolist())
    steps = (1 if step is None else step) * np.arange(count, dtype=float)
    values = last - steps[::-1] if last is not None else (1 if first is None else first) + steps
    return tuple(values.tolist())


def rep(label: str, options: dict[str, Any]) -> tuple[Any, ...]:
    """Return the values of R's `rep()`, given its arguments by name."""

    def counts(name: str) -> list[int]:
        values = options[name] if isinstance(options.get(name), tuple) else (options.get(name, 1),)
        return [checks.whole_number(value, f"{name} in {label}", 0) for value in values]

    if "x" not in options:
        raise FormulaError(f"`{label}` needs something to repeat.")
    items = options["x"] if isinstance(options["x"], tuple) else (options["x"],)
    n_each, times, length = counts("each")[0], counts("times"), counts("length.out")[0]
    check_length(label, max(len(items) * n_each * max(*times, 1), length))
    items = tuple(item for item in items for _ in range(n_each))
    if "length.out" in options and items:
        return (items * (length // len(items) + 1))[:length]
    if len(times) == 1:
        return items * times[0]
    if len(times) != len(items):
        raise FormulaError(f"times in `{label}` must be one number, or one for each value.")
    return tuple(item for item, count in zip(items, times, strict=True) for _ in range(count))
