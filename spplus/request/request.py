"""The request that a call makes of an engine. Both engines read it, and return a `Solution`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from spplus.families import Family
from spplus.fitting.control import Control
from spplus.fitting.correlations import ErrorStructure
from spplus.formula.design import Design
from spplus.formula.lists import plain_label
from spplus.formula.specification import Formula, SmoothSpec
from spplus.matrices.arrays import FloatArray
from spplus.request.lags import lag_columns
from spplus.request.meaning import Meaning

# A first stage whose penalised part has fewer edf than this has found only a plane.
PLANAR_TREND_EDF = 0.01
# From this many rows, mgcv's stopping rule is loose, and its path to the optimum is slow.
_ROWS_OF_LARGE_BAM = 10_000


@dataclass(frozen=True, eq=False)
class TermPenalty:
    """One penalty of `paraPen`, on the coefficients of a parametric term."""

    label: str  # mgcv's name for its smoothing parameter
    columns: tuple[str, ...]
    matrix: FloatArray
    rank: int
    sp: float  # negative if it is to be estimated


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of a call."""

    design: Design
    family: Family
    method: str  # "GCV.Cp", "REML" or "ML"
    sp: tuple[float, ...] | None  # one for each penalty of the spatial model
    scale: float
    gamma: float
    select: bool
    knots: Mapping[str, FloatArray | tuple[str, ...]]  # by variable; text for areas
    spatial: SmoothSpec | None  # the main spatial smooth; may be None if no model needs it
    treated: tuple[str, ...]  # names of the parametric columns that get a first stage
    weighted: bool
    covariate_sp: Mapping[str, tuple[float, ...]]  # by treated column, where it is fixed
    tolerance: float | None = None  # the tolerance of the search for sp, if not mgcv's default
    mgcv_version: str | None = None  # the release of mgcv to follow, if not the newest
    control: Control = Control()  # noqa: RUF009  (it is frozen)
    fitter: str = "gam"  # the function of R that was asked for: also "bam", "gamm" or "gamm4"
    bam: Mapping[str, Any] = field(default_factory=dict)  # the arguments of a call to bam
    also_spatial: tuple[SmoothSpec, ...] = ()  # the other smooths of the spatial effect
    # By column, the position of its first stage in `formula.stages`.
    first_stages: Mapping[str, int] = field(default_factory=dict)
    treated_smooths: tuple[SmoothSpec, ...] = ()  # the smooths whose variables get a first stage
    untreated_smooths: tuple[SmoothSpec, ...] = ()  # the other smooths that could have been treated
    meaning: Meaning = field(default_factory=Meaning)
    chosen_stages: tuple[str, ...] = ()  # the columns whose first stage spplus chose for the user
    # By treated column, the standard deviation of its measurement error. 0 says that it is exact.
    error_sd: Mapping[str, float] = field(default_factory=dict)
    correlation: ErrorStructure | None = None
    treated_lags: tuple[SmoothSpec, ...] = ()  # the smooths of an exposure's lags that are treated
    paraPen: tuple[TermPenalty, ...] = ()

    @property
    def allow(self) -> tuple[str, ...]:
        """The names of the refusals that the user has turned off with `allow=`."""
        return self.design.allow

    @property
    def seeks_optimum(self) -> bool:
        """True for a large call of `bam` by REML or ML, which need not follow the path of `gam`."""
        is_large = len(self.design.weights) >= _ROWS_OF_LARGE_BAM
        return self.fitter == "bam" and is_large and self.method != "GCV.Cp" and not self.tolerance

    @property
    def staged(self) -> tuple[str, ...]:
        """The names that get a first stage: treated columns, smooths' variables, and lags."""
        return tuple(dict.fromkeys((*self.treated, *self.curved, *self.lagged)))

    @property
    def curved(self) -> tuple[str, ...]:
        """The variables of the treated smooths that are not treated columns too."""
        variables = (name for spec in self.treated_smooths for name in spec.variables)
        return tuple(name for name in dict.fromkeys(variables) if name not in self.treated)

    @cached_property
    def lagged(self) -> tuple[str, ...]:
        """The columns of the treated exposures, with one for each lag."""
        return lag_columns(self.design, self.treated_lags)

    @property
    def na_action(self) -> str:
        return "na.omit" if self.design.omits_incomplete else "na.exclude"

    @property
    def drop_unused_levels(self) -> bool:
        return not self.design.recipe.levels.keeps_unused

    @property
    def spatial_specs(self) -> tuple[SmoothSpec, ...]:
        """All smooths of the spatial effect, in the formula's order."""
        spatial = (self.spatial, *self.also_spatial)
        return tuple(spec for spec in self.design.formula.smooths if spec in spatial)

    @property
    def spatial_label(self) -> str:
        return " + ".join(dict.fromkeys(plain_label(spec.label) for spec in self.spatial_specs))

    def stage_of(self, column: str) -> Formula | None:
        """Return the first stage given for a column, or None if it uses the spatial smooths."""
        number = self.first_stages.get(column)
        return None if number is None else self.design.formula.stages[number]

    def with_specs(self, new: Mapping[SmoothSpec, SmoothSpec]) -> "Request":
        """Return a copy in which each smooth that is a key of `new` is replaced by its value."""
        formula = self.design.formula.with_smooths(lambda spec: new.get(spec, spec))
        return replace(
            self,
            design=replace(self.design, formula=formula),
            spatial=self.spatial and new.get(self.spatial, self.spatial),
            also_spatial=tuple(new.get(spec, spec) for spec in self.also_spatial),
            treated_lags=tuple(new.get(spec, spec) for spec in self.treated_lags),
            treated_smooths=tuple(new.get(spec, spec) for spec in self.treated_smooths),
        )
