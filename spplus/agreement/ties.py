"""Equal eigenvalues and symmetries, which leave a basis or a test undetermined."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from spplus.agreement.answers import BLOCK_ROWS
from spplus.arrays import FloatArray
from spplus.errors import SpplusError, TiedEigenvaluesWarning
from spplus.formula.specification import SmoothSpec
from spplus.listening import gathered
from spplus.models.request import Request
from spplus.parallel import map_blocks
from spplus.results.solution import SmoothBlock, Solution
from spplus.smooths.build import default_k, smooths_by_k

_TIED = 1e-6
_VANISHED = 1e-9
_WARP = 0.03


def nearest_clear_k(request: Request, spec: SmoothSpec) -> int | None:
    """If k cuts through equal eigenvalues, the nearest k that does not."""
    warning = _first_tie(request, spec, [_own_k(request, spec)])
    advice = re.search(r"k is (\d+)\.$", warning or "")
    return int(advice[1]) if advice else None


def has_ties(request: Request, spec: SmoothSpec) -> bool:
    """Whether some of the eigenvalues that a basis keeps are equal."""
    sizes = range(len(spec.variables) + 3, _own_k(request, spec) + 1)
    return _first_tie(request, spec, sizes) is not None


def has_tie_in_test(request: Request, solution: Solution, block: SmoothBlock, rank: float) -> bool:
    """Whether one of the last two components in a smooth's test has a twin of equal variance."""
    predictors, weights = request.design.predictors, solution.working_weights

    def gram(rows: slice) -> FloatArray:
        basis = solution.smooth_matrix(block, predictors.take(rows))
        return basis.T @ (weights[rows, np.newaxis] * basis)

    covariance = solution.covariance("bayes")[block.columns, block.columns]
    product = sum(map_blocks(gram, len(weights), BLOCK_ROWS)) @ covariance
    last = math.ceil(rank)
    variances = np.sort(np.linalg.eigvals(product).real)[::-1][max(0, last - 3) : last + 1]
    return bool(np.any(-np.diff(variances) < _TIED * variances[:-1]))


def has_vanished(solution: Solution, block: SmoothBlock) -> bool:
    """Whether a direction of a smooth has all but no variance left, next to its others."""
    variances = np.linalg.eigvalsh(solution.covariance("frequentist")[block.columns, block.columns])
    return bool(variances[0] < _VANISHED * variances[-1])


def with_k(request: Request, sizes: Mapping[SmoothSpec, int]) -> Request:
    """The same request with other basis sizes."""
    formula = request.design.formula
    specs = {
        spec: dataclasses.replace(spec, arguments={**spec.arguments, "k": float(k)})
        for spec, k in sizes.items()
    }
    formula = dataclasses.replace(formula, smooths=tuple(specs.get(s, s) for s in formula.smooths))
    design = dataclasses.replace(request.design, formula=formula)
    spatial = None if request.spatial is None else specs.get(request.spatial, request.spatial)
    return dataclasses.replace(request, design=design, spatial=spatial)


def with_warped_sites(request: Request, specs: Iterable[SmoothSpec]) -> Request:
    """The same request with each coordinate stretched a little, unevenly, to break symmetries."""
    design = request.design
    table = design.predictors.table.copy()
    numeric = table.select_dtypes(float)
    names = dict.fromkeys(name for spec in specs for name in spec.variables if name in numeric)
    for position, name in enumerate(names, start=1):
        distance = table[name] - table[name].min()
        table[name] += position * _WARP * distance**2 / distance.max()
    predictors = dataclasses.replace(
        design.evaluate(table),
        index=design.predictors.index,
        kept=design.predictors.kept,
        table=table,
    )
    design = dataclasses.replace(design, predictors=predictors, all_rows=None)
    return dataclasses.replace(request, design=design)


def has_mirrored_sites(request: Request, spec: SmoothSpec) -> bool:
    """Whether a reflection about their centre maps a smooth's sites onto themselves.

    Odd basis functions then sum to zero, and rounding picks a sign in the constraints.
    """
    columns = [request.design.predictors.variables[name] for name in spec.variables]
    if any(isinstance(column, pd.Categorical) for column in columns):
        return False
    sites = np.unique(np.column_stack(columns), axis=0)
    centred = np.round((sites - sites.mean(axis=0)) / np.ptp(sites, axis=0), 7)
    d = centred.shape[1]
    return any(
        np.array_equal(np.unique(centred, axis=0), np.unique(centred * signs, axis=0))
        for signs in (*(1 - 2 * np.eye(d)), -np.ones(d))
    )


def _own_k(request: Request, spec: SmoothSpec) -> int:
    k = spec.arguments.get("k")
    is_given = isinstance(k, float | int) and k > 0
    return int(k or 0) if is_given else default_k(spec, request.design.predictors)


def _first_tie(request: Request, spec: SmoothSpec, sizes: Sequence[int]) -> str | None:
    """What the basis warns of, at the first of these sizes that meets equal eigenvalues."""
    if spec.function != "s" or not sizes:
        return None
    # A basis may have no such size.
    with gathered() as heard, suppress(SpplusError):
        predictors = request.design.predictors
        for _ in smooths_by_k(spec, predictors, sizes, knots=request.knots, select=False):
            if ties := [each for each in heard if isinstance(each, TiedEigenvaluesWarning)]:
                return str(ties[0])
    return None
