"""A simulation of how often `gam_check` and `variogram` reject sound and faulty models."""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special

import spplus

FORMULA = "y ~ z + s(u, v, k=40)"
# Each design has the family to fit, and a function that draws y from the linear predictor.
SOUND = {
    "Gaussian": ("gaussian", lambda r, eta: r.normal(eta, 0.5)),
    "Gamma": ("Gamma(link=log)", lambda r, eta: r.gamma(2, np.exp(eta) / 2)),
    "inverse Gaussian": ("inverse.gaussian(link=log)", lambda r, eta: r.wald(np.exp(eta), 8)),
    "Poisson": ("poisson", lambda r, eta: r.poisson(np.exp(eta + 1))),
    "Poisson, rare": ("poisson", lambda r, eta: r.poisson(np.exp(2 * eta - 2))),
    "negative binomial": (
        "nb",
        lambda r, eta: r.poisson(np.exp(eta + 1) * r.gamma(2, 0.5, eta.size)),
    ),
    "binary": ("binomial", lambda r, eta: r.binomial(1, special.expit(1.5 * eta))),
    "binomial of 8": ("binomial", lambda r, eta: r.binomial(8, special.expit(eta - 1)) / 8),
    "Tweedie": ("tw", lambda r, eta: r.gamma(r.poisson(np.exp(eta / 2)), np.exp(eta / 2))),
    "beta": ("betar", lambda r, eta: r.beta(9 * special.expit(eta), 9 * special.expit(-eta))),
    "scaled t": ("scat", lambda r, eta: eta + r.standard_t(4, eta.size) / 2),
}
PLANTED = {
    "Poisson, 8% more zeros": (
        "poisson",
        lambda r, eta: r.poisson(np.exp(eta + 1)) * (r.random(eta.size) > 0.08),
    ),
    "Poisson, θ = 10": (
        "poisson",
        lambda r, eta: r.poisson(np.exp(eta + 1) * r.gamma(10, 0.1, eta.size)),
    ),
    "binomial of 8, overdispersed": (
        "binomial",
        lambda r, eta: r.binomial(8, special.expit(eta - 1 + r.normal(0, 0.5, eta.size))) / 8,
    ),
}


def survey(name: str, seed: int, n: int = 300) -> pd.DataFrame:
    """Simulate a data set from the named design."""
    random = np.random.default_rng(seed)
    u, v, z = random.random((3, n))
    y = (SOUND | PLANTED)[name][1](random, np.sin(5 * u) * np.cos(4 * v) + z - 0.5)
    return pd.DataFrame({"y": y, "z": z, "u": u, "v": v, "trials": 8 if "of 8" in name else 1})


def fitted(name: str, seed: int) -> spplus.Fit:
    """Simulate a data set from the named design, and return the GAM fitted to those data."""
    family = (SOUND | PLANTED)[name][0]
    return spplus.gam(FORMULA, survey(name, seed), family=family, method="REML", weights="trials")


def p_values(name: str, seed: int) -> pd.Series:
    """Return the p-values of `gam_check` and `variogram` for one replicate of a design."""
    with warnings.catch_warnings(action="ignore", category=spplus.SpplusWarning):
        fit = fitted(name, seed)
    by_check = spplus.gam_check(fit, seed=seed).table["p_value"]
    return pd.Series({**by_check, "variogram": spplus.variogram(fit, seed=seed).p_value})


def main(replicates: int) -> None:
    rates = {}
    for name in SOUND | PLANTED:
        tasks = (joblib.delayed(p_values)(name, seed) for seed in range(replicates))
        rates[name] = (pd.DataFrame(joblib.Parallel(-1)(tasks)) < 0.05).mean()
    print(pd.DataFrame(rates).T.to_string(float_format="{:.0%}".format))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
