"""Data for the models that most scripts fit: mgcv's default sizes, and several smooths."""

import numpy as np
import pandas as pd

from spplus.matrices.arrays import FloatArray
from validation.studies import shores


def survey(n: int, family: str = "gaussian") -> pd.DataFrame:
    """Effects of x, a1, a2, space, time and a group. The variables a3 to a9 have none."""
    generator = np.random.default_rng(0)
    names = ["x", "t1", "t2", "time", *(f"a{number}" for number in range(1, 10))]
    d = pd.DataFrame(generator.uniform(size=(n, len(names))), columns=names)
    group = generator.integers(40, size=n)
    space = np.sin(5 * d.t1) * np.cos(4 * d.t2) * (1 + d.time / 2)
    adjusters = np.sin(2 * np.pi * d.a1) / 2 + 2 * (d.a2 - 0.5) ** 2
    eta = 0.5 * d.x + adjusters + space + generator.normal(0, 0.3, 40)[group]
    return d.assign(
        y=response(generator, eta.to_numpy(), family).astype(float),
        group=np.char.add("g", group.astype(str)),
        region=np.char.add("r", (group % 4).astype(str)),
        latitude=np.degrees(np.arcsin(2 * d.t1 - 1)),
        longitude=360 * d.t2 - 180,
    )


def channel(n: int) -> pd.DataFrame:
    """A horseshoe, with its shore and 40 knots."""
    frame = shores.simulated(0, n)
    knots = shores.placed(np.repeat(np.linspace(-3.5, 3.5, 20), 2), np.tile([-0.15, 0.15], 20))
    frame.attrs = {"shore": shores.shore(), "knots": knots}
    return frame


def response(generator: np.random.Generator, eta: FloatArray, family: str) -> FloatArray:
    mean = np.exp(eta)
    if family == "binomial":
        return np.asarray(generator.binomial(1, mean / (1 + mean)))
    if family == "poisson":
        return np.asarray(generator.poisson(mean))
    if family == "nb":
        return np.asarray(generator.negative_binomial(3, 3 / (3 + mean)))
    if family == "tw":  # a Poisson sum of exponentials, which has the power 1.5
        return generator.gamma(generator.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)
    if family == "ziP":
        return np.asarray(generator.poisson(2 * mean) * generator.binomial(1, 0.7, len(eta)))
    if family == "ocat(R=4)":
        return 1.0 + np.digitize(generator.logistic(eta), [-1, 0.5, 2])
    return generator.normal(eta)
