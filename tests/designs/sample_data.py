"""A stratified, clustered survey, imputed copies of it, and a sample of cases and controls."""

import numpy as np
import pandas as pd
from scipy import special

import spplus

DESIGN = spplus.Survey("w", "stratum", "psu")
MAP = "s(u, v, k=12)"


def households():
    """Clusters are numbered again in each stratum, and `district` numbers them all."""
    rng = np.random.RandomState(4)  # whose stream is fixed, since R's answers are recorded
    district = np.repeat(np.arange(36), rng.randint(6, 18, 36))
    n, centres, shared = len(district), rng.uniform(size=(36, 2)), rng.normal(size=36)[district]
    u, v = (centres[district] + rng.normal(0, 0.02, (n, 2))).T
    age, years = rng.normal(size=n) + np.sin(4 * u), rng.uniform(1, 3, n)
    smokes = rng.uniform(size=n) < 0.4
    eta = 0.5 * age + 0.4 * shared + np.cos(5 * v) + 0.6 * smokes
    columns = {
        "stratum": district // 4,
        "psu": district % 4,
        "w": 50 * np.exp(0.5 * rng.normal(size=n) + 0.3 * shared),
        "town": rng.choice(["a", "b"], n),
        "gappy": np.where((district == 5) | (rng.uniform(size=n) < 0.15), np.nan, age),
        "income": 20 + 2 * eta + rng.normal(size=n),
        "ill": 1 * (rng.uniform(size=n) < special.expit(eta - 1)),
        "visits": rng.poisson(years * np.exp(eta / 2)),
        "grade": 1 + np.searchsorted([-0.5, 1], eta + rng.logistic(size=n)),
        "share": special.expit(eta / 2 + rng.normal(0, 0.5, n)),
    }
    return pd.DataFrame(columns).assign(
        u=u, v=v, age=age, years=years, smokes=smokes, district=district
    )


def imputed(m=5):
    data, rng = households(), np.random.RandomState(1)
    return [
        data.assign(
            gappy=data.gappy.fillna(data.age + rng.normal(size=len(data))), imputation=j + 1
        )
        for j in range(m)
    ]


def cases_and_controls():
    rng = np.random.default_rng(2)
    u, v = rng.uniform(size=(2, 20_000))
    x = 1.0 * (rng.uniform(size=len(u)) < 0.3)
    y = rng.binomial(1, special.expit(-3.5 + 0.8 * x + np.sin(4 * u)))
    rows = np.r_[
        rng.choice(np.flatnonzero(y), 150, False), rng.choice(np.flatnonzero(1 - y), 250, False)
    ]
    return pd.DataFrame({"u": u, "v": v, "x": x, "y": y}).iloc[rows].reset_index(drop=True)


def write(folder):
    households().assign(smokes=lambda d: 1 * d.smokes).to_csv(f"{folder}/households.csv")
    pd.concat(imputed()).to_csv(f"{folder}/imputed.csv")
