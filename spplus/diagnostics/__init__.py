"""Checks of whether to believe an estimate."""

from spplus.diagnostics.basis_check import k_check
from spplus.diagnostics.confounding import confounding_test
from spplus.diagnostics.moran import MoransI, morans_i
from spplus.diagnostics.overlap import concurvity
from spplus.diagnostics.resampling import Bootstrap, bootstrap
from spplus.diagnostics.wald import anova

__all__ = [
    "Bootstrap",
    "MoransI",
    "anova",
    "bootstrap",
    "concurvity",
    "confounding_test",
    "k_check",
    "morans_i",
]
