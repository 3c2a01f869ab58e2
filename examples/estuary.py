"""From a polygon and points in it to an effect and a map, with a soap film. Needs the extra geo."""

import geopandas
import numpy as np
import shapely

import spplus

# A simulated estuary, which bends round a spit and has an island.
channel = shapely.LineString([(0, 0), (4200, 0), (4800, 550), (4200, 1100), (300, 1100)])
water = channel.buffer(450) - shapely.Point(2000, 1150).buffer(150)
shore = geopandas.GeoDataFrame(geometry=[water], crs="EPSG:32631")

# Salinity falls upstream, and so does something unmeasured. The true rate ratio is 1.2.
random = np.random.default_rng(1)
points = shapely.points(random.uniform([-450, -450], [5250, 1550], (900, 2)))
hauls = geopandas.GeoDataFrame(geometry=points[water.contains(points)], crs=shore.crs)
upstream = channel.project(hauls.geometry.array, normalized=True)
hauls["salinity"] = 30 - 12 * upstream + random.normal(0, 1, len(hauls))
hauls["shrimp"] = random.poisson(4 * 1.2 ** (hauls["salinity"] - 30) * np.exp(3 * upstream))

# The knots are placed for us, and nothing is smoothed across the spit.
fit = spplus.spatial_plus(
    'shrimp ~ salinity + s(geometry, bs="so", k=c(20, 5), xt=list(bnd=shore))',
    hauls,
    family="poisson",
    method="REML",
    env={"shore": shore},
)

print(fit.effect("salinity", scale="ratio")[["estimate", "conf_low", "conf_high"]])
spplus.plots.plot_spatial_effect(fit, too_far=0).savefig("estuary.png")
