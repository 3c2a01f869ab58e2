"""Cross-validation, by blocks of the map or by any folds."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from spplus.diagnostics.display import Displayed
from spplus.errors import (
    DroppedRowsWarning,
    ExtrapolationWarning,
    InputError,
    SpplusError,
    checks,
    warn,
)
from spplus.errors.refusals import allowing
from spplus.errors.withholding import gathered
from spplus.formula.recipe import smooth_variables, term_variables
from spplus.formula.signatures import operand_names
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.threads import map_tasks
from spplus.models.analysis import analyse_for
from spplus.models.cluster import map_on_cluster, refuse_both
from spplus.request.arguments import as_gam, with_keywords
from spplus.request.model_table import ModelName, model_named
from spplus.request.options import SpatialOptions
from spplus.request.request import Request
from spplus.results.fit import Fit, internals
from spplus.results.places import Places
from spplus.results.robust import on_complete_rows, rows_by_group
from spplus.results.rows import Source, as_series
from spplus.results.sampling import generator

# Every fold would give these warnings, and extrapolation is the point of holding a block out.
_EXPECTED = (DroppedRowsWarning, ExtrapolationWarning)


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Displayed):
    """Each row's prediction from a fit to the other folds.

    Attributes:
        predictions: Each row's prediction, on the scale of the response, with all offsets. For ocat
            it is the mean class number, so every score but `deviance` depends on that numbering.
        folds: Each row's fold.
        scores: Means over the rows, with their prior weights: `rmse`, `mae`, `bias` (the prediction
            less the response) and `deviance`, and for a binary response `auc`.
        fold_scores: The same scores for each fold, with the fold's number of `rows`.
    """

    predictions: pd.Series
    folds: pd.Series
    scores: pd.Series
    fold_scores: pd.DataFrame
    _title: str

    def _content(self) -> tuple[str, pd.DataFrame, str]:
        by_fold = self.fold_scores[self.scores.index]
        table = pd.DataFrame(
            {"all rows": self.scores, "least of a fold": by_fold.min(), "most": by_fold.max()}
        )
        return self._title, table, "These scores judge predictions. They cannot show confounding."


class _HeldOut(NamedTuple):
    """One fold's rows: their places among all `n_rows`, and their columns, offset and response."""

    name: Any
    n_rows: int
    places: IntArray
    table: pd.DataFrame
    offset: FloatArray
    y: FloatArray


class _Fold(NamedTuple):
    """The predictions and unit deviances of one held-out fold, and the warnings of its fit."""

    predictions: FloatArray
    deviances: FloatArray
    warnings: list[Any]


