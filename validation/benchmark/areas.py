"""The time of the sparse solver, relative to one factorisation of the field's matrix.

Both are timed in the same run.
"""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import spplus
from spplus.tables.neighbours import adjacency
from validation.benchmark.measures import seconds
from validation.benchmark.native import peak_bytes

SIZES = (3_107, 30_000, 85_000)
_FORMULA = 'y ~ x + offset(log(E)) + s(area, bs="mrf", xt=list(nb=nb))'
_STAGE = 's(area, bs="mrf", k=21, fx=TRUE)'


def counts_by_area(n: int) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Simulate Poisson counts in n areas, and return the data and each area's neighbours.

    The areas are Voronoi cells, which like real areas have six neighbours on average.
    """
    rng = np.random.default_rng(0)
    u, v = rng.uniform(0, 10, (2, n))
    ends, others = Delaunay(np.column_stack([u, v])).vertex_neighbor_vertices
    names = np.char.add("a", np.arange(n).astype(str))
    nb = {
        str(name): names[neighbours].tolist()
        for name, neighbours in zip(names, np.split(others, ends[1:-1]), strict=True)
    }
    z = np.sin(u) * np.cos(1.3 * v) + 0.5 * np.sin(2.7 * u + v)
    x, E = 0.5 * z + rng.normal(0, 0.3, n), rng.gamma(4, 5, n)
    y = rng.poisson(E * np.exp(0.5 * x - 0.5 * z + 0.3 * np.sin(5 * u) * np.sin(4 * v)))
    return pd.DataFrame({"y": y, "x": x, "E": E, "area": names}), nb


def measure(n: int) -> dict[str, float]:
    """Return the timings for n areas in seconds, and the peak memory in bytes.

    The timings are of one sparse factorisation, and of spatial+ with the default first stage and
    with a first stage of eigenvectors.
    """
    data, nb = counts_by_area(n)
    links = adjacency(nb)
    field = sparse.csc_array(sparse.diags_array(links.sum(axis=1) + 1) - links)

    def fit(first_stage: str | None) -> None:
        options = {"family": "poisson", "method": "REML", "env": {"nb": nb}}
        result = spplus.spatial_plus(_FORMULA, data, first_stage=first_stage, **options)
        result.tidy(cov_type="robust")
        result.spatial_effect(se_fit=True)

    repeats = 5 if n < 10_000 else 1
    return {
        "splu": seconds(
            lambda: splu(field, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}), 5
        ),
        "default": seconds(lambda: fit(None), repeats),
        "eigenvectors": seconds(lambda: fit(_STAGE), repeats),
        "peak": peak_bytes(),
    }


def random_effect() -> float:
    """Return the seconds to fit and summarise a Poisson random effect of 2,000 levels."""
    rng = np.random.default_rng(0)
    level, x = rng.integers(2000, size=20_000), rng.normal(size=20_000)
    y = rng.poisson(np.exp(0.3 * x + rng.normal(0, 0.5, 2000)[level]))
    data = pd.DataFrame({"y": y, "x": x, "g": pd.Categorical(level)})
    return seconds(
        lambda: spplus.gam(
            'y ~ x + s(g, bs="re")', data, family="poisson", method="REML"
        ).summary(),
        5,
    )


def main() -> None:
    print("| areas | one `splu` | default first stage | ratio | 20 eigenvectors | ratio | memory |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    for n in SIZES:  # a new process for each size, so that each has a separate peak memory
        measured = json.loads(
            subprocess.check_output([sys.executable, "-m", __spec__.name, str(n)])
        )
        splu_seconds = measured["splu"]
        times = (
            f"{measured[key]:.3g} s | {measured[key] / splu_seconds:.0f}×"
            for key in ("default", "eigenvectors")
        )
        memory = f"{measured['peak'] / 2**30:.2f} GiB"
        print(f"| {n:,} | {splu_seconds:.2g} s | {' | '.join(times)} | {memory} |", flush=True)
    print(f"\nA Poisson random effect of 2,000 levels on 20,000 rows: {random_effect():.2g} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        main()
