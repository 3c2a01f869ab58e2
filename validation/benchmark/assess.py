"""What `assess` costs, in spatial+ fits of the same model in the same run."""

import warnings
from functools import partial

import spplus
from validation.benchmark.areas import seconds

if __name__ == "__main__":
    warnings.simplefilter("ignore", spplus.SpplusWarning)
    for family, k in (("gaussian", 300), ("gaussian", 100), ("gaussian", 30), ("poisson", 300)):
        scenario = spplus.Scenario(family=family, k=k)
        call = (scenario.formula, spplus.simulate(scenario, 1))
        one, whole = (
            seconds(partial(function, *call, family=family), 7)
            for function in (spplus.spatial_plus, spplus.assess)
        )
        print(f"{family}, 1,000 rows, k={k}: {whole:.2f} s, or {whole / one:.1f} fits")
