"""Time Poisson spatial+ with a space-time smooth, on up to ten million rows at 30,000 sites.

Each size runs in a separate process. The memory shown is the peak, less what the data take.
"""

import argparse
import subprocess
import sys

import spplus
from validation.benchmark.measures import cost_of
from validation.benchmark.space_time import monitoring

FORMULA = 'y ~ x + s(day, bs="cc") + te(t1, t2, year, d=c(2, 1), k=c(50, 8))'
_SIZES = (1_000_000, 3_000_000, 10_000_000)


def one_size(n: int) -> None:
    """Fit spatial+ to n rows, and print a table row with the time, memory and estimate."""
    data = monitoring(n, 30_000, "poisson")[["y", "x", "t1", "t2", "day", "year"]]
    rows = []

    def fit() -> None:
        rows.append(
            spplus.spatial_plus(FORMULA, data, family="poisson", method="REML").tidy().loc["x"]
        )

    cost, (row,) = cost_of(fit), rows
    estimate = f"{row['estimate']:.4f} ({row['std_error']:.4f})"
    print(f"| {n:,} | {cost.seconds:.3g} s | {cost.gibibytes:.2f} GiB | {estimate} |")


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
