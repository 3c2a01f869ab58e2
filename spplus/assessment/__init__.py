"""One answer for each covariate, with the reasons to doubt it."""

from spplus.assessment.result import Assessment, assess
from spplus.assessment.sensitivity import BasisSensitivity, basis_sensitivity

__all__ = ["Assessment", "BasisSensitivity", "assess", "basis_sensitivity"]