@with_keywords
def cross_validate(
    formula: str,
    data: Any,
    *,
    model: ModelName = "gam",
    folds: Any = 10,
    blocks: bool = True,
    seed: int | None = None,
    n_jobs: int | None = None,
    scheduler: Any = None,
    **options: Unpack[SpatialOptions],
) -> CrossValidation:
    """Cross-validate a model: predict each fold from a fit to the other folds.

    Each fit builds its bases and first stages, and chooses `sp`, afresh.

    Args:
        formula, data: As in `gam`.
        model: "gam", or a key of `compare(...).fits`.
        folds: The number of folds, or a column's name or an array that gives each row's fold.
        blocks: How a number of folds is made. True makes compact blocks of the map, which tests
            predictions for new places. False assigns the rows at random, which tests predictions
            between the sites.
        seed: The seed of the random folds. Blocks are always the same.
        n_jobs: How many folds to fit at once. By default, or with -1, one for each core.
        scheduler: A Dask scheduler's address, or a `distributed.Client`, in place of `n_jobs`.
        options: The other arguments of the model's function, such as `spatial_plus`.

    Returns:
        A `CrossValidation`. A row whose level of a factor is in no other fold has no prediction.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> result = spplus.cross_validate("log(CMEDV) ~ RM + s(x, y, k=20)", boston, folds=5)
        >>> print(sorted(result.folds.unique().tolist()), result.scores["rmse"] > 0.25)
        [1, 2, 3, 4, 5] True
    """
    formula, data, arguments = as_gam(model, formula, data, options)
    refuse_both(n_jobs, scheduler)
    threads = None if n_jobs in (None, -1) else checks.whole_number(n_jobs, "n_jobs", 1)
    request = analyse_for(model, formula, data, arguments).request
    if request.meaning.sample and not request.meaning.survey:
        raise InputError(
            "Cross-validation scores the cases and controls as they were drawn, so leave out "
            "`sample`. Of its scores, only the AUC then holds for the population."
        )
    design, rows = request.design, request.design.predictors
    labels, kind = _folds(request, Source(data).values_of(folds), blocks, generator(seed))
    codes, names = pd.factorize(labels, sort=True)
    if len(names) < 2:
        raise InputError("`folds` puts every row in one fold. Cross-validation needs two or more.")
    observed = request.family.observations(design.response, design.weights, design.response_label)

    of_fold = partial(_fit_without, model, formula, data, arguments)
    places, tasks = np.flatnonzero(rows.kept), []
    for name, held in zip(names, rows_by_group(codes), strict=True):
        table, offset = rows.table.iloc[held], design.extra_offset[held]
        tasks.append(_HeldOut(name, len(rows.kept), places[held], table, offset, observed.y[held]))
    if scheduler is None:
        results = map_tasks(of_fold, tasks, True, "Cross-validation", threads)
    else:
        results = map_on_cluster(of_fold, tasks, scheduler, "Cross-validation")
    table = pd.DataFrame({"y": observed.y, "weight": observed.weights, "mu": np.nan, "d": np.nan})
    for number, fold in enumerate(results):
        table.loc[codes == number, ["mu", "d"]] = np.column_stack(fold[:2])
    _pass_on(results, names)
    if lost := int(table["mu"].isna().sum()):
        warn(
            f"{lost:,} of {len(table):,} rows have no prediction, and are not in the scores: their "
            "level of a factor, or their part of the map, is in no other fold. Use blocks=False, "
            "or folds that share each level."
        )
    is_binary = request.family.has_trials and bool(table["y"].isin([0, 1]).all())
    by_fold = [_scores(fold_table, is_binary) for _, fold_table in table.groupby(codes)]
    fold_scores = pd.DataFrame(by_fold, pd.Index(names, name="fold"))
    shown = design.shown_rows
    return CrossValidation(
        as_series(table["mu"].to_numpy(), shown, "prediction"),
        _by_row(labels, shown.kept, shown.index),
        pd.Series(_scores(table, is_binary), name="score"),
        fold_scores.assign(rows=np.bincount(codes)),
        f"{model_named(model).label} model, cross-validated on {len(names):,} {kind}",
    )


def _fit_without(
    model: str, formula: str, data: Any, arguments: dict[str, Any], fold: _HeldOut
) -> _Fold:
    """Fit the model to all rows but a fold's, and predict those."""
    is_held = np.isin(np.arange(fold.n_rows), fold.places)
    with gathered() as warnings:
        try:
            fit = analyse_for(model, formula, data, arguments, is_held).fit(model)
        except SpplusError as error:
            raise type(error)(f"Without fold {fold.name}: {error}") from None
        with allowing(["far_points", "missing_code"]):  # the whole table has been checked
            eta = _predictions(fit, fold.table)
    eta[:, -1] += fold.offset
    family = internals(fit).family
    with np.errstate(all="ignore"):
        mu = family.fitted(eta)
        return _Fold(family.mean_response(mu), family.held_out_deviance(fold.y, mu), warnings)


