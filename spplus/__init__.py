"""Spatial+ regression, with the numbers of mgcv."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spplus.releases import upgrades
from spplus.request import model_table

# The public names by module, which is imported on first use so that start-up stays quick.
_EXPORTS = {
    "models.api": ("bam", *filter(None, (model.function for model in model_table.MODELS.values()))),
    "models.comparison": ("compare", "Comparison"),
    "models.residualization": ("residualize", "Residualization"),
    "results.fit": ("Fit",),
    "agreement": ("crosscheck", "Agreement"),
    "assessment": ("assess", "basis_sensitivity", "Assessment", "BasisSensitivity"),
    "diagnostics": (
        "anova", "bootstrap", "concurvity", "confounding_test", "k_check", "morans_i", "Bootstrap",
        "MoransI",
    ),
    "study": ("Scenario", "open_study", "run_study", "simulate", "summarise_study"),
    "datasets": ("load_dataset", "load_neighbours"),
    "tables.read": ("read_table",),
    "migration.saved": ("read_gam",),
    "tables.neighbour_files": ("read_gal",),
    "tables.neighbours": ("read_neighbours",),
    "errors": (
        "SpplusError", "InputError", "FormulaError", "SetupError", "FitError", "SpplusWarning",
        "BasisWarning", "ConfoundingWarning", "ConvergenceWarning", "DroppedRowsWarning",
        "ExtrapolationWarning", "LocalMinimumWarning", "MgcvVersionWarning", "RWarning",
        "TiedEigenvaluesWarning", "AliasingWarning",
    ),
    "storage": ("load",),
}  # fmt: skip
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

upgrades.keep_old_modules()

if TYPE_CHECKING:  # the same names with their types, and no `__getattr__` to excuse a misspelling
    from spplus import plots as plots
    from spplus import report as report
    from spplus.agreement import Agreement as Agreement
    from spplus.agreement import crosscheck as crosscheck
    from spplus.assessment import Assessment as Assessment
    from spplus.assessment import BasisSensitivity as BasisSensitivity
    from spplus.assessment import assess as assess
    from spplus.assessment import basis_sensitivity as basis_sensitivity
    from spplus.datasets import load_dataset as load_dataset
    from spplus.datasets import load_neighbours as load_neighbours
    from spplus.diagnostics import Bootstrap as Bootstrap
    from spplus.diagnostics import MoransI as MoransI
    from spplus.diagnostics import anova as anova
    from spplus.diagnostics import bootstrap as bootstrap
    from spplus.diagnostics import concurvity as concurvity
    from spplus.diagnostics import confounding_test as confounding_test
    from spplus.diagnostics import k_check as k_check
    from spplus.diagnostics import morans_i as morans_i
    from spplus.errors import AliasingWarning as AliasingWarning
    from spplus.errors import BasisWarning as BasisWarning
    from spplus.errors import ConfoundingWarning as ConfoundingWarning
    from spplus.errors import ConvergenceWarning as ConvergenceWarning
    from spplus.errors import DroppedRowsWarning as DroppedRowsWarning
    from spplus.errors import ExtrapolationWarning as ExtrapolationWarning
    from spplus.errors import FitError as FitError
    from spplus.errors import FormulaError as FormulaError
    from spplus.errors import InputError as InputError
    from spplus.errors import LocalMinimumWarning as LocalMinimumWarning
    from spplus.errors import MgcvVersionWarning as MgcvVersionWarning
    from spplus.errors import RWarning as RWarning
    from spplus.errors import SetupError as SetupError
    from spplus.errors import SpplusError as SpplusError
    from spplus.errors import SpplusWarning as SpplusWarning
    from spplus.errors import TiedEigenvaluesWarning as TiedEigenvaluesWarning
    from spplus.migration.saved import read_gam as read_gam
    from spplus.models.api import *  # noqa: F403
    from spplus.models.comparison import Comparison as Comparison
    from spplus.models.comparison import compare as compare
    from spplus.models.residualization import Residualization as Residualization
    from spplus.models.residualization import residualize as residualize
    from spplus.results.fit import Fit as Fit
    from spplus.storage import load as load
    from spplus.study import Scenario as Scenario
    from spplus.study import open_study as open_study
    from spplus.study import run_study as run_study
    from spplus.study import simulate as simulate
    from spplus.study import summarise_study as summarise_study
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
