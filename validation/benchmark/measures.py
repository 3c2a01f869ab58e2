"""The time and memory that a step takes."""

import ctypes
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Cost(NamedTuple):
    """A step's time, and the most memory that it adds to the process."""

    seconds: float
    gibibytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.gibibytes:.2f} GiB"


def seconds(task: Callable[[], object], repeats: int) -> float:
    """Run a task `repeats` times, and return the median time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def cost_of(task: Callable[[], object]) -> Cost:
    """Run a task once, and return its cost. This needs Linux."""
    ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # so that Linux starts its peak afresh
    before = _gibibytes("VmRSS")
    return Cost(seconds(task, 1), _gibibytes("VmHWM") - before)


def _gibibytes(name: str) -> float:
    """Return the named memory figure of this process from /proc/self/status, in GiB."""
    match = re.search(rf"{name}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match
    return int(match[1]) / 2**20
