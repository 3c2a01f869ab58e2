"""Checks of whether the native engine and mgcv give the same numbers, and of why they differ."""

from spplus.agreement.check import compare_fits, crosscheck
from spplus.agreement.result import Agreement

__all__ = ["Agreement", "compare_fits", "crosscheck"]
