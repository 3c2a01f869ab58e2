"""The models. Each takes the formula of the spatial model, as it is written for mgcv."""

from collections.abc import Mapping
from typing import Any, Unpack

from spplus.models.analysis import fit_model
from spplus.request.arguments import as_gam, with_keywords
from spplus.request.options import (
    BamOptions,
    GammOptions,
    GamOptions,
    GsemOptions,
    RsrOptions,
    SpatialOptions,
)
from spplus.results.fit import Fit

__all__ = ["augmented", "bam", "gam", "gamm", "gamm4", "gsem", "rsr", "spatial_plus"]


@with_keywords
def gam(formula: str, data: Any, **options: Unpack[GamOptions]) -> Fit:
    """The formula as it stands, as mgcv's `gam` fits it: g(μ) = Xβ + f(location).

    Args:
        formula: R's formula, as text: "log(zinc) ~ elev + s(x, y, k=60)".
        data: A pandas, polars or GeoPandas frame, or a mapping of arrays.
        family: R's spelling, as text: "poisson", "Gamma(link=log)", "nb", "tw".
        method: "GCV.Cp" (GCV, or UBRE where the scale is known), "REML" or "ML". "fREML" is
            REML.
        weights: Prior weights: an array, a column's name, or an expression such as "1 / se^2".
        offset: The same, such as "log(E)". As in mgcv, the mean that `predict` gives leaves it out.
        sp: One smoothing parameter for each penalty, on mgcv's scale. Negative ones are estimated.
        scale: Positive if it is known, negative to estimate it, and 0 for the family's default.
        gamma: Above 1 for smoother fits.
        select: Penalise each smooth's null space too, so that it can shrink to zero.
        knots: The knots of the smooths, by variable.
        env: Values for the names in the formula that are not columns.
        na_action: "na.exclude" gives incomplete rows NaN as fitted values and residuals, "na.omit"
            leaves them out, and "na.fail" refuses them.
        drop_unused_levels: False keeps the levels of a factor that have no data.
        drop_intercept: Only False. To drop it, write - 1 in the formula.
        control: Entries of `gam.control`, such as {"maxit": 500}.
        engine: "native", or "mgcv" to run the same model in R.
        mgcv_version: Whose conventions to follow where releases differ, as they do for nested
            smooths: by default the newest's, or "1.8".
        coords: The columns that are the map, such as ("lon", "lat"), where the formula does not
            settle it.
        allow: The name of a refusal to waive, or a list of them, for mgcv's number all the same.

    Any other argument of mgcv's is refused by name.

    Returns:
        The `Fit`.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.gam("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston)
        >>> print(fit.params[["NOX", "RM"]].round(2).to_dict())
        {'NOX': -1.7, 'RM': 0.21}
    """
    return fit_model("spatial", formula, data, **options)


@with_keywords
def bam(formula: str, data: Any, **options: Unpack[BamOptions]) -> Fit:
    """The exact fit that mgcv's `bam` approximates: `gam`, by REML unless `method` says otherwise.

    Args:
        formula, data: As in `gam`.
        discrete, nthreads, chunk_size, samfrac: They steer the approximation, so they change
            nothing here, and nor does `cluster`. `crosscheck` gives them to mgcv's `bam`, and shows
            how far that ends.

    The other arguments are those of `gam`.

    Returns:
        The `Fit`.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> spplus.bam("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston, discrete=True).criterion
        'REML'
    """
    return _as_gam("bam", formula, data, options)


@with_keywords
def gamm(formula: str, data: Any, **options: Unpack[GammOptions]) -> Fit:
    """The model of mgcv's `gamm`: `gam` with a smooth of bs="re" for each random effect, by ML.

    For a Gaussian response that is R's fit. For any other, R approximates it by PQL. Unlike R's
    `m$gam`, the fitted values and predictions hold the random effects, unless `exclude` names them.

    Args:
        formula, data: As in `gam`.
        random: R's own text: "list(site=~1)", "list(region=~1, site=~1)" for sites within regions,
            or "list(site=pdDiag(~time))" for an independent intercept and slope.

    The other arguments are those of `gam`. `correlation` is refused.

    Returns:
        The `Fit`, whose `variance_components()` has the standard deviations.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> spplus.gamm("log(CMEDV) ~ NOX + s(RM)", boston, random="list(TOWN=~1)").formula
        'log(CMEDV) ~ NOX + s(RM) + s(TOWN, bs="re")'
    """
    return _as_gam("gamm", formula, data, options)


