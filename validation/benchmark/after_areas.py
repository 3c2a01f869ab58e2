"""The time of the report and of clustered errors on many areas, relative to that of `assess`.

python -m validation.benchmark.after_areas [AREAS]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import spplus
from spplus.report import render_report


def timed(step: Callable[[], Any]) -> tuple[Any, float]:
    """Call `step`, and return its result and the seconds that the call took."""
    start = time.perf_counter()
    return step(), time.perf_counter() - start


def main(areas: int) -> None:
    side, rng = round(areas**0.5), np.random.default_rng(0)
    steps = ((-1, 0), (1, 0), (0, -1), (0, 1))
    nb = {
        f"{i}_{j}": [
            f"{i + a}_{j + b}" for a, b in steps if 0 <= i + a < side and 0 <= j + b < side
        ]
        for i, j in np.ndindex(side, side)
    }
    x, y = np.divmod(np.arange(len(nb)), side) + rng.uniform(0, 0.5, (2, len(nb)))
    z = np.sin(x / 9) + rng.normal(size=len(nb))
    counts = rng.poisson(3 * np.exp(0.3 * z + 0.5 * np.cos(y / 9)))
    data = pd.DataFrame({"area": list(nb), "x": x, "y": y, "z": z, "c": counts})
    formula = 'c ~ z + s(area, bs="mrf", xt=list(nb=nb))'
    options: dict[str, Any] = {"family": "poisson", "method": "REML", "env": {"nb": nb}}
    answer, assess_seconds = timed(
        lambda: spplus.assess(formula, data, first_stage="s(x, y, k=30, fx=TRUE)", **options)
    )
    states = 4 * (3 * x // side) + 4 * y // side
    later_steps = {
        "the report": lambda: render_report(answer),
        "errors clustered in 12 regions": lambda: answer.fits["augmented"].tidy(
            0.95, "cluster", states
        ),
    }
    print(f"assess on {len(nb):,} areas: {assess_seconds:.1f} s")
    for title, step in later_steps.items():
        print(f"{title}: {timed(step)[1] / assess_seconds:.2f} times as long")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
