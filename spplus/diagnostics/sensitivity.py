"""The estimates as the spatial basis grows."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import chain
from typing import Any, Unpack

import pandas as pd

from spplus.diagnostics.display import Displayed
from spplus.diagnostics.settling import describe, finer_pattern, judge
from spplus.diagnostics.sizes import SizeRange
from spplus.errors import BasisWarning, FitError, InputError, SpplusWarning, warn
from spplus.errors.checks import whole_number
from spplus.errors.withholding import gathered
from spplus.formula.specification import Formula, SmoothSpec
from spplus.matrices.threads import one_blas_thread, progress
from spplus.models.analysis import Analysis, analyse
from spplus.native.engine import NativeEngine
from spplus.request.arguments import with_keywords
from spplus.request.model_table import MODELS, ModelName, model_named
from spplus.request.nested import built, nested
from spplus.request.options import SpatialOptions
from spplus.request.request import Request
from spplus.request.roles import spans_space
from spplus.results.internals import CovType
from spplus.smooths import Smooth, smooths_by_k

_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


@dataclass(frozen=True, eq=False, repr=False)
class BasisSensitivity(Displayed):
    """The effects at several sizes of the spatial basis.

    Attributes:
        table: A row for each `k` and `term`: `estimate`, `std_error`, `conf_low`, `conf_high`,
            and the model's total `edf`.
        changes: By term, between the two sizes in `compared`: the `move` in standard errors,
            `p_finer` against no pattern in the covariate beyond the smaller basis, and `settled`.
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
        k: The sizes; for a tensor product, of each margin. By default from a quarter of the
            formula's basis to twice it, as far as the data allow.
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
    predictors, terms, parsed = (
        request.design.predictors,
        list(request.treated),
        request.design.formula,
    )
    varied = varied_smooths(request)
    spec, in_stage = varied[0], varied != [spec]
    tables, bases, caught = {}, {}, _Warnings()
    with one_blas_thread():
        held = [
            smooth
            for part in (parsed, *parsed.stages)
            for smooth in built(request, [own for own in part.smooths if own not in varied])
        ]
        beside = [
            s for s in held if (s.spec in parsed.smooths) != in_stage and not s.has_many_levels
        ]
        sizes = SizeRange.of(request, spec, beside)
        ks = sizes.ladder() if k is None else _given_sizes(k, sizes.smallest)
        settings: Any = {"knots": request.knots, "select": request.select}
        growing = [smooths_by_k(own, predictors, ks, **settings) for own in varied]
        with progress(f"Growing {spec.label}", len(ks)) as advance:
            for size in ks:
                # A size that we chose, and not the user, may be more than the data can bear.
                with caught.at(size, may_fail=k is None and size != sizes.own):
                    bases[size], *others = map(next, growing)
                    smooths = [*held, *bases[size], *chain(*others)]
                    fit = _resized(analysis, varied, size, smooths).fit(model)
                    effects = fit.tidy(level, cov_type, groups).loc[terms, _COLUMNS]
                    tables[size] = effects.assign(edf=fit.edf)
                advance()
        caught.repeat()
        compared = sizes.to_compare(list(tables), from_own=k is None)
        p_finer = finer_pattern(request, terms, bases[compared[0]], bases[compared[1]])
    changes = judge(tables[compared[0]], tables[compared[1]], p_finer)
    table = pd.concat(tables, names=["k"]).reset_index()
    statement = describe(changes, table, compared, sizes.own, sizes.largest)
    return BasisSensitivity(
        table,
        changes,
        statement,
        sizes.own,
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


def varied_smooths(request: Request) -> list[SmoothSpec]:
    """The smooths of location in the first stages that were given, or else the spatial one."""
    assert request.spatial is not None
    stages = request.design.formula.stages
    return [own for stage in stages if (own := _of_location(stage))] or [request.spatial]


def _of_location(stage: Formula) -> SmoothSpec | None:
    return next(iter(sorted(stage.smooths, key=lambda spec: not spans_space(spec))), None)


def _resized(
    analysis: Analysis, varied: Sequence[SmoothSpec], k: int, smooths: Sequence[Smooth]
) -> Analysis:
    """The analysis at another k. mgcv builds its own basis, and the native engine is given it."""
    request, formula = analysis.request, analysis.request.design.formula
    if analysis.engine_name != "native":
        new = {old: replace(old, arguments={**old.arguments, "k": float(k)}) for old in varied}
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
