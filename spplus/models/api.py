"""The public functions that fit one model, from a formula as it is written for mgcv."""

from collections.abc import Mapping
from typing import Any, Unpack

from spplus.models.analysis import fit_model
from spplus.request.arguments import as_gam, with_keywords
from spplus.request.options import (
    BamOptions,
    Gamm4Options,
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
    """Fit the formula as it stands, as mgcv's `gam` does: g(μ) = Xβ + f(location).

    All arguments after `formula` and `data` are keywords. An argument of mgcv's `gam` that is not
    listed here is refused with an error that names it.

    Args:
        formula: R's formula, as text: "log(zinc) ~ elev + s(x, y, k=60)". A family with several
            linear predictors takes a list of formulas.
        data: A pandas, polars or GeoPandas frame, or a mapping of arrays. Incomplete rows are
            dropped, with a warning.
        family: The family as R spells it, in text: "poisson", "Gamma(link=log)", "nb", "tw".
        method: The criterion that chooses the smoothing parameters: "GCV.Cp", "REML", "fREML"
            (which is the same as "REML") or "ML". "GCV.Cp" means GCV, but UBRE where the scale is
            known, and REML for the families nb, tw, scat, betar, ziP and ocat. A family whose
            predictors are fitted together, such as gaulss, always uses REML.
        weights: The prior weights: an array, a column's name, or an expression such as "1 / se^2"
            or "w / mean(w)". The family decides whether they are trials, repeats of a row or
            precisions, and the summary says which. A survey's weights belong in `sample`.
        offset: An offset: an array, a column's name, or an expression such as "log(E)". It acts
            like an offset() term in the formula, except that the mean from `predict` leaves it
            out, as in mgcv.
        sp: One smoothing parameter for each penalty, on mgcv's scale. A negative value is
            estimated, and 0 means no penalty. An `sp=` inside a smooth overrides this argument.
        scale: The scale parameter. Give its value if it is known, a negative number to have it
            estimated, or 0 for the family's default.
        gamma: A value above 1 makes the criterion choose smoother fits.
        select: If True, also penalise each smooth's null space, so that the whole smooth can
            shrink to zero.
        paraPen: Penalties on parametric terms, by the term's label: {"X": [S]}. Their `sp` come
            before those of the smooths.
        knots: The knots of the smooths: a mapping or a frame with an entry for each variable.
        env: A mapping with values for the names in the formula that are not columns, such as
            `k_sp` in `k=k_sp` or `nb` in `xt=list(nb=nb)`.
        na_action: What becomes of incomplete rows. With "na.exclude" they have NaN in results such
            as the fitted values and residuals, "na.omit" leaves them out of those results, and
            "na.fail" refuses data that have any.
        drop_unused_levels: If False, keep the levels of a factor that have no data.
        drop_intercept: Only False is accepted. To drop the intercept, write - 1 in the formula.
        fit: Only True is accepted, which is mgcv's default.
        control: A mapping with entries of mgcv's `gam.control`, such as {"maxit": 500}.
        engine: "native", or "mgcv" to run the same model in R.
        mgcv_version: The release of mgcv to follow where releases differ, as they do for nested
            smooths: "1.8" or "1.9". The default is the newest release.
        coords: The two columns that give each row's place on the map, such as ("lon", "lat").
            They are needed only where neither the formula nor the data show which columns those
            are, and they may be columns that no smooth uses.
        sample: How the rows were drawn, if not as a simple sample: a `Survey` or a `CaseControl`.
        allow: The name of a refusal to waive, or a list of such names. spplus refuses a call for
            which mgcv's result would mislead, and with `allow` it gives that result all the same.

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
    """Fit exactly the model that mgcv's `bam` approximates. This is `gam`, by REML by default.

    From 10,000 rows, it takes a quicker path than `gam` to the optimum of REML or ML, and ends
    nearer to it.

    Args:
        formula, data: As in `gam`.
        discrete, nthreads, chunk_size, samfrac: In mgcv these arguments steer the approximation.
            Here they change nothing, and nor does `cluster`. `crosscheck` passes them to mgcv's
            `bam`, and shows how far its result is from the exact fit.
        rho: The known correlation of a Gaussian response's error with that of the row before.
        AR_start: For `rho`, a column or array that is true in the first row of each series.
        options: The other arguments of `gam`.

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
    """Fit the model of mgcv's `gamm`, as a `gam` with a bs="re" smooth for each random effect.

    The default method is ML. For a Gaussian response the result is R's fit. For any other family,
    R only approximates this fit, by penalised quasi-likelihood (PQL). Unlike those of R's `m$gam`,
    the fitted values and predictions include the random effects. To leave a random effect out of a
    prediction, name it in the `exclude` of `predict`.

    Args:
        formula, data: As in `gam`.
        random: The random effects, as text in R's spelling: "list(site=~1)",
            "list(region=~1, site=~1)" for sites within regions, or "list(site=pdDiag(~time))" for
            an independent intercept and slope.
        correlation: The structure of a Gaussian response's errors, as text in nlme's spelling, such
            as "corAR1(form=~t | site)" or "corExp(form=~x + y, nugget=TRUE)". Its estimates are in
            `Fit.correlation`.
        options: The other arguments of `gam`.

    Returns:
        The `Fit`, whose `variance_components()` gives the random effects' standard deviations.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> spplus.gamm("log(CMEDV) ~ NOX + s(RM)", boston, random="list(TOWN=~1)").formula
        'log(CMEDV) ~ NOX + s(RM) + s(TOWN, bs="re")'
    """
    return _as_gam("gamm", formula, data, options)


@with_keywords
def gamm4(formula: str, data: Any, **options: Unpack[Gamm4Options]) -> Fit:
    """Fit the model of R's `gamm4`. This is `gamm`, but by REML if the response is Gaussian.

    Args:
        formula, data: As in `gam`.
        random: The random effects, as text in R's spelling: "~(1 | site)", "~(1 | region/site)",
            "~(1 | site) + (1 | year)", or "~(time || site)" for an independent intercept and slope.
        options: The other arguments of `gam`.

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
    """Fit spatial+ (Dupont, Wood and Augustin 2022): g(μ) = (X - trends)β + f⁺(location).

    The first stage regresses each treated covariate on the spatial smooth, and the fitted values
    are that covariate's trend. The second stage fits the formula with each treated covariate
    replaced by its residual from the trend.

    Args:
        formula, data: As in `gam`. The formula has the raw covariates and the spatial smooth.
        spatial: The spatial smooth's label, such as "s(x,y)", or a list of the labels of smooths
            that together are the spatial effect. The default is the one smooth of several
            variables or of areas, or else the formula's only smooth.
        first_stage: The right-hand side of the first-stage regressions, such as
            "s(x, y, k=30, fx=TRUE) + altitude". Give one text for all covariates, or a dict of
            texts by column. The default is the spatial smooth. But if that smooth is a Markov
            random field with an effect for each area, a column that is constant within areas gets
            a smaller smooth by default.
        covariates: The parametric terms, or single columns of them, to treat with a first stage.
            By default all but the intercept are treated.
        weighted: If True, weight the first stages by the spatial model's working weights, as the
            paper does. If False, leave all weights out of the first stages, prior weights too, as
            many published scripts do.
        covariate_sp: The smoothing parameters of the first stages. Give one setting for all
            covariates, or a dict by column. By default they are estimated, because `sp` applies to
            the second stage alone.
        error_sd: The standard deviation of each treated covariate's independent measurement error,
            as in {"pm25": 1.2}. The coefficients, their intervals and the effects are corrected
            for it. 0 says that a covariate is exact.
        correlation, rho, AR_start: Correlated errors, as in `gamm` and `bam`. The first stages are
            whitened by the spatial model's correlation. `correlation` makes REML the default.
        options: The other arguments of `gam`.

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
    """Fit restricted spatial regression: g(μ) = Xβ + (I - X(X'WX)⁻¹X'W)f(location).

    The spatial effect is kept orthogonal to the covariates, so a Gaussian fit has the same β as
    the model with no spatial effect.

    Args:
        formula, data: As in `gam`.
        spatial: As in `spatial_plus`.
        weighted: If True, W holds the spatial model's working weights. If False, the projection
            uses no weights, and no prior weights either.
        options: The other arguments of `gam`.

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
    """Fit the geoadditive structural equation model: y - trend of y = (X - trends)β + ε.

    gSEM regresses the response and each treated covariate on location, and then regresses the
    response's residuals on the covariates' residuals. It needs a Gaussian response. Fitted values
    and predictions have the response's trend added back. If `sp` is given, it applies to every
    regression on location, which makes gSEM the partial residual estimator.

    Args:
        formula, data: As in `gam`.
        options: The other arguments of `spatial_plus`, except `weighted`.

    Returns:
        The `Fit` of the last regression. The regressions on location are in its `covariate_fits`
        and `response_fit`.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> fit = spplus.gsem("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston)
        >>> print(fit.params[["NOX", "RM"]].round(2).to_dict())
        {'NOX': -1.82, 'RM': 0.21}
    """
    return fit_model("gsem", formula, data, **options)


@with_keywords
def augmented(formula: str, data: Any, **options: Unpack[SpatialOptions]) -> Fit:
    """Fit the spatial model plus each covariate's trend: g(μ) = Xβ + trends·γ + f(location).

    A covariate's trend is its fitted value in a regression on location, as in `spatial_plus`. The
    spatial model holds γ at 0, and spatial+ holds it at -β. The augmented model estimates γ.

    This model can also treat a smooth s(x), if `covariates` names it or it is the only covariate.
    It then adds a smooth of the trend of x, `s(trend(x))`. That estimator is spplus's own, and is
    not in the paper by Dupont, Wood and Augustin.

    Args:
        formula, data: As in `gam`.
        options: The other arguments of `spatial_plus`.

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
    """Fit a call of `bam`, `gamm` or `gamm4` by translating it into a call of `gam`."""
    formula, data, gam_options = as_gam(function, formula, data, options)
    return fit_model("spatial", formula, data, **gam_options)
