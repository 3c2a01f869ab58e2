"""Limits on the size of a request, set well above real use, and checked before allocating."""

import functools
import math
import os
from pathlib import Path

from spplus.errors import InputError

MAX_FORMULA_LENGTH = 100_000  # characters
MAX_NESTING = 50  # brackets, calls and signs within one another
MAX_EXPRESSION_DEPTH = 100  # operations applied one to another's result, inside one variable
MAX_TERMS = 5_000  # after `*`, `^`, `/` and `.` are expanded
MAX_COLUMNS = 20_000  # of the parametric model matrix
MAX_POLYNOMIAL_DEGREE = 50
MAX_RANGE_LENGTH = 1_000_000  # of `a:b` in an argument

MEMORY_VARIABLE = "SPPLUS_MEMORY_LIMIT_GB"
_GIGABYTE = 1e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 64 * _GIGABYTE  # where the system does not say, as on Windows


def require_memory(n_bytes: float, what: str) -> None:
    """Refuse a step that cannot fit in memory. `what` is a noun: "The basis of s(x,y)"."""
    limit = memory_limit()
    if n_bytes > limit:
        raise InputError(
            f"{what} would need about {n_bytes / _GIGABYTE:,.3g} GB of memory, and the limit is "
            f"{limit / _GIGABYTE:,.3g} GB. Use a smaller k, fewer terms or fewer rows, or set the "
            f"environment variable {MEMORY_VARIABLE} to a higher limit."
        )


def memory_limit() -> float:
    """The most bytes that one step may ask for."""
    setting = os.environ.get(MEMORY_VARIABLE, "").strip()
    if not setting:
        return _physical_memory()
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise InputError(f"{MEMORY_VARIABLE} must be a positive number, not {setting!r}.")
    return gigabytes * _GIGABYTE


@functools.cache
def _physical_memory() -> float:
    try:
        sizes = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        sizes = [_ASSUMED_MEMORY]
    for path in _CONTAINER_LIMITS:
        try:
            sizes.append(float(Path(path).read_text()))
        except (OSError, ValueError):  # no container, or one without a limit
            continue
    return min(sizes)
