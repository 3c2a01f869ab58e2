"""The estimates as the spatial basis grows."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from itertools import chain
from typing import Any, Unpack

import pandas as pd

from spplus.assessment.check import Check
from spplus.assessment.finer_pattern import finer_pattern
from spplus.assessment.ladder import Ladder, varied_smooths
from spplus.assessment.scale_check import dependence_on_scale
from spplus.assessment.scales import fit_scales
from spplus.assessment.working import WorkingModel
from spplus.diagnostics.display import Displayed
from spplus.errors import BasisWarning, FitError, InputError, SpplusWarning, warn
from spplus.errors.checks import whole_number
from spplus.errors.messages import named
from spplus.errors.withholding import gathered, without_warnings
from spplus.formula.specification import SmoothSpec
from spplus.matrices.threads import one_blas_thread, progress
from spplus.models.analysis import Analysis, analyse
from spplus.native.engine import NativeEngine
from spplus.request.arguments import with_keywords
from spplus.request.model_table import MODELS, ModelName, model_named
from spplus.request.nested import built, nested
from spplus.request.options import SpatialOptions
from spplus.results.internals import CovType
from spplus.smooths import Smooth

_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
_SMALL_MOVE, _LARGE_MOVE = 0.25, 1.0  # in standard errors at the smaller k


@dataclass(frozen=True, eq=False, repr=False)
class BasisSensitivity(Displayed):
    """The effects at several sizes of the spatial basis.

    Attributes:
        table: A row for each `k` and `term`: `estimate`, `std_error`, `conf_low`, `conf_high`,
            and the model's total `edf`.
        changes: By term, between the two sizes in `compared`: the `move` in standard errors,
            `p_finer` against no pattern in the covariate beyond the smaller basis, and whether
            it has `settled` at the smaller, by the scale check of `assess`.
        statement: The finding in words.
        k: The formula's own.
    """

    table: pd.DataFrame
    changes: pd.DataFrame
    statement: str
    k: int
    compared: tuple[int, int]
    model: str
    smooth: str
    level: float

    @property
    def settled(self) -> bool:
        """Whether every estimate has settled."""
        return bool(self.changes["settled"].all())

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the estimates and intervals against k, and return the matplotlib figure."""
        return import_module("spplus.plots").plot_sensitivity(self, ax=ax, **options)

    def _content(self) -> tuple[str, pd.DataFrame, str]:
        by_term = self.table.set_index("term").loc[self.changes.index]
        title = f"{MODELS[self.model].label} estimates as {self.smooth} grows"
        return f"{title} (the formula has k={self.k})", by_term, self.statement


@with_keywords
def basis_sensitivity(
    formula: str,
    data: Any,
    k: Iterable[int] | None = None,
    *,
    model: ModelName = "spatial_plus",
    level: float = 0.95,
    cov_type: CovType = "bayes",
    groups: Any = None,
    **options: Unpack[SpatialOptions],
) -> BasisSensitivity:
    """Refit a model at several sizes of its spatial basis, and say whether the effects settle.

    Where `first_stage` is given, it is that smooth's k which varies.

    Args:
        formula, data: As in `gam`.
        k: The sizes; for a tensor product, of each margin. By default those of `assess`: the
            formula's basis, halved and doubled as far as the data and the cost allow.
        model: "gam", or a key of `compare(...).fits`.
        level, cov_type, groups: For the intervals, as in `Fit.tidy`.
        options: Those of `spatial_plus`.

    Returns:
        A `BasisSensitivity`, with the effects by k and a verdict on each.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> result = spplus.basis_sensitivity("log(CMEDV) ~ NOX + s(x, y)", boston, k=[15, 30, 60])
        >>> print(result.table["estimate"].round(2).tolist())
        [-1.6, -1.9, -2.78]
    """
    analysis = analyse(formula, data, **options)
    request, spec = analysis.request, analysis.request.spatial
    if spec is None or not request.treated or not model_named(model).has_spatial_effect:
        raise InputError(
            "The sensitivity to k needs a model with a covariate and a spatial smooth, "
            "such as spatial_plus with y ~ a + s(east, north)."
        )
    terms, parsed, varied = list(request.treated), request.design.formula, varied_smooths(request)
    spec, in_stage = varied[0], varied != [spec]
    ladders = [Ladder(request, own) for own in varied]
    ladder, tables, bases, resized, caught = ladders[0], {}, {}, {}, _Warnings()
    ks = ladder.sizes() if k is None else _given_sizes(k, ladder.smallest)
    margins = [[(own.at if k is None else own.each_margin)(size) for size in ks] for own in ladders]
    with one_blas_thread(), progress(f"Growing {spec.label}", len(ks)) as advance:
        held = [
            smooth
            for part in (parsed, *parsed.stages)
            for smooth in built(request, [own for own in part.smooths if own not in varied])
        ]
        growing = [
            own.smooths(each, request.select) for own, each in zip(ladders, margins, strict=True)
        ]
        for size, *each in zip(ks, *margins, strict=True):
            # A size that we chose, and not the user, may be more than the data can bear.
            with caught.at(size, may_fail=k is None and size != ladder.own):
                bases[size], *others = map(next, growing)
                smooths = [*held, *bases[size], *chain(*others)]
                resized[size] = partial(
                    _resized, analysis, dict(zip(varied, each, strict=True)), smooths
                )
                fit = resized[size]().fit(model)
                tables[size] = (
                    fit.tidy(level, cov_type, groups).loc[terms, _COLUMNS].assign(edf=fit.edf)
                )
            advance()
        caught.repeat()
        small, large = compared = _to_compare(list(tables), ladder, is_default=k is None)
        before, after = tables[small], tables[large]
        move = (after["estimate"] - before["estimate"]) / before["std_error"]
        changes = pd.DataFrame(
            {"move": move, "p_finer": finer_pattern(request, terms, bases[small], bases[large])}
        )
        is_own = k is None and small == ladder.own and len(bases) == len(ks)
        anchored = ladder if is_own else Ladder(request, spec, small)
        checks = _scale_checks(resized[small], anchored, [*bases.values()] * is_own, groups)
    changes["settled"] = [
        checks[n].passed if checks else abs(move[n]) <= _SMALL_MOVE for n in terms
    ]
    table = pd.concat(tables, names=["k"]).reset_index()
    statement = _statement(changes, table, compared, ladder.own, checks)
    return BasisSensitivity(
        table,
        changes,
        statement,
        ladder.own,
        compared,
        model_named(model).name,
        "the first stage's " * in_stage + spec.label,
        level,
    )


