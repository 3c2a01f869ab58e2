"""One replicate's data, which depend on the scenario, the seed and the replicate's number alone."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spplus.errors import InputError, checks
from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import whatever_the_threads
from spplus.study.region import StudyArea
from spplus.study.scenario import Scenario

# Each part of the data has a separate random stream, so that scenarios which differ in one part
# share the draws of the other parts.
# Stored studies rest on this order: add only at the end.
_STREAMS = ("sites", "broad", "broad in f", "fine", "fine in f", "covariate", "response")
_LARGEST_LOG_MEAN = 35.0  # larger counts are not whole numbers in double precision


def simulate(scenario: Scenario, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
    """Simulate one data set, the same that `run_study(scenario, seed=seed)` fits as `replicate`.

    Args:
        scenario: How the data are simulated.
        seed, replicate: The study's seed and the replicate's number, which together fix the random
            numbers.

    Returns:
        A frame of the coordinates `t1` and `t2`, the covariate `x`, the response `y`, the true
        spatial effect `f`, and the true mean of the response, `mu`. With basis="mrf" there is also
        `area`, and `frame.attrs["nb"]` holds the neighbours.

    Example:
        >>> spplus.simulate(spplus.Scenario(n=100, k=15), seed=1).shape
        (100, 6)
    """
    scenario = checked_scenario(scenario)
    seed = checks.whole_number(seed, "seed", least=0)
    frame, region = draw(scenario, seed, checks.whole_number(replicate, "replicate", least=0))
    frame.attrs.update({name: dict(value) for name, value in region.env.items()})
    return frame


def checked_scenario(scenario: Any) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise InputError(f"`scenario` must be a spplus.Scenario(...), not {scenario!r:.60}.")
    return scenario


def draw(scenario: Scenario, seed: int, replicate: int) -> tuple[pd.DataFrame, StudyArea]:
    """Simulate a replicate, and return its frame and its region, whose basis the fits can share."""
    s = scenario
    keeps_sites = s.fixed_sites or s.n == (s.grid**2 if s.sites is None else len(s.sites))

    def fields(
        scale: str, covariance: str, reach: float, in_x: float, in_f: float, correlation: float
    ) -> tuple[Any, Any]:
        """Return the parts of x and of f at one scale. A field that nothing uses is not drawn."""
        shared, independent = in_f * correlation, in_f * np.sqrt(1 - correlation**2)
        streams = _stream(seed, replicate, scale), _stream(seed, replicate, f"{scale} in f")
        first = region.field(covariance, reach, streams[0]) if in_x or shared else 0.0
        second = region.field(covariance, reach, streams[1]) if independent else 0.0
        return in_x * first, -shared * first - independent * second

    with whatever_the_threads():
        region = _region(s, seed, 0 if keeps_sites else replicate)
        broad_x, broad_f = fields(
            "broad", s.broad_covariance, s.broad_range, s.broad_in_x, s.broad_in_f, s.confounding
        )
        fine_x, fine_f = fields(
            "fine", s.fine_covariance, s.fine_range, s.fine_in_x, s.fine_in_f, s.fine_confounding
        )
    x_noise = _stream(seed, replicate, "covariate").standard_normal(s.n)
    x = broad_x + fine_x + s.sigma_x * x_noise
    f = broad_f + fine_f
    y, mu = _respond(s, s.intercept + s.beta * x + f, x_noise, _stream(seed, replicate, "response"))
    return pd.DataFrame({**region.columns, "x": x, "y": y, "f": f, "mu": mu}), region


def checksum(frame: pd.DataFrame) -> float:
    """Return a number that identifies a replicate's data.

    The number moves with any change to the data, but unlike a hash it hardly moves with rounding.
    """
    values = np.arcsinh(frame[["t1", "t2", "x", "y"]].to_numpy(dtype=float)).ravel()
    return float(np.sum(np.cos(np.arange(len(values))) * values))


def _stream(seed: int, replicate: int, purpose: str) -> np.random.Generator:
    """Return the random generator for one part of one replicate, such as its "sites"."""
    key = (replicate, _STREAMS.index(purpose))
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


@lru_cache(maxsize=1)
def _region(scenario: Scenario, seed: int, replicate: int) -> StudyArea:
    """Draw a replicate's sites. The last result is cached, so fixed sites are built only once."""
    return StudyArea(scenario, _stream(seed, replicate, "sites"))


def _respond(
    scenario: Scenario, eta: FloatArray, x_noise: FloatArray, rng: np.random.Generator
) -> tuple[Any, FloatArray]:
    """Draw the response from the linear predictor `eta`, and return the response and its mean."""
    if scenario.family == "gaussian":
        uneven = scenario.uneven_noise
        spread = scenario.sigma_y * np.sqrt(1 - uneven + uneven * x_noise**2)
        return eta + spread * rng.standard_normal(len(eta)), eta
    if scenario.family == "binomial":
        chance = special.expit(eta)
        return rng.binomial(scenario.trials, chance), scenario.trials * chance
    if eta.max() > _LARGEST_LOG_MEAN:
        raise InputError(
            f"The {scenario.family} response would have a mean of exp({eta.max():.0f}). "
            "Lower `beta`, `intercept` or the fields' weights."
        )
    mean = np.exp(eta)
    return rng.poisson(mean) if scenario.family == "poisson" else rng.exponential(mean), mean
