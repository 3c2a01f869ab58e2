"""Spatial+ regression, with the numbers of mgcv."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spplus import errors
from spplus.request import model_table

# The public names by module, which is imported on first use so that start-up stays quick.
_EXPORTS = {
    "models.api": (
        "bam", "gamm", "gamm4",
        *filter(None, (model.function for model in model_table.MODELS.values())),
    ),
    "models.comparison": ("compare", "Comparison"),
    "models.residualization": ("residualize", "Residualization"),
    "request.samples": ("Survey", "CaseControl"),
    "results.extraction": ("extract",),
    "results.fit": ("Fit",),
    "results.rasters": ("predict_raster",),
    "agreement": ("crosscheck", "Agreement"),
    "assessment": ("assess", "basis_sensitivity", "Assessment", "BasisSensitivity"),
    "assessment.pooling": ("pool", "Pooled"),
    "assessment.imputed": ("pool_fits",),
    "diagnostics": (
        "anova", "bootstrap", "concurvity", "confounding_test", "k_check", "morans_i", "Bootstrap",
        "MoransI", "cross_validate", "gam_check", "variogram", "CrossValidation", "GamCheck",
        "Variogram", "aic_table",
    ),
    "study": ("Scenario", "open_study", "run_study", "simulate", "summarise_study"),
    "datasets": ("load_dataset", "load_neighbours"),
    "tables.read": ("read_table",),
    "migration.saved": ("read_gam",),
    "tables.neighbour_files": ("read_gal",),
    "tables.neighbours": ("read_neighbours",),
    "errors": errors.__all__,
    "storage": ("load",),
}  # fmt: skip
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:  # the same names with their types, and no `__getattr__` to excuse a misspelling
    from spplus import plots as plots
    from spplus import report as report
    from spplus.agreement import Agreement as Agreement
    from spplus.agreement import crosscheck as crosscheck
    from spplus.assessment import *  # noqa: F403
    from spplus.datasets import load_dataset as load_dataset
    from spplus.datasets import load_neighbours as load_neighbours
    from spplus.diagnostics import *  # noqa: F403
    from spplus.errors import *  # noqa: F403
    from spplus.migration.saved import read_gam as read_gam
    from spplus.models.api import *  # noqa: F403
    from spplus.models.comparison import Comparison as Comparison
    from spplus.models.comparison import compare as compare
    from spplus.models.residualization import Residualization as Residualization
    from spplus.models.residualization import residualize as residualize
    from spplus.request.samples import CaseControl as CaseControl
    from spplus.request.samples import Survey as Survey
    from spplus.results.extraction import extract as extract
    from spplus.results.fit import Fit as Fit
    from spplus.results.rasters import predict_raster as predict_raster
    from spplus.storage import load as load
    from spplus.study import *  # noqa: F403
    from spplus.tables.neighbour_files import read_gal as read_gal
    from spplus.tables.neighbours import read_neighbours as read_neighbours
    from spplus.tables.read import read_table as read_table

    __version__: str
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            value = import_module("importlib.metadata").version("spplus")
        elif name in _HOMES:
            value = getattr(import_module(f"spplus.{_HOMES[name]}"), name)
        elif name in ("plots", "report"):
            value = import_module(f"spplus.{name}")
        else:
            raise AttributeError(f"module 'spplus' has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
