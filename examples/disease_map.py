"""From a shapefile of counts to a rate ratio and a map. Needs the extra geo."""

import geopandas
import numpy as np

import spplus

counties = geopandas.read_file("examples/nc_sids.zip")
counties["nonwhite"] = 10 * counties["NWBIR74"] / counties["BIR74"]  # in tenths of the births

# The polygons give the neighbours. The covariate's trend is a spline of their centroids.
fit = spplus.spatial_plus(
    'SID74 ~ nonwhite + offset(log(BIR74)) + s(NAME, bs="mrf")',
    counties,
    family="poisson",
    method="REML",
    first_stage="s(x, y, k=30, fx=TRUE)",
)

effect = fit.tidy(cov_type="robust").loc[["nonwhite"], ["estimate", "conf_low", "conf_high"]]
print(np.exp(effect).rename(columns={"estimate": "rate_ratio"}))
spplus.plots.plot_spatial_effect(fit).savefig("disease_map.png")
