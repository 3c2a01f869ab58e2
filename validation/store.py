"""Results as an xarray Dataset, in a netCDF file that needs nothing but scipy to open."""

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
    """One model of one case: its crosscheck, or the error that stopped it."""

    case: Case
    model: str
    found: Agreement | Exception

    @property
    def verdict(self) -> str:
        if isinstance(self.found, Exception):
            return MGCV_STOPS if isinstance(self.found, MgcvFault) else FAILED
        return self.found.cause or AGREES

    @property
    def explanation(self) -> str:
        return repr(self.found) if isinstance(self.found, Exception) else self.found.explanation

    def worst(self, quantity: str) -> tuple[float, float]:
        """The largest difference that was compared, over all stages, and its tolerance."""
        rows: Iterable[Any] = (
            () if isinstance(self.found, Exception) else self.found.table.itertuples()
        )
        compared = [r for r in rows if r.quantity == quantity and not math.isnan(r.tolerance)]
        return max(((r.difference, r.tolerance) for r in compared), default=(math.nan, math.nan))


def versions() -> dict[str, str]:
    """Of R, mgcv, Python and the libraries that the numbers depend on."""
    in_r = session.versions()
    # Of R's BLAS, the folder and file say which it is.
    in_r["BLAS"] = "/".join(Path(in_r["BLAS"]).parts[-2:])
    libraries = {name: version(name) for name in ("spplus", "numpy", "scipy", "pandas", "xarray")}
    return {**in_r, "python": platform.python_version(), **libraries}


def as_dataset(outcomes: Iterable[Outcome]) -> xr.Dataset:
    """Over `check`, which is one model of one case, and `quantity`."""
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
    """Replace the file in one step, so that an interrupted run leaves the old one whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_files({path: bytes(results.to_netcdf(engine="scipy"))}, inputs=(), force=True)


def load(path: Path) -> xr.Dataset:
    results = xr.load_dataset(path, engine="scipy")
    found = results.attrs.get("format_version")
    if found not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has the format version {found}, and this release reads validation results "
            f"up to version {FORMAT_VERSION}."
        )
    return results
