"""A bootstrap that refits both stages, on resampled rows or blocks of rows."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import special

from spplus.diagnostics.display import Displayed
from spplus.diagnostics.refitting import Refitter
from spplus.errors import FitError, InputError, SpplusError, warn
from spplus.errors.checks import whole_number
from spplus.errors.limits import MAX_REPLICATES
from spplus.errors.withholding import gathered
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.qr import runs_of
from spplus.matrices.threads import one_blas_thread, progress
from spplus.models.analysis import Analysis, analyse
from spplus.models.cluster import map_on_cluster
from spplus.native.engine import NativeEngine
from spplus.request.arguments import with_keywords
from spplus.request.model_table import ModelName, model_named
from spplus.request.options import SpatialOptions
from spplus.request.request import Request
from spplus.results.fit import Fit, internals
from spplus.results.inference import critical_value
from spplus.results.places import Places
from spplus.results.robust import group_codes, rows_by_group
from spplus.results.rows import Source

_FEW_BLOCKS = 10
_IN_A_TASK = 20  # resamples, which repay a worker's own fit to the data

_Resampler = Callable[[np.random.Generator], tuple[IntArray, Any]]


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Displayed):
    """A model's parametric coefficients in resamples of its data.

    Attributes:
        fit: The model on the data themselves.
        draws: A row for each resample that could be fitted, and a column for each term. The
            draws need not centre on the estimate, so their percentiles make a poor interval.
        n_failed: The number of resamples that could not be fitted.
        n_blocks: The number of blocks, or None where rows were resampled.
    """

    fit: Fit
    draws: pd.DataFrame
    n_failed: int
    n_blocks: int | None

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the draws."""
        return self.draws.cov()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table of `Fit.tidy`, with the draws' standard deviations as standard errors.

        `level` is the confidence level of the intervals.
        """
        estimate, error = self.fit.params[self.draws.columns], self.draws.std()
        df = (self.n_blocks or self.fit.nobs) - 1
        reach = critical_value(level, df) * error
        columns = {
            "estimate": estimate,
            "std_error": error,
            "statistic": estimate / error,
            "p_value": 2 * special.stdtr(df, -abs(estimate / error)),
            "conf_low": estimate - reach,
            "conf_high": estimate + reach,
        }
        return pd.DataFrame(columns).rename_axis("term")

    def _content(self) -> tuple[str, pd.DataFrame, str]:
        units = "rows" if self.n_blocks is None else f"{self.n_blocks:,} blocks"
        name = internals(self.fit).model.label
        title = f"{name} estimates, from {len(self.draws):,} resamples of {units}"
        sentences = "The 95% intervals allow for sampling error, and not for bias."
        if self.n_failed:
            sentences += f" Another {self.n_failed:,} resamples could not be fitted."
        return title, self.tidy(), sentences


@with_keywords
def bootstrap(
    formula: str,
    data: Any,
    model: ModelName = "spatial_plus",
    *,
    replicates: int = 200,
    blocks: Any = None,
    seed: int = 0,
    scheduler: Any = None,
    **options: Unpack[SpatialOptions],
) -> Bootstrap:
    """Refit a model, first stages included, to resamples of its rows or of blocks of them.

    Every resample uses the basis and the smoothing parameters of the original fit. Smoothing
    parameters chosen afresh would be too small, because each copy of a repeated row predicts the
    other copies perfectly.

    Args:
        formula, data: As in `gam`.
        model: "gam", or a key of `compare(...).fits`.
        replicates: The number of resamples.
        blocks: None to resample rows; a number of compact spatial blocks; or a column's name or
            an array that gives each row's block.
        seed: The seed of the resampling.
        scheduler: A Dask scheduler's address, or a `distributed.Client`, to fit the resamples on.
        options: The other arguments of the model's function. The engine must be "native".

    Returns:
        A `Bootstrap`, whose `tidy()` has the standard errors and intervals.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> result = spplus.bootstrap("CMEDV ~ NOX + s(x, y)", boston, replicates=50, blocks=30)
        >>> print(list(result.tidy().index))
        ['(Intercept)', 'NOX']
    """
    replicates = whole_number(replicates, "replicates", 2, MAX_REPLICATES)
    random = np.random.default_rng(whole_number(seed, "seed", 0))
    if options.get("engine") == "mgcv":
        raise InputError(
            'bootstrap() needs engine="native": mgcv would build another basis for each resample, '
            "on which the smoothing parameters mean something else."
        )
    entry = model_named(model)
    needs_spatial = entry.needs_location and entry.has_spatial_effect
    if options.get("sample") is not None:
        raise InputError(
            "The bootstrap does not follow a sample's design. Use the fit's own errors, which do."
        )
    call = partial(analyse, formula, data, needs_spatial=needs_spatial, **options)
    analysis = call()
    request = analysis.request
    if any(request.error_sd.values()):
        raise InputError(
            "The bootstrap does not repeat the correction for `error_sd`. Use the fit's "
            "errors, which allow for it."
        )
    members = _block_members(Source(data).values_of(blocks), request)
    fit = analysis.fit(model)
    internals(fit).refuse_several("The bootstrap", 'Use cov_type="spatial" or "cluster".')
    internals(fit).refuse_correlation("The bootstrap", 'Use cov_type="spatial" or "cluster".')
    terms = list(fit.tidy().index)
    if not terms:
        raise InputError("The model has no parametric coefficient to bootstrap. Add a covariate.")
    resample = partial(_resample, members, internals(fit).copies)
    if scheduler is None:
        with progress("Bootstrap", replicates) as advance:
            outcomes = _refits(analysis, entry.name, resample, random, replicates, advance)
    else:
        tasks = []
        for run in runs_of(replicates, _IN_A_TASK):
            tasks.append((deepcopy(random), count := len(range(replicates)[run])))
            for _ in range(count):  # so that the next task starts where this one ends
                resample(random)
        refit = partial(_refits_afresh, call, entry.name, resample)
        outcomes = [*chain(*map_on_cluster(refit, tasks, scheduler, "Bootstrap"))]
    draws = {j: outcome for j, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
    reason = next((outcome for outcome in outcomes if isinstance(outcome, str)), "")
    n_failed = replicates - len(draws)
    failure = f"{n_failed:,} of {replicates:,} resamples could not be fitted"
    if len(draws) <= replicates / 2:
        raise FitError(f'{failure}; try cov_type="robust" instead. The first failure: {reason}')
    if n_failed:
        warn(f"{failure}, so the intervals may be too narrow. The first failure: {reason}")
    table = pd.DataFrame.from_dict(draws, "index", columns=terms).rename_axis("replicate")
    return Bootstrap(fit, table, n_failed, None if members is None else len(members))


def _block_members(blocks: Any, request: Request) -> list[IntArray] | None:
    """Return the row numbers of each block, or None if single rows are to be resampled."""
    if blocks is None:
        return None
    predictors = request.design.predictors
    if isinstance(blocks, Real):
        places, count = Places.of(request), whole_number(blocks, "blocks", 2)
        if places.links is not None and not places.links.nnz:
            raise InputError(
                "A number of blocks needs a spatial smooth of coordinates or of neighbours to cut "
                "up. Give `coords`, or `blocks` as a column that holds each row's block."
            )
        if count > (sites := places.site.max() + 1):
            raise InputError(f"blocks={count:,} is more than the {sites:,} distinct sites.")
        codes = places.blocks(np.arange(len(places.site)), count)
    else:
        codes = group_codes(blocks, predictors, "blocks")
    members = rows_by_group(codes)
    if len(members) < 2:
        raise InputError("`blocks` puts every row in one block. Resampling needs two or more.")
    if len(members) < _FEW_BLOCKS:
        warn(f"There are only {len(members)} blocks, so the intervals and p-values are rough.")
    return members


def _resample(
    members: list[IntArray] | None, copies: FloatArray, random: np.random.Generator
) -> tuple[IntArray, Any]:
    """Return the rows of one resample, and the factor on each such row's weight.

    Whole blocks are drawn if `members` lists any. Otherwise row i stands for `copies[i]` rows.
    """
    if members is not None:
        drawn = random.integers(len(members), size=len(members))
        return np.concatenate([members[block] for block in drawn]), 1
    if copies.max() <= 1:
        return random.integers(len(copies), size=len(copies)), 1
    times = random.multinomial(int(copies.sum()), copies / copies.sum())
    return np.flatnonzero(times), (times / copies)[times > 0]


def _refits(
    analysis: Analysis,
    model: str,
    resample: _Resampler,
    random: np.random.Generator,
    count: int,
    advance: Callable[[], None] = lambda: None,
) -> list[FloatArray | str]:
    """Return the coefficients in each of the next `count` resamples, or why it has none."""
    assert isinstance(analysis.engine, NativeEngine)
    refitter, outcomes = (
        Refitter(analysis.request, analysis.engine, model),
        list[FloatArray | str](),
    )
    with one_blas_thread():
        for _ in range(count):
            try:
                outcomes.append(refitter.coefficients(*resample(random)))
            except SpplusError as error:
                outcomes.append(str(error))
            advance()
    return outcomes


def _refits_afresh(
    call: Callable[[], Analysis],
    model: str,
    resample: _Resampler,
    task: tuple[np.random.Generator, int],
) -> list[FloatArray | str]:
    """Return the `_refits` on a worker, which first builds the basis and chooses sp for itself."""
    with gathered():  # the caller's own fit has given the warnings
        return _refits(call(), model, resample, deepcopy(task[0]), task[1])
