"""Spatial+ regression, with the numbers of mgcv."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # so that editors show the signatures of the most used names
    from spplus.datasets import load_dataset as load_dataset
    from spplus.models.api import augmented as augmented
    from spplus.models.api import gam as gam
    from spplus.models.api import gsem as gsem
    from spplus.models.api import rsr as rsr
    from spplus.models.api import spatial_plus as spatial_plus
    from spplus.models.comparison import compare as compare
    from spplus.models.residualization import residualize as residualize
    from spplus.results.fit import Fit as Fit
    from spplus.tables.read import read_table as read_table

# Each public name and its module, which is imported on first use so that start-up stays quick.
_EXPORTS = {
    "gam": "spplus.models.api",
    "spatial_plus": "spplus.models.api",
    "rsr": "spplus.models.api",
    "gsem": "spplus.models.api",
    "augmented": "spplus.models.api",
    "compare": "spplus.models.comparison",
    "Comparison": "spplus.models.comparison",
    "residualize": "spplus.models.residualization",
    "Residualization": "spplus.models.residualization",
    "Fit": "spplus.results.fit",
    "crosscheck": "spplus.agreement",
    "anova": "spplus.diagnostics",
    "basis_sensitivity": "spplus.diagnostics",
    "bootstrap": "spplus.diagnostics",
    "concurvity": "spplus.diagnostics",
    "confounding_test": "spplus.diagnostics",
    "k_check": "spplus.diagnostics",
    "morans_i": "spplus.diagnostics",
    "BasisSensitivity": "spplus.diagnostics",
    "Bootstrap": "spplus.diagnostics",
    "MoransI": "spplus.diagnostics",
    "Scenario": "spplus.study",
    "open_study": "spplus.study",
    "run_study": "spplus.study",
    "simulate": "spplus.study",
    "summarise_study": "spplus.study",
    "load_dataset": "spplus.datasets",
    "load_neighbours": "spplus.datasets",
    "read_table": "spplus.tables.read",
    "read_gam": "spplus.migration.saved",
    "read_gal": "spplus.tables.neighbours",
    "SpplusError": "spplus.errors",
    "InputError": "spplus.errors",
    "FormulaError": "spplus.errors",
    "SetupError": "spplus.errors",
    "FitError": "spplus.errors",
    "SpplusWarning": "spplus.errors",
    "BasisWarning": "spplus.errors",
    "ConfoundingWarning": "spplus.errors",
    "ConvergenceWarning": "spplus.errors",
    "DroppedRowsWarning": "spplus.errors",
    "ExtrapolationWarning": "spplus.errors",
    "LocalMinimumWarning": "spplus.errors",
    "MgcvVersionWarning": "spplus.errors",
    "RWarning": "spplus.errors",
    "TiedEigenvaluesWarning": "spplus.errors",
}

__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        value = import_module("importlib.metadata").version("spplus")
    elif name in _EXPORTS:
        value = getattr(import_module(_EXPORTS[name]), name)
    elif name in ("plots", "report"):
        value = import_module(f"spplus.{name}")
    else:
        raise AttributeError(f"module 'spplus' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
