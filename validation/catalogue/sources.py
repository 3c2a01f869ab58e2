"""The catalogue's data sets. Data from R packages are loaded at run time, and never stored."""

from functools import cache

import numpy as np
import pandas as pd

from spplus.bridge.session import r_dataset
from spplus.datasets import load_dataset, load_neighbours
from validation.case import Inputs
from validation.simulated import divide_into_areas, simulate_table


def _simulated(seed: int, n: int, dimension: int = 2) -> pd.DataFrame:
    return simulate_table(np.random.default_rng(seed), n, dimension)


@cache
def line() -> Inputs:
    """Return simulated inputs whose spatial fields vary in one dimension."""
    return Inputs.of(_simulated(1, 120, dimension=1))


@cache
def plane() -> Inputs:
    """Return simulated inputs whose spatial fields vary in two dimensions, with 20 areas."""
    table = _simulated(2, 120)
    areas, neighbours = divide_into_areas(table, 20)
    return Inputs.of(table.assign(area=areas), nb=neighbours)


@cache
def space() -> Inputs:
    """Return simulated inputs whose spatial fields vary in three dimensions."""
    return Inputs.of(_simulated(3, 220, dimension=3))


@cache
def repeated_sites() -> Inputs:
    table = _simulated(4, 120)
    return Inputs.of(
        table.assign(x=np.repeat(table.x[:40], 3).array, y=np.repeat(table.y[:40], 3).array)
    )


@cache
def grid() -> Inputs:
    table = _simulated(5, 144).sort_values("x", ignore_index=True)
    column, row = np.divmod(np.arange(144.0), 12)
    return Inputs.of(table.iloc[np.lexsort((table.y, column))].assign(x=column, y=row))


@cache
def boston() -> Inputs:
    return Inputs.of(load_dataset("boston"))


@cache
def nc_sids() -> Inputs:
    table = load_dataset("nc_sids")
    table = table.assign(nonwhite=table.NWBIR74 / table.BIR74)
    return Inputs.of(table, nb=load_neighbours("nc_sids"))


@cache
def meuse() -> Inputs:
    return Inputs.of(r_dataset("sp", "meuse"))


@cache
def house() -> Inputs:
    return Inputs.of(r_dataset("spData", "house"))


@cache
def elect80() -> Inputs:
    return Inputs.of(r_dataset("spData", "elect80"))


@cache
def baltimore() -> Inputs:
    return Inputs.of(r_dataset("spData", "baltimore"))


@cache
def wheat() -> Inputs:
    return Inputs.of(r_dataset("spData", "wheat"))


@cache
def columbus() -> Inputs:
    table = r_dataset("spData", "columbus")
    return Inputs.of(table.assign(area=table.index), nb=r_dataset("spData", "col.gal.nb"))


@cache
def columbus_penalty() -> Inputs:
    """Return the Columbus data with a Leroux penalty, between the ICAR model and independence."""
    districts = columbus()
    neighbours = districts.env["nb"]
    names = sorted(neighbours)
    adjacent = np.array([[other in neighbours[name] for other in names] for name in names])
    penalty = 0.9 * (np.diag(adjacent.sum(axis=1)) - adjacent) + 0.1 * np.eye(len(names))
    return Inputs.of(districts.data, S=pd.DataFrame(penalty, names, names))


@cache
def auckland() -> Inputs:
    table = r_dataset("spData", "auckland")
    return Inputs.of(table.assign(area=table.index), nb=r_dataset("spData", "auckland.nb"))


@cache
def nydata() -> Inputs:
    table = r_dataset("spData", "nydata")
    table = table.assign(cases=table.TRACTCAS.round().astype(int))
    return Inputs.of(table, nb=r_dataset("spData", "listw_NY"))


@cache
def quakes() -> Inputs:
    """Return R's data on earthquakes near Fiji, with longitudes on both sides of the date line."""
    table = r_dataset("datasets", "quakes")
    return Inputs.of(table.assign(long=(table.long + 180) % 360 - 180))


@cache
def columbus_polygons() -> Inputs:
    return Inputs.of(r_dataset("mgcv", "columb"), polys=r_dataset("mgcv", "columb.polys"))


@cache
def topo() -> Inputs:
    return Inputs.of(r_dataset("MASS", "topo"))


@cache
def npr1() -> Inputs:
    return Inputs.of(r_dataset("MASS", "npr1"))


@cache
def mcycle() -> Inputs:
    return Inputs.of(r_dataset("MASS", "mcycle"))


@cache
def traffic() -> Inputs:
    table = r_dataset("MASS", "Traffic")
    days = {"day": table.day.astype(float), "weekday": table.day % 7.0}
    return Inputs.of(table.assign(year=table.year.astype(str), **days))


@cache
def epil() -> Inputs:
    table = r_dataset("MASS", "epil")
    return Inputs.of(table.assign(subject=table.subject.astype(str)))


@cache
def nc_periods() -> Inputs:
    """Return North Carolina's infant deaths with a row for each county in each of two periods.

    A full-rank field then has fewer coefficients than the data have rows, as mgcv needs.
    """
    counties = nc_sids()
    table = counties.data
    periods = [
        table[["county", "x", "y"]].assign(
            period=f"19{year}",
            deaths=table[f"SID{year}"],
            births=table[f"BIR{year}"],
            nonwhite=table[f"NWBIR{year}"] / table[f"BIR{year}"],
        )
        for year in (74, 79)
    ]
    return Inputs.of(pd.concat(periods, ignore_index=True), **counties.env)


SIMULATED = (line, plane, space, repeated_sites, grid)
# These data sets need no R, and their licences let us keep them beside mgcv's answers.
SHIPPED = (*SIMULATED, boston, nc_sids, nc_periods)
