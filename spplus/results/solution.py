"""The numbers that an engine returns for one regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from spplus.errors import warn
from spplus.fitting.posterior import Lack, Posterior
from spplus.formula.design import Predictors
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray
from spplus.matrices.nearly_sparse import Matrix
from spplus.matrices.threads import one_blas_thread
from spplus.request.request import Request


@dataclass(frozen=True, eq=False)
class SmoothBlock:
    """Where a smooth's coefficients are."""

    label: str
    spec: SmoothSpec
    columns: slice
    has_arbitrary_axes: bool = False  # chosen by our rule, where mgcv's are by rounding


@dataclass(frozen=True)
class SmoothTest:
    """A row of `summary.gam`'s table of smooths."""

    edf: float
    ref_df: float
    statistic: float
    p_value: float


class Solution(Protocol):
    """One fitted regression, with mgcv's meanings. Vectors are over the n complete rows.

    Any member may be computed on first use.
    """

    @property
    def names(self) -> tuple[str, ...]:
        """Of all p coefficients, the parametric ones first."""

    @property
    def smooths(self) -> tuple[SmoothBlock, ...]: ...
    @property
    def coefficients(self) -> FloatArray: ...
    @property
    def edf(self) -> FloatArray:
        """For each coefficient. In a sparse fit, only a term's sum has a meaning."""

    @property
    def total_edf(self) -> float:
        """Their sum, which costs less to find than they do."""

    @property
    def sp(self) -> Mapping[str, float]:
        """Every smoothing parameter, fixed or estimated, under mgcv's label."""

    @property
    def standard_deviations(self) -> Mapping[str, tuple[float, float]] | None:
        """`gam.vcomp`'s, each with the standard error of its log. None if a file lacks them."""

    @property
    def criterion(self) -> str:
        """GCV, UBRE, REML or ML."""

    @property
    def score(self) -> float: ...
    @property
    def scale(self) -> float: ...
    @property
    def scale_estimated(self) -> bool: ...
    @property
    def family_parameters(self) -> Mapping[str, float]:
        """Those beside the scale, fixed or estimated, such as the negative binomial's `theta`."""

    @property
    def converged(self) -> bool: ...
    @property
    def deviance(self) -> float: ...
    @property
    def null_deviance(self) -> float: ...
    @property
    def r_squared(self) -> float: ...
    @property
    def df_resid(self) -> float: ...
    @property
    def log_likelihood(self) -> float: ...
    @property
    def log_likelihood_df(self) -> float:
        """The degrees of freedom that AIC and BIC charge."""

    @property
    def response(self) -> FloatArray:
        """`m$y`: a binomial response as proportions."""

    @property
    def prior_weights(self) -> FloatArray: ...
    @property
    def working_weights(self) -> FloatArray:
        """`m$weights`: Fisher's."""

    @property
    def linear_predictor(self) -> FloatArray: ...
    @property
    def fitted(self) -> FloatArray: ...
    @property
    def covariate_solutions(self) -> Mapping[str, "Solution"]:
        """The first stages that this regression was built on."""

    @property
    def response_solution(self) -> "Solution | None":
        """In gSEM, the regression on location whose residuals are this one's response."""

    @property
    def posterior(self) -> Posterior: ...

    def residuals(self, kind: str) -> FloatArray:
        """`residuals.gam`: "deviance", "pearson", "scaled.pearson", "working" or "response"."""

    def smooth_tests(self) -> tuple[SmoothTest, ...]: ...

    def model_matrix(self, predictors: Predictors) -> Matrix:
        """The (m, p) matrix that takes the coefficients to the linear predictor, less offsets.

        The rows hold raw covariates. A first stage reads only its own variables.
        """

    def smooth_matrix(self, block: SmoothBlock, predictors: Predictors) -> Matrix:
        """One smooth's columns of the model matrix. Only RSR's read more than its variables."""


class Engine(Protocol):
    """Fits the models of one request, and shares the work that they have in common."""

    def fit(self, model: str) -> Solution:
        """By its name in the table of models."""

    def first_stages(self) -> Mapping[str, Solution]:
        """The regression of each treated column on location."""

    def unpenalised(self, request: Request) -> "Engine | None":
        """For the same request with fx=TRUE on the spatial smooth, if it can share any work."""


def aic_df(solution: Solution) -> float:
    """The degrees of freedom that AIC and BIC charge, in full."""
    if Lack.FULL_AIC in solution.posterior.lacks:
        warn(Lack.FULL_AIC.value)
    with one_blas_thread():
        return solution.log_likelihood_df + solution.posterior.edf_correction


def interpolates(edf: float, rows: float) -> bool:
    """With a degree of freedom for nearly each row, the criterion is flat, and no search ends."""
    return edf > 0.99 * rows
