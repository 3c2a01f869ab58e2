"""One answer for each covariate, with the reasons to doubt it."""

from spplus.assessment.result import Assessment, assess

__all__ = ["Assessment", "assess"]
