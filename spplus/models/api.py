"""The five models. Each takes the formula of the spatial model, as it is written for mgcv."""

from collections.abc import Mapping, Sequence
from typing import Any

from spplus.models.analysis import analyse
from spplus.models.arguments import refuse_unknown
from spplus.results.fit import Fit


def gam(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    method: str = "GCV.Cp",
    weights: Any = None,
    offset: Any = None,
    sp: Any = None,
    scale: float = 0,
    gamma: float = 1,
    select: bool = False,
    knots: Any = None,
    env: Mapping[str, Any] | None = None,
    engine: str = "native",
    mgcv_version: str | None = None,
    **unsupported: Any,
) -> Fit:
    """The formula as it stands, as mgcv's `gam` fits it: g(μ) = Xβ + f(location).

    Args:
        formula: R's formula, as text: "log(zinc) ~ elev + s(x, y, k=60)".
        data: A pandas, polars or GeoPandas frame, or a mapping of arrays.
        family: R's spelling, as text: "poisson", "Gamma(link=log)", "nb".
        method: "GCV.Cp" (GCV, or UBRE where the scale is known), "REML" or "ML".
        weights: Prior weights, as a column's name or an array.
        offset: A column's name or an array. Unlike an offset() term, `predict` leaves it out.
        sp: One smoothing parameter for each penalty, on mgcv's scale. Negative ones are estimated.
        scale: Positive if it is known, negative to estimate it, and 0 for the family's default.
        gamma: Above 1 for smoother fits.
        select: Penalise each smooth's null space too, so that it can shrink to zero.
        knots: The knots of the smooths, by variable.
        env: Values for the names in the formula that are not columns.
        engine: "native", or "mgcv" to run the same model in R.
        mgcv_version: Whose conventions to follow where releases differ, as they do for nested
            smooths: by default the newest's, or "1.8".

    Any other argument of mgcv's is refused by name.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> spplus.gam("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston).tidy()
    """
    return _fit("spatial", **locals())


def spatial_plus(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    method: str = "GCV.Cp",
    weights: Any = None,
    offset: Any = None,
    sp: Any = None,
    scale: float = 0,
    gamma: float = 1,
    select: bool = False,
    knots: Any = None,
    env: Mapping[str, Any] | None = None,
    engine: str = "native",
    mgcv_version: str | None = None,
    spatial: str | None = None,
    covariates: str | Sequence[str] | None = None,
    weighted: bool = True,
    covariate_sp: Any = None,
    **unsupported: Any,
) -> Fit:
    """Spatial+ (Dupont, Wood and Augustin 2022): g(μ) = (X - trends)β + f⁺(location).

    A covariate's trend is its fitted value in a regression on the spatial smooth.

    Args:
        spatial: The spatial smooth's label, such as "s(x,y)". By default it is the one smooth of
            several variables or of areas, or else the only smooth.
        covariates: The parametric terms to treat. By default, all but the intercept.
        weighted: Weight the covariate regressions by the spatial model's working weights, as the
            paper does. False leaves all weights out of them, as many published scripts do.
        covariate_sp: Smoothing parameters for the covariate regressions: one for all, or a dict
            by column. By default they are estimated, since `sp` is for the second stage alone.

    The other arguments are those of `gam`.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> print(spplus.spatial_plus("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston).summary())
    """
    return _fit("spatial_plus", **locals())


def rsr(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    method: str = "GCV.Cp",
    weights: Any = None,
    offset: Any = None,
    sp: Any = None,
    scale: float = 0,
    gamma: float = 1,
    select: bool = False,
    knots: Any = None,
    env: Mapping[str, Any] | None = None,
    engine: str = "native",
    mgcv_version: str | None = None,
    spatial: str | None = None,
    weighted: bool = True,
    **unsupported: Any,
) -> Fit:
    """Restricted spatial regression: g(μ) = Xβ + (I - X(X'WX)⁻¹X'W)f(location).

    The spatial effect is kept orthogonal to the covariates, so a Gaussian fit has the β of the
    model with no spatial effect. The arguments are those of `spatial_plus`.
    """
    return _fit("rsr", **locals())


def gsem(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    method: str = "GCV.Cp",
    weights: Any = None,
    offset: Any = None,
    sp: Any = None,
    scale: float = 0,
    gamma: float = 1,
    select: bool = False,
    knots: Any = None,
    env: Mapping[str, Any] | None = None,
    engine: str = "native",
    mgcv_version: str | None = None,
    spatial: str | None = None,
    covariates: str | Sequence[str] | None = None,
    covariate_sp: Any = None,
    **unsupported: Any,
) -> Fit:
    """The geoadditive structural equation model: y - its trend = (X - trends)β + ε.

    It needs a Gaussian response. Fitted values and predictions have the response's trend added
    back. `sp` holds for every regression on location, which makes this the partial residual
    estimator. The arguments are those of `spatial_plus`.
    """
    return _fit("gsem", **locals())


def augmented(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    method: str = "GCV.Cp",
    weights: Any = None,
    offset: Any = None,
    sp: Any = None,
    scale: float = 0,
    gamma: float = 1,
    select: bool = False,
    knots: Any = None,
    env: Mapping[str, Any] | None = None,
    engine: str = "native",
    mgcv_version: str | None = None,
    spatial: str | None = None,
    covariates: str | Sequence[str] | None = None,
    weighted: bool = True,
    covariate_sp: Any = None,
    **unsupported: Any,
) -> Fit:
    """The spatial model plus each covariate's trend: g(μ) = Xβ + trends·γ + f(location).

    The spatial model holds γ at 0, and spatial+ at -β. Here it is estimated, as the coefficient
    of `trend(x)`. The arguments are those of `spatial_plus`.
    """
    return _fit("augmented", **locals())


def _fit(model: str, formula: str, data: Any, unsupported: dict[str, Any], **options: Any) -> Fit:
    refuse_unknown(unsupported)
    return analyse(formula, data, needs_spatial=model != "spatial", **options).fit(model)
