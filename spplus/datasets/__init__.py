"""The bundled data sets. README.md in this folder gives their sources."""

from pathlib import Path
from typing import Literal, get_args

import pandas as pd

from spplus.errors import InputError
from spplus.tables.cells import EXACT_NUMBERS

DatasetName = Literal["boston", "nc_sids"]
DATASETS = get_args(DatasetName)
# For each data set of areas, the column that names them.
AREA_COLUMNS = {"nc_sids": "county"}


def load_dataset(name: DatasetName) -> pd.DataFrame:
    """Load a bundled data set.

    Args:
        name: "boston" has house values and air pollution in 506 census tracts. "nc_sids" has counts
            of births and sudden infant deaths in the 100 counties of North Carolina.

    Returns:
        A new frame.

    Example:
        >>> len(spplus.load_dataset("boston"))
        506
    """
    if name not in DATASETS:
        raise InputError(f"There is no data set {name!r}. Choose from: {', '.join(DATASETS)}.")
    return _read(name)


def load_neighbours(name: Literal["nc_sids"]) -> dict[str, tuple[str, ...]]:
    """Load the neighbour list of a bundled data set, for `s(county, bs="mrf", xt=list(nb=nb))`.

    Args:
        name: "nc_sids".

    Returns:
        Each area's neighbours, by name.

    Example:
        >>> sorted(spplus.load_neighbours("nc_sids")["Ashe"])
        ['Alleghany', 'Watauga', 'Wilkes']
    """
    if name not in AREA_COLUMNS:
        known = ", ".join(AREA_COLUMNS)
        raise InputError(f"There is no neighbour list {name!r}. Choose from: {known}.")
    by_area = _read(f"{name}_neighbours").groupby("area", sort=False)["neighbour"]
    return {str(area): tuple(neighbours) for area, neighbours in by_area}


def _read(stem: str) -> pd.DataFrame:
    """Read the bundled CSV file of this name, with every digit of its numbers."""
    return pd.read_csv(Path(__file__).with_name(f"{stem}.csv"), **EXACT_NUMBERS)
