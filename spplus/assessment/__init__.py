"""The assessment: one estimate of each covariate's effect, with the reasons to doubt it."""

from spplus.assessment.imputed import pool_fits
from spplus.assessment.pooling import Pooled, pool
from spplus.assessment.result import Assessment, assess
from spplus.assessment.sensitivity import BasisSensitivity, basis_sensitivity

__all__ = [
    "Assessment",
    "BasisSensitivity",
    "Pooled",
    "assess",
    "basis_sensitivity",
    "pool",
    "pool_fits",
]
