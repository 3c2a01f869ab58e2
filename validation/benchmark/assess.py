"""The time of `assess`, as a multiple of one spatial+ fit of the same model in the same run."""

import warnings
from functools import partial

import spplus
from validation.benchmark.measures import seconds

if __name__ == "__main__":
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    for family, k in (("gaussian", 300), ("gaussian", 100), ("gaussian", 30), ("poisson", 300)):
        scenario = spplus.Scenario(family=family, k=k)
        call = (scenario.formula, spplus.simulate(scenario, 1))
        fit_seconds, assess_seconds = (
            seconds(partial(function, *call, family=family), 7)
            for function in (spplus.spatial_plus, spplus.assess)
        )
        ratio = assess_seconds / fit_seconds
        print(f"{family}, 1,000 rows, k={k}: {assess_seconds:.2f} s, or {ratio:.1f} fits")