def _given_sizes(k: Any, smallest: int) -> list[int]:
    values = k if pd.api.types.is_list_like(k) else ()
    ks = sorted({whole_number(value, "k", smallest) for value in values})
    if len(ks) < 2:
        raise InputError(f"`k` must list two or more sizes, such as [50, 100, 200], not {k!r:.40}.")
    return ks


def _to_compare(ks: list[int], ladder: Ladder, *, is_default: bool) -> tuple[int, int]:
    """The formula's size and the next, or else the largest and the last of at most half its."""
    if len(ks) < 2:
        raise InputError(f"These data allow only k={ks[0]}, so there is no k to vary.")
    if is_default and ladder.own in ks[:-1]:
        return ladder.own, ks[ks.index(ladder.own) + 1]
    return max((k for k in ks[:-1] if k <= math.ceil(ks[-1] / ladder.step)), default=ks[0]), ks[-1]


def _scale_checks(
    analysis: Callable[[], Analysis], ladder: Ladder, bases: list[Any], groups: Any
) -> dict[str, Check]:
    """Those that `assess` makes at the ladder's own k. None where it could make none."""
    try:
        with without_warnings():
            model = WorkingModel(analysis().fit("augmented"), groups)
            scales = fit_scales(model, ladder, bases)
            return {
                name: dependence_on_scale(model, scales, name) for name in model.request.treated
            }
    except (InputError, FitError):
        return {}


def _statement(
    changes: pd.DataFrame,
    table: pd.DataFrame,
    ks: tuple[int, int],
    own: int,
    checks: Mapping[str, Check],
) -> str:
    if changes["settled"].all():
        most = math.ceil(100 * changes["move"].abs().max()) / 100
        return (
            f"The estimates have settled: at k={ks[1]}, each is within {most:.2f} standard errors "
            f"of its value at k={ks[0]}."
            + " With no penalty they move no more than chance, so the smoothing is the likely "
            "cause: compare the other models."
            * (most > _LARGE_MOVE)
            + f" The formula has only k={own}, so use k={ks[0]} or more." * (own < ks[0])
        )
    estimates, unsettled = table.set_index(["term", "k"])["estimate"], changes[~changes["settled"]]
    moves = "; ".join(
        f"{named([term])} goes from {estimates[term, ks[0]]:.4g} to {estimates[term, ks[1]]:.4g} "
        f"({abs(move):.2f} standard errors)"
        for term, move in unsettled["move"].items()
    )
    reasons = (checks[term].wording for term in unsettled.index if checks)
    return " ".join(
        [f"The estimates have not settled: from k={ks[0]} to k={ks[1]}, {moves}.", *reasons]
    )


def _resized(
    analysis: Analysis, ks: Mapping[SmoothSpec, tuple[int, ...]], smooths: Sequence[Smooth]
) -> Analysis:
    """The analysis at another k. mgcv builds its own basis, and the native engine is given it."""
    request, formula = analysis.request, analysis.request.design.formula
    if analysis.engine_name != "native":
        new = {
            old: replace(old, arguments={**old.arguments, "k": tuple(map(float, k))})
            for old, k in ks.items()
        }
        return analysis.of(request.with_specs(new))
    in_order = sorted(smooths, key=lambda smooth: formula.all_smooths.index(smooth.spec))
    own = nested(request, [smooth for smooth in in_order if smooth.spec in formula.smooths])
    return analysis.of(request, NativeEngine(request, own, in_order[len(own) :]))


class _Warnings:
    """Gathers the fits' warnings, to give each kind once and to say which k it comes from."""

    def __init__(self) -> None:
        self._by_kind: dict[type[SpplusWarning], dict[int, list[str]]] = {}

    @contextmanager
    def at(self, k: int, *, may_fail: bool) -> Iterator[None]:
        try:
            with gathered() as caught:
                yield
        except (InputError, FitError) as error:
            if not may_fail:
                raise
            self._add(BasisWarning, k, f"The model could not be fitted, so it is left out. {error}")
            return
        for each in caught:
            self._add(type(each), k, str(each))

    def repeat(self) -> None:
        for category, by_k in self._by_kind.items():
            first, *later = by_k
            also = f" Similar warnings come with k={', '.join(map(str, later))}." if later else ""
            for message in by_k[first]:
                warn(f"With k={first}: {message}{also}", category)

    def _add(self, category: type[SpplusWarning], k: int, message: str) -> None:
        self._by_kind.setdefault(category, {}).setdefault(k, []).append(message)
