"""The keywords of the models, for editors and type checkers. `make_request` has their defaults."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

Method = Literal["GCV.Cp", "REML", "fREML", "ML"]
NaAction = Literal["na.omit", "na.exclude", "na.fail"]
EngineName = Literal["native", "mgcv"]
MgcvVersion = Literal["1.8", "1.9", "1.8-41", "1.8-42", "1.9-0", "1.9-1", "1.9-3", "1.9-4"]


class _Shared(TypedDict, total=False):
    family: str  # a call in R's language, so not a fixed list
    method: Method
    weights: Any
    offset: Any
    sp: Any
    scale: float
    gamma: float
    select: bool
    knots: Any
    env: Mapping[str, Any] | None
    na_action: NaAction
    drop_unused_levels: bool
    control: Mapping[str, Any] | None
    mgcv_version: MgcvVersion | None


class _Weighted(TypedDict, total=False):
    weighted: bool


class _Approximation(TypedDict, total=False):
    discrete: Any
    nthreads: int
    chunk_size: int
    samfrac: float


class _Location(TypedDict, total=False):
    spatial: str | Sequence[str] | None


class _FirstStages(_Location, total=False):
    covariates: str | Sequence[str] | None
    covariate_sp: Any
    first_stage: str | Mapping[str, str | None] | None


class GamOptions(_Shared, total=False):
    engine: EngineName


class BamOptions(GamOptions, _Approximation): ...


class RsrOptions(GamOptions, _Location, _Weighted): ...


class GsemOptions(GamOptions, _FirstStages): ...


class SpatialOptions(GamOptions, _FirstStages, _Weighted): ...


class CrosscheckOptions(_Shared, _FirstStages, _Weighted, _Approximation): ...
