"""The fits of several imputed tables, here or on a Dask cluster."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from spplus.assessment.pooling import Pooled, Result, pool
from spplus.assessment.result import Assessment
from spplus.errors import InputError, each_warning_once, warn
from spplus.errors.withholding import gathered
from spplus.models.cluster import map_on_cluster
from spplus.results.fit import give_table


def pool_fits(
    function: Callable[..., Result],
    formula: str,
    tables: Iterable[Any],
    *,
    scheduler: Any = None,
    **options: Any,
) -> Pooled:
    """Fit a model to each imputed table, and join the results as `pool` does.

    Args:
        function: A model's function, such as `spplus.spatial_plus`, or `spplus.assess`.
        formula: As in `gam`.
        tables: The imputed tables. There must be two or more.
        scheduler: A Dask scheduler's address, or a `distributed.Client`, to fit the tables on.
        options: The function's other arguments.

    Returns:
        A `Pooled`, whose intervals allow for the imputing.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> tables = [boston.assign(RM=boston.RM.mask(boston.index < 50, k)) for k in (5, 7)]
        >>> print(len(spplus.pool_fits(spplus.gam, "CMEDV ~ RM + s(x, y)", tables).results))
        2
    """
    if not callable(function):
        raise InputError("pool_fits() takes a function first, as in spplus.gam or spplus.assess.")
    tables = tables.values() if isinstance(tables, Mapping) else tables
    is_one = hasattr(tables, "columns") or not isinstance(tables, Iterable)
    if is_one or len(listed := list(tables)) < 2:
        raise InputError(
            "`tables` must be a list of two or more imputed tables. If they are one under another, "
            'give [table for _, table in data.groupby("COLUMN")].'
        )
    calls = [partial(function, formula, table, **options) for table in listed]
    return pooled_calls(calls, listed, scheduler)


def pooled_calls(
    calls: Sequence[Callable[[], Result]], tables: Sequence[Any], scheduler: Any
) -> Pooled:
    """Return the pooled results of a call for each table, with each distinct warning given once."""
    with each_warning_once():
        if scheduler is None:
            return pool([call() for call in calls])
        outcomes = map_on_cluster(_with_warnings, calls, scheduler, "Imputed tables")
        for (result, warnings), table in zip(outcomes, tables, strict=True):
            for warning in warnings:
                warn(str(warning), type(warning), warning.subject)
            # A result travels without the columns that it does not use, which `by` may name.
            for fit in result.fits.values() if isinstance(result, Assessment) else [result]:
                give_table(fit, table)
        return pool([result for result, _ in outcomes])


def _with_warnings(call: Callable[[], Result]) -> tuple[Result, list[Any]]:
    with gathered() as warnings:
        return call(), warnings