@with_keywords
def gamm4(formula: str, data: Any, **options: Unpack[GammOptions]) -> Fit:
    """The model of R's `gamm4`: as `gamm`, but by REML for a Gaussian response.

    Args:
        formula, data: As in `gam`.
        random: R's own text: "~(1 | site)", "~(1 | region/site)", "~(1 | site) + (1 | year)", or
            "~(time || site)" for an independent intercept and slope.

    The other arguments are those of `gam`.

    Returns:
        The `Fit`.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> spplus.gamm4("log(CMEDV) ~ NOX + s(RM)", boston, random="~(1 | TOWN)").criterion
        'REML'
    """
    return _as_gam("gamm4", formula, data, options)


@with_keywords
def spatial_plus(formula: str, data: Any, **options: Unpack[SpatialOptions]) -> Fit:
    """Spatial+ (Dupont, Wood and Augustin 2022): g(μ) = (X - trends)β + f⁺(location).

    A covariate's trend is its fitted value in a regression on the spatial smooth.

    Args:
        formula, data: As in `gam`.
        spatial: The spatial smooth's label, such as "s(x,y)", or a list of labels that are
            the spatial effect together. By default it is the one smooth of several variables or
            of areas, or else the only smooth.
        first_stage: The right-hand side of the covariate regressions, in place of the spatial
            smooth, such as "s(x, y, k=30, fx=TRUE)": one for all, or a dict by column. Beside a
            full-rank field, a column with one value an area gets a smaller one by default.
        covariates: The parametric terms to treat. By default, all but the intercept.
        weighted: Weight the covariate regressions by the spatial model's working weights, as the
            paper does. False leaves all weights out of them, as many published scripts do.
        covariate_sp: Smoothing parameters for the covariate regressions: one for all, or a dict
            by column. By default they are estimated, since `sp` is for the second stage alone.

    The other arguments are those of `gam`.

    Returns:
        The `Fit` of the second stage, with the first stages in its `covariate_fits`.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.spatial_plus("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston)
        >>> print(fit.params[["NOX", "RM"]].round(2).to_dict())
        {'NOX': -1.82, 'RM': 0.21}
    """
    return fit_model("spatial_plus", formula, data, **options)


@with_keywords
def rsr(formula: str, data: Any, **options: Unpack[RsrOptions]) -> Fit:
    """Restricted spatial regression: g(μ) = Xβ + (I - X(X'WX)⁻¹X'W)f(location).

    The spatial effect is kept orthogonal to the covariates, so a Gaussian fit has the β of the
    model with no spatial effect.

    Args:
        formula, data: As in `gam`.
        options: Those of `gam`, and `spatial` and `weighted` as in `spatial_plus`.

    Returns:
        The `Fit`.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.rsr("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston)
        >>> print(fit.params[["NOX", "RM"]].round(2).to_dict())
        {'NOX': -1.25, 'RM': 0.31}
    """
    return fit_model("rsr", formula, data, **options)


@with_keywords
def gsem(formula: str, data: Any, **options: Unpack[GsemOptions]) -> Fit:
    """The geoadditive structural equation model: y - its trend = (X - trends)β + ε.

    It needs a Gaussian response. Fitted values and predictions have the response's trend added
    back. `sp` holds for every regression on location, which makes this the partial residual
    estimator.

    Args:
        formula, data: As in `gam`.
        options: Those of `spatial_plus`, but for `weighted`.

    Returns:
        The `Fit` of the last regression, with the others in `covariate_fits` and `response_fit`.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.gsem("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston)
        >>> print(fit.params[["NOX", "RM"]].round(2).to_dict())
        {'NOX': -1.82, 'RM': 0.21}
    """
    return fit_model("gsem", formula, data, **options)


@with_keywords
def augmented(formula: str, data: Any, **options: Unpack[SpatialOptions]) -> Fit:
    """The spatial model plus each covariate's trend: g(μ) = Xβ + trends·γ + f(location).

    The spatial model holds γ at 0, and spatial+ at -β. Here it is estimated.

    A smooth s(x) that is named in `covariates`, or is the only covariate, gets a smooth of its
    trend, `s(trend(x))`. That estimator is ours, and not the paper's.

    Args:
        formula, data: As in `gam`.
        options: Those of `spatial_plus`.

    Returns:
        The `Fit`, in which γ is the coefficient of `trend(x)`.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.augmented("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston)
        >>> print(fit.params[["NOX", "RM"]].round(2).to_dict())
        {'NOX': -1.84, 'RM': 0.21}
    """
    return fit_model("augmented", formula, data, **options)


def _as_gam(function: str, formula: str, data: Any, options: Mapping[str, Any]) -> Fit:
    formula, data, given = as_gam(function, formula, data, options)
    return fit_model("spatial", formula, data, **given)
