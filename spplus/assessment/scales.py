"""The effects from no adjustment to the finest, by regressions on bases with no penalty.

The regressions use the working model, so for a Gaussian response each equals the fit with fx=TRUE
at that k. Further spatial smooths, such as a map for each year, stay at their size with no penalty.
Other smooths keep their penalties.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from spplus.assessment.finer_pattern import into_span
from spplus.assessment.ladder import Ladder
from spplus.assessment.spectrum import PatternByScale, Projection, spectra
from spplus.assessment.working import WorkingModel
from spplus.fitting.posterior import StoredPosterior
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.indexed import IndexedMatrix
from spplus.matrices.tall import TallMatrix
from spplus.matrices.threads import map_blocks
from spplus.matrices.tiled import BasisMatrix, TiledMatrix
from spplus.request.nested import built, nested
from spplus.results.places import coordinates
from spplus.results.robust import clustered_variances
from spplus.results.trends import trend_smooths
from spplus.smooths import Smooth
from spplus.smooths.sites import distinct_rows
from spplus.tables.levels import as_factor, levels_of
from spplus.tables.neighbours import adjacency, neighbours_in

_MOST_DISTANCES, _MOST_AT_ONCE = 2e6, 5_000_000
_ABSORBED = 1e-7  # as a share of a column's length

# Gives the effective bandwidth of a basis that is orthonormal once it is weighted.
Bandwidth = Callable[[TallMatrix], float]


@dataclass(frozen=True, eq=False)
class UnpenalisedFit:
    """The effects in a regression on a spatial basis of one size, with no penalty on that basis.

    The dictionaries are keyed by target, and leave out any target that the basis absorbs.
    """

    k: int  # 1 is no adjustment
    distance: float
    estimate: dict[str, float]
    influence: dict[str, FloatArray]
    std_error: dict[str, float]
    errors: FloatArray  # residuals, scaled to the variance of all that the regression misses


@dataclass(frozen=True, eq=False)
class Scales:
    """The unpenalised regression at each size of a ladder, and the spectra of what each leaves."""

    ladder: Ladder
    fits: list[UnpenalisedFit]
    spectra: list[PatternByScale]
    unit: str  # the unit in which the fits' distances are measured

    def most_bias(self, name: str, rung: int, influence: FloatArray) -> float:
        """Return the largest bias in influence'z from pattern finer than `fits[rung]`'s basis."""
        return sum(spectrum.most_bias(name, rung, influence) for spectrum in self.spectra)


def fit_scales(
    model: WorkingModel, ladder: Ladder, bases: Iterable[Sequence[Smooth]] = ()
) -> Scales:
    """Fit the unpenalised regression with no spatial basis, and then at each size of the ladder.

    `bases` holds the smooths for the ladder's sizes, if they have been built already.
    """
    ks, fits, all_spectra = ladder.sizes(), [], spectra(model, ladder)
    regression, (bandwidth, unit) = _Regression(model), _bandwidths(model, ladder)
    growing = iter(bases or ladder.smooths([*map(ladder.at, ks)]))
    for k in (1, *ks):
        basis = [*map(_columns, next(growing))] if k > 1 else []
        fit, projection = regression.beyond(basis, k, bandwidth)
        fits.append(fit)
        for spectrum in all_spectra:
            spectrum.add(basis, projection)
    return Scales(ladder, fits, all_spectra, unit)


class _Regression:
    """The regression of the working response on treated terms X, other terms D and a basis.

    The rows of the terms' penalties are stacked below the rows of the data. Projections are found
    from the triangle of a QR, and kept as coefficients, so that no basis is ever copied.
    """

    def __init__(self, model: WorkingModel) -> None:
        self._model, request = model, model.request
        design, solution, targets = request.design, model.solution, model.targets.values()
        others = [name for name in design.parametric_names if name not in request.treated]
        blocks: list[BasisMatrix] = [design.column(name)[:, np.newaxis] for name in others]
        roots: list[FloatArray] = [np.empty((0, 1))] * len(others)
        # Each target's columns, the root of their penalty, and the weights that give its effect.
        by_target = {
            target.name: (
                np.column_stack([*map(design.column, target.stages)]),
                np.empty((0, len(target.stages))),
                target.of_columns(design),
            )
            for target in targets
            if target.smooth is None
        }
        z, sp = model.z, iter(solution.sp.values())
        assert request.spatial is not None
        specs, place = design.formula.smooths, request.spatial.variables.keys()
        map_specs = [
            spec
            for spec in request.spatial_specs
            if spec is request.spatial or (spec.variables.keys() <= place and not spec.by)
        ]
        smooths = nested(request, built(request, specs)) if len(specs) > len(map_specs) else ()
        trends = built(request, [block.spec for block in trend_smooths(solution).values()])
        for smooth, block in zip((*smooths, *trends), solution.smooths, strict=False):
            smooth_sp = [next(sp) for _ in smooth.penalties]
            if smooth.spec in map_specs:
                continue
            target = next((target for target in targets if target.smooth is smooth.spec), None)
            if smooth.has_many_levels:  # too large to refit here, so its fit is subtracted
                basis = solution.smooth_matrix(block, design.predictors.block(slice(None)))
                z = z - model.root * (basis @ solution.coefficients[block.columns])
                continue
            if smooth.spec in request.spatial_specs:
                smooth_sp = []
            zero = np.zeros([smooth.kept_columns.size] * 2)
            values, axes = linalg.eigh(sum(map(np.multiply, smooth_sp, smooth.penalties), zero))
            root = (axes * np.sqrt(np.maximum(values, 0))).T
            if target:
                low, high = smooth.matrix(target.ends(design).variables)[:, smooth.kept_columns]
                by_target[target.name] = _columns(smooth)[:], root, high - low
            else:
                blocks.append(_columns(smooth))
                roots.append(root)
        X, target_roots, weights = zip(*(by_target[name] for name in model.targets), strict=True)
        raw = np.column_stack(X)
        raw_z = np.divide(z, model.root, out=np.zeros_like(z), where=model.root > 0)
        self._D, self._contrasts = blocks, linalg.block_diag(*weights)
        self._Xz = np.column_stack([raw - np.average(raw, axis=0, weights=model.root**2), raw_z])
        self._penalties = linalg.block_diag(np.empty((0, 0)), *roots, *target_roots)

    def beyond(
        self, basis: Sequence[BasisMatrix], k: int, bandwidth: Bandwidth
    ) -> tuple[UnpenalisedFit, Projection]:
        """Return the regression that adjusts for this basis, and the projection onto the basis.

        The projection is onto the basis and a constant alone, so that the spectra can reuse it.
        """
        model, n, names = self._model, len(self._Xz), list(self._model.targets)
        columns = TallMatrix((np.ones((n, 1)), *basis, *self._D, self._Xz))
        R = columns.exact_root(W := model.root**2)
        n_X, n_Xz = self._contrasts.shape[1], self._Xz.shape[1]
        n_D = self._penalties.shape[1] - n_X
        n_B = R.shape[1] - n_D - n_Xz
        below = np.pad(self._penalties, ((0, 0), (n_B, n_Xz - n_X)))
        R = np.vstack([R, below])
        lengths = np.linalg.norm(R, axis=0)
        to_unit_length: FloatArray = np.diag(1 / np.where(lengths > 0, lengths, 1))
        B, D = to_unit_length[:, :n_B], to_unit_length[:, n_B:-n_Xz]

        def without(Q: FloatArray, mixtures: FloatArray) -> FloatArray:
            """Return these mixtures of the columns, less their projection onto Q."""
            return mixtures - Q @ ((R @ Q).T @ (R @ mixtures))

        Q: FloatArray = B @ into_span(R @ B)
        onto_basis = Projection(columns.mixed(Q), leverage := W * columns.squared_lengths(Q))
        distance = bandwidth(onto_basis.Q) if basis else math.nan
        if n_D:
            D = without(Q, D)
            Q = np.hstack([Q, D := D @ into_span(R @ D)])
            leverage = leverage + W * columns.squared_lengths(D)
        Xz = without(Q, np.eye(R.shape[1])[:, -n_Xz:])
        left = np.vstack([model.root[:, np.newaxis] * columns.times(Xz), below @ Xz])
        X, z = left[:, :-1], left[:, -1]
        lengths = lengths[-n_Xz:][:n_X]
        inverse = linalg.pinv(X / lengths, atol=_ABSORBED) / lengths[:, np.newaxis]
        influences, scaled = self._contrasts @ inverse, self._contrasts / lengths**2
        reached = np.sum(influences @ X * scaled, axis=1) / np.sum(self._contrasts * scaled, axis=1)
        free = np.maximum(1 - leverage, 0) * (W > 0)
        e, residual_free = (z - X @ (inverse @ z))[:n], free - np.einsum("ij,ji->i", X, inverse)[:n]
        errors = np.divide(
            e, np.sqrt(abs(residual_free)), out=np.zeros(n), where=residual_free > _ABSORBED
        )
        rows = {name: influences[j] for j, name in enumerate(names) if abs(reached[j] - 1) < 1e-4}
        a = np.column_stack([np.empty((len(z), 0)), *rows.values()])
        if model.clusters is None:
            variances = errors**2 @ a[:n] ** 2
        else:
            # With U = [Q, Q_X], the regression's hat matrix is UU'.
            Q_X = X[:n] / lengths @ into_span(X / lengths)
            beside = np.column_stack([Q_X, e, a[:n]])
            rows_of = partial(columns.mixed(Q).condensed, weights=W, beside=beside)
            identity = model.scale * np.eye(Q.shape[1] + Q_X.shape[1])
            posterior = StoredPosterior(model.scale, {"bayes": identity})
            variances = clustered_variances(rows_of, len(rows), posterior, model.clusters)
        variances += model.prior_scale * np.sum(a[n:] ** 2, axis=0)
        fit = UnpenalisedFit(
            k,
            distance,
            {name: float(a @ z) for name, a in rows.items()},
            {name: a[:n] for name, a in rows.items()},
            dict(zip(rows, np.sqrt(variances).tolist(), strict=True)),
            errors,
        )
        return fit, onto_basis


def _bandwidths(model: WorkingModel, ladder: Ladder) -> tuple[Bandwidth, str]:
    """Return a function that gives a basis's effective bandwidth, and the unit of that distance.

    The bandwidth is Keller and Szpiro's (2020): the median distance from a site to the nearest site
    at which the first site's column of the projection is negative. On a large map, the median is
    over a sample of sites, taken in batches. Where the smooth has no distances, the function gives
    NaN and the unit is empty.
    """
    predictors, spec = model.request.design.predictors, ladder.spec
    used = np.flatnonzero(model.root)
    variable, xt = predictors.variables[next(iter(spec.variables))], spec.arguments.get("xt")
    distances: Callable[[range], FloatArray]
    # A further variable, such as time, is not in the map's unit, so there would be no distances.
    most_variables = max(len(model.places.names), 0 if ladder.is_spatial else 2)
    is_map = len(spec.variables) <= most_variables
    if (
        is_map
        and not ladder.holds_margins
        and (points := coordinates(spec, predictors)) is not None
    ):
        sites = used[distinct_rows(points[used])[0]]
        chosen = _sample(len(sites))
        distances = lru_cache(1)(lambda run: cdist(points[sites[chosen[run]]], points[sites]))
        is_on_sphere = any(traits.is_on_sphere for traits in spec.traits.values())
        unit = "degrees" if is_on_sphere else "map units"
    elif isinstance(xt, dict) and (neighbours := neighbours_in(xt)) and len(spec.variables) == 1:
        areas, place = as_factor(variable), {name: i for i, name in enumerate(neighbours)}
        codes, first = np.unique(areas.codes[used], return_index=True)
        sites, chosen, levels = used[first], _sample(len(first)), levels_of(areas)
        nodes = np.array([place[levels[code]] for code in codes])
        links = dijkstra(adjacency(neighbours), indices=nodes[chosen], unweighted=True)
        distances, unit = links[:, nodes].__getitem__, "links"
    else:
        return lambda _: math.nan, ""

    def bandwidth(Q: TallMatrix) -> float:
        size = Q.rows(sites[:1]).shape[1]
        if size >= len(sites):  # no site borrows from another
            return math.nan
        if len(sites) * size <= _MOST_AT_ONCE:
            at_sites = Q.rows(sites)
            return median(lambda run: at_sites[chosen[run]] @ at_sites.T, len(sites))
        return median(lambda run: Q.times(Q.rows(sites[chosen[run]]).T)[sites].T, Q.n_rows)

    def median(projection: Callable[[range], FloatArray], width: int) -> float:
        rounding = _ABSORBED**2 / np.mean(model.root[sites] ** 2)

        def nearest(run: slice) -> FloatArray:
            is_negative = projection(batch := range(len(chosen))[run]) < -rounding
            return np.min(distances(batch), axis=1, where=is_negative, initial=np.inf)

        runs = map_blocks(nearest, len(chosen), max(1, _MOST_AT_ONCE // width))
        middle = float(np.median(np.concatenate(runs)))
        return middle if math.isfinite(middle) else math.nan

    return bandwidth, unit


def _sample(sites: int) -> IntArray:
    """Return the positions of a seeded random sample of the sites, or of all if they are few."""
    count = max(int(_MOST_DISTANCES / sites), 100)
    return np.random.default_rng(0).permutation(sites)[:count]


def _columns(smooth: Smooth) -> BasisMatrix:
    """Return the columns of a smooth's basis that the model keeps."""
    table, kept = smooth.columns, smooth.kept_columns
    if isinstance(table, TiledMatrix):
        return TiledMatrix(tuple(replace(t, loadings=t.loadings[:, kept]) for t in table.tiles))
    if isinstance(table, np.ndarray | IndexedMatrix) and kept.size == table.shape[1]:
        return table
    if isinstance(table, IndexedMatrix):
        return table.with_columns(lambda X: X[:, kept])
    return np.asarray(table[:])[:, kept]
