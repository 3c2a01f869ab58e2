"""Smooth terms: mgcv's bases, penalties and constraints."""

from spplus.smooths.build import build_smooths, check_smooths, penalised_areas, smooths_by_k
from spplus.smooths.extrapolation import warn_if_far
from spplus.smooths.nesting import constrain_nested
from spplus.smooths.term import Smooth

__all__ = [
    "Smooth",
    "build_smooths",
    "check_smooths",
    "constrain_nested",
    "penalised_areas",
    "smooths_by_k",
    "warn_if_far",
]
