"""Links and response distributions."""

from spplus.families.catalogue import GAUSSIAN, parse_family
from spplus.families.family import Family, Observations

__all__ = ["GAUSSIAN", "Family", "Observations", "parse_family"]
