"""Simulate lakes.csv, the survey of docs/worked-survey.md, and print its population's true values.

Farmland raises both a lake's nitrogen and its chance of an algal bloom, and is not measured.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

rng = np.random.default_rng(1)

# 600 watersheds of 40 lakes, in 6 regions from west to east.
centres = rng.uniform(0, 1000, (600, 2))
watershed = np.repeat(np.arange(600), 40)
x, y = (centres[watershed] + rng.normal(0, 8, (len(watershed), 2))).T
farmland = np.sin(x / 160) + np.cos(y / 130) + np.sin((x + y) / 220)
nitrogen = 0.6 * farmland + rng.normal(0, 0.8, len(x))
depth = 1.5 - 0.2 * farmland + rng.normal(0, 0.5, len(x))


def risk(nitrogen):
    return expit(-0.6 + 0.5 * nitrogen - 0.5 * depth + 0.7 * farmland)


bloom = rng.binomial(1, risk(nitrogen))
region = (centres[:, 0] * 6 // 1000).astype(int)

# 20 watersheds are drawn in each region. Within them, lakes with a bloom are twice as often drawn.
drawn = [rng.choice(np.flatnonzero(region == r), 20, replace=False) for r in range(6)]
chance = np.where(bloom, 0.3, 0.15)
is_sampled = np.isin(watershed, drawn) & (rng.uniform(size=len(x)) < chance)
lakes = pd.DataFrame(
    {
        "region": region[watershed] + 1,
        "watershed": watershed + 1,
        "wt": (np.bincount(region)[region[watershed]] / 20 / chance).round(1),
        "x": x.round(),
        "y": y.round(),
        "nitrogen": nitrogen.round(2),
        "depth": np.where(rng.uniform(size=len(x)) < 1 / 8, np.nan, depth.round(2)),
        "bloom": bloom,
    }
)
lakes[is_sampled].to_csv("examples/lakes.csv", index=False)
print("lakes with a bloom:", bloom.sum())
print("odds ratio:", np.exp(0.5))
print("risk difference:", (risk(nitrogen + 1) - risk(nitrogen)).mean())
