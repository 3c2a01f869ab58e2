"""Time Poisson spatial+ with a space-time smooth, on up to ten million rows at 30,000 sites.

Each size runs in a separate process. The memory shown is the peak, less what the data take.
"""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

import spplus
from validation.benchmark.space_time import monitoring

FORMULA = 'y ~ x + s(day, bs="cc") + te(t1, t2, year, d=c(2, 1), k=c(50, 8))'
_SIZES = (1_000_000, 3_000_000, 10_000_000)


def one_size(n: int) -> None:
    """Fit spatial+ to n rows, and print a table row with the time, memory and estimate."""
    data = monitoring(n, 30_000, "poisson")[["y", "x", "t1", "t2", "day", "year"]]
    Path("/proc/self/clear_refs").write_text("5")  # so that Linux starts its peak afresh
    before, start = _gibibytes("VmRSS"), time.perf_counter()
    fit = spplus.spatial_plus(FORMULA, data, family="poisson", method="REML")
    row, seconds = fit.tidy().loc["x"], time.perf_counter() - start
    estimate = f"{row['estimate']:.4f} ({row['std_error']:.4f})"
    print(f"| {n:,} | {seconds:.3g} s | {_gibibytes('VmHWM') - before:.2f} GiB | {estimate} |")


def _gibibytes(name: str) -> float:
    """Return the named memory figure of this process from /proc/self/status, in GiB."""
    match = re.search(rf"{name}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match
    return int(match[1]) / 2**20


def main() -> None:
    parser = argparse.ArgumentParser("python -m validation.benchmark.national", description=__doc__)
    parser.add_argument("rows", nargs="?", type=int, help="time only this many rows")
    if (rows := parser.parse_args().rows) is not None:
        return one_size(rows)
    print("| rows | time | memory | estimate of 0.5 |\n|--:|--:|--:|--:|", flush=True)
    for n in _SIZES:
        subprocess.run([sys.executable, "-m", "validation.benchmark.national", str(n)], check=True)


if __name__ == "__main__":
    main()
