"""The crosschecks' results as an xarray Dataset, in a netCDF file that scipy alone can open."""

import math
import platform
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spplus.agreement import Agreement
from spplus.agreement.tolerances import FIXED
from spplus.bridge import session
from spplus.bridge.engine import MgcvFault
from spplus.errors import InputError
from spplus.tables.write import write_files
from validation.case import Case

FORMAT_VERSION = 1
FOLDER = Path(__file__).with_name("results")
AGREES, FAILED, MGCV_STOPS = "agrees", "failed", "mgcv stops"
_QUANTITIES = list(FIXED.by_quantity(0))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The crosscheck of one model of one case, or the error that stopped the crosscheck."""

    case: Case
    model: str
    found: Agreement | Exception

    @property
    def verdict(self) -> str:
        """The outcome in brief: "agrees", "failed", "mgcv stops", or why the engines differ."""
        if isinstance(self.found, Exception):
            return MGCV_STOPS if isinstance(self.found, MgcvFault) else FAILED
        return self.found.cause or AGREES

    @property
    def explanation(self) -> str:
        return repr(self.found) if isinstance(self.found, Exception) else self.found.explanation

    def worst(self, quantity: str) -> tuple[float, float]:
        """Return a quantity's largest difference from mgcv in any stage, and its tolerance.

        Both numbers are NaN if the quantity was not compared.
        """
        rows: Iterable[Any] = (
            () if isinstance(self.found, Exception) else self.found.table.itertuples()
        )
        compared = [r for r in rows if r.quantity == quantity and not math.isnan(r.tolerance)]
        return max(((r.difference, r.tolerance) for r in compared), default=(math.nan, math.nan))


def versions() -> dict[str, str]:
    """Return the versions of R, mgcv, Python and the libraries that the numbers depend on."""
    in_r = session.versions()
    # The last folder and the file's name are enough to identify R's BLAS.
    in_r["BLAS"] = "/".join(Path(in_r["BLAS"]).parts[-2:])
    libraries = {name: version(name) for name in ("spplus", "numpy", "scipy", "pandas", "xarray")}
    return {**in_r, "python": platform.python_version(), **libraries}


def as_dataset(outcomes: Iterable[Outcome]) -> xr.Dataset:
    """Return the outcomes as a Dataset of differences, tolerances and verdicts.

    The dimensions are `check`, which is one model of one case, and `quantity`.
    """
    checks = list(outcomes)
    worst = np.array([[check.worst(quantity) for quantity in _QUANTITIES] for check in checks])
    text = {
        "case": [check.case.name for check in checks],
        "model": [check.model for check in checks],
        "data": [check.case.inputs.__name__ for check in checks],
        "formula": [check.case.formula for check in checks],
        "family": [check.case.options.get("family", "gaussian") for check in checks],
        "method": [check.case.options.get("method", "GCV.Cp") for check in checks],
        "verdict": [check.verdict for check in checks],
        "tolerances": [getattr(check.found, "tolerances", "none") for check in checks],
    }
    return xr.Dataset(
        {
            "difference": (("check", "quantity"), worst[..., 0]),
            "tolerance": (("check", "quantity"), worst[..., 1]),
            **{name: ("check", np.array(values)) for name, values in text.items()},
        },
        coords={
            "quantity": _QUANTITIES,
            "unit": ("quantity", [unit for unit, _ in FIXED.by_quantity(0).values()]),
        },
        attrs={"format_version": FORMAT_VERSION, **versions()},
    )


def save(results: xr.Dataset, path: Path) -> None:
    """Write the results in one step, so that an interrupted run leaves the old file whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_files({path: bytes(results.to_netcdf(engine="scipy"))}, inputs=(), force=True)


def load(path: Path) -> xr.Dataset:
    results = xr.load_dataset(path, engine="scipy")
    file_version = results.attrs.get("format_version")
    if file_version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has the format version {file_version}, and this release reads validation "
            f"results up to version {FORMAT_VERSION}."
        )
    return results
