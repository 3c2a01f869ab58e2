"""Data for the models that are slow to fit, with many rows in space and time."""

import numpy as np
import pandas as pd

from validation.benchmark.everyday import response


def monitoring(n: int, sites: int | None, family: str, years: int = 20) -> pd.DataFrame:
    """Simulate n visits at random to some sites, with a spatial pattern that changes by year.

    If `sites` is None, every visit is to a different site.
    """
    generator = np.random.default_rng(0)
    u, v = generator.uniform(size=(2, sites or n))
    site = generator.integers(sites, size=n) if sites else np.arange(n)
    year, day, observer = (generator.integers(count, size=n) for count in (years, 365, 300))
    field, drift = (np.sin(5 * u) * np.cos(4 * v))[site], np.sin(3 * u + 6 * v)[site]
    depth, x = generator.uniform(size=n), field / 2 + generator.normal(0, 0.5, n)
    eta = 0.5 * x + field + drift * np.sin(4 * year / years) / 2 + np.cos(5 * year / years) / 4
    eta += np.sin(2 * np.pi * depth) / 2 + np.cos(2 * np.pi * day / 365) / 3
    eta += generator.normal(0, 0.2, 300)[observer]
    return pd.DataFrame(
        {
            "y": response(generator, eta, family).astype(float),
            "x": x,
            "t1": u[site],
            "t2": v[site],
            "depth": depth,
            "day": day,
            "year": 2000 + year,
            "period": pd.Categorical.from_codes(year, [f"p{j:02}" for j in range(years)]),
            "observer": pd.Categorical.from_codes(observer, [f"o{j:03}" for j in range(300)]),
        }
    )