def _folds(request: Request, folds: Any, blocks: Any, random: Any) -> tuple[Any, str]:
    """Return each complete row's fold, and a name for the folds, such as "random folds"."""
    rows = request.design.predictors
    n, survey = len(rows.offset), request.meaning.survey
    cluster = survey.cluster if survey and survey.has_clusters else None  # no fold splits one
    if not isinstance(folds, Real):
        return on_complete_rows(folds, rows, "folds"), "folds"
    count, units = (
        checks.whole_number(folds, "folds", 2),
        n if cluster is None else cluster.max() + 1,
    )
    if count > units:
        noun = "complete rows" if cluster is None else "clusters"
        raise InputError(f"folds={count:,} is more than the {units:,} {noun}.")
    if not checks.flag(blocks, "blocks"):
        dealt = 1 + random.permutation(units) % count
        return dealt if cluster is None else dealt[cluster], "random folds"
    try:
        places = Places.of(request)
    except InputError as error:
        raise InputError(f"{error} Or give blocks=False.") from None
    if count > (sites := places.site.max() + 1):
        raise InputError(f"folds={count:,} is more blocks than the {sites:,} distinct sites.")
    return 1 + places.blocks(np.arange(n), count, cluster), "blocks of the map"


def _by_row(labels: Any, kept: Any, index: pd.Index) -> pd.Series:
    """Return the folds' labels for all rows of the data, with a missing value for a dropped row."""
    placed = pd.Series(labels, np.flatnonzero(kept), name="fold")
    return placed.reindex(range(len(kept))).set_axis(index)


def _predictions(fit: Fit, table: pd.DataFrame) -> FloatArray:
    """Return the linear predictors of the rows, with NaN for levels that the fit has not seen."""
    try:
        return np.array(pd.DataFrame(fit.predict(table)))
    except InputError:
        design = internals(fit).request.design
        nodes = term_variables(design.formula) | smooth_variables(design.formula.all_smooths)
        factors = {*design.recipe.levels.in_terms, *design.recipe.levels.in_smooths} & {*nodes}
        columns = {name for label in factors for name in operand_names(nodes[label])} & {*table}
        if not columns:
            raise
    shape = len(table), len(internals(fit).family.predictor_names)
    eta, by_level = np.full(shape, np.nan), table.groupby([*columns], observed=True)
    positions: Iterable[IntArray] = by_level.indices.values()
    for level_rows in positions:
        with suppress(InputError):
            eta[level_rows] = pd.DataFrame(fit.predict(table.iloc[level_rows]))
    return eta


def _pass_on(folds: list[_Fold], names: Any) -> None:
    """Give the folds' first warning of each class, except the classes that every fold gives."""
    kinds: dict[Any, dict[Any, Any]] = {}
    for name, fold in zip(names, folds, strict=True):
        for warning in fold.warnings:
            kinds.setdefault(type(warning), {}).setdefault(name, warning)
    for kind, by_fold in kinds.items():
        (name, first), *others = by_fold.items()
        if not issubclass(kind, _EXPECTED):
            also = f" and {len(others)} others" if others else ""
            warn(f"Without fold {name}{also}: {first}", kind)


def _scores(table: pd.DataFrame, is_binary: bool) -> dict[str, float]:
    """Return the weighted scores of the predictions, over the rows that have a prediction."""
    y, w, mu, deviance = table[table["mu"].notna() & (table["weight"] > 0)].to_numpy().T
    with np.errstate(invalid="ignore"):
        scores = {
            "rmse": np.sqrt(w @ (mu - y) ** 2 / w.sum()),
            "mae": w @ abs(mu - y) / w.sum(),
            "bias": w @ (mu - y) / w.sum(),
            "deviance": w @ deviance / w.sum(),
        }
        if is_binary:  # the chance that a success has the higher prediction, with ties as a half
            rank = np.unique(mu, return_inverse=True)[1]
            successes, failures = np.bincount(rank, w * y), np.bincount(rank, w * (1 - y))
            below = np.cumsum(failures) - failures / 2
            scores["auc"] = successes @ below / (successes.sum() * failures.sum())
    return scores
