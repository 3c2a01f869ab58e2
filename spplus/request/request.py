"""What a call asks of an engine. The two engines part here, and meet again in `Solution`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spplus.arrays import FloatArray
from spplus.earlier_pickles import Upgradable
from spplus.families import Family
from spplus.fitting.control import Control
from spplus.formula.design import Design
from spplus.formula.specification import SmoothSpec

# A first stage whose penalised part has fewer edf than this has found only a plane.
PLANAR_TREND_EDF = 0.01


@dataclass(frozen=True, eq=False)
class Request(Upgradable):
    """The checked arguments of a call."""

    design: Design
    family: Family
    method: str  # "GCV.Cp", "REML" or "ML"
    sp: tuple[float, ...] | None  # one for each penalty of the spatial model
    scale: float
    gamma: float
    select: bool
    knots: Mapping[str, FloatArray | tuple[str, ...]]  # by variable; text for areas
    spatial: SmoothSpec | None  # None where only the formula as it stands is wanted
    treated: tuple[str, ...]  # names of the parametric columns that get a first stage
    weighted: bool
    covariate_sp: Mapping[str, tuple[float, ...]]  # by treated column, where it is fixed
    tolerance: float | None = None  # of the search for sp, in place of mgcv's default
    mgcv_version: str | None = None  # whose conventions to follow, if not the newest's
    control: Control = Control()  # noqa: RUF009  (it is frozen)
    bam: Mapping[str, Any] | None = None  # the arguments of the bam call that this stands for
