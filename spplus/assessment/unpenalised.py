"""The regression of the working response on the treated terms and a basis with no penalty.

For a Gaussian response it equals the fit with fx=TRUE at that k. Further spatial smooths, such as a
map for each year, stay at their size with no penalty. Other smooths keep their penalties.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, islice

import numpy as np
from scipy import linalg, sparse

from spplus.assessment.bandwidth import Bandwidth
from spplus.assessment.finer_pattern import into_span
from spplus.assessment.period_maps import PeriodBasis
from spplus.assessment.spectrum import Projection
from spplus.assessment.working import WorkingModel
from spplus.matrices.arrays import FloatArray
from spplus.matrices.indexed import IndexedMatrix
from spplus.matrices.qr import qr_triangle
from spplus.matrices.tall import TallMatrix
from spplus.matrices.tiled import BasisMatrix, TiledMatrix
from spplus.native.solution import NativeSolution
from spplus.request.nested import built, nested
from spplus.results.robust import clustered_variances, orthonormal_left_out
from spplus.results.trends import trend_smooths
from spplus.smooths import Smooth

_ABSORBED = 1e-7  # as a share of a column's length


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


class Regression:
    """The regression of the working response on treated terms X, other terms D and a basis.

    The rows of the terms' penalties are stacked below the rows of the data. Projections are found
    from the triangle of a QR, and kept as coefficients, so that no basis is ever copied.
    """

    def __init__(self, model: WorkingModel) -> None:
        self._model, request = model, model.request
        design, solution, targets = request.design, model.solution, model.targets.values()
        others = [name for name in design.parametric_names if name not in request.treated]
        blocks: list[BasisMatrix] = (
            [np.column_stack([*map(design.column, others)])] if others else []
        )
        roots: list[FloatArray] = [np.empty((0, len(others)))]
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
        z, sp = model.z, islice(solution.sp.values(), len(request.paraPen), None)
        assert request.spatial is not None
        place = request.spatial.variables.keys()
        map_specs = [
            spec
            for spec in request.spatial_specs
            if spec is request.spatial or (spec.variables.keys() <= place and not spec.by)
        ]
        smooths = _smooths_of(model) if len(design.formula.smooths) > len(map_specs) else ()
        for smooth, block in zip(smooths, solution.smooths, strict=False):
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
                by_target[target.name] = kept_columns(smooth)[:], root, high - low
            else:
                blocks.append(kept_columns(smooth))
                roots.append(root)
        X, target_roots, weights = zip(*(by_target[name] for name in model.targets), strict=True)
        raw = np.column_stack(X)
        self._D, self._contrasts = blocks, linalg.block_diag(*weights)
        self._Xz = np.column_stack(
            [raw - np.average(raw, axis=0, weights=model.root**2), model.raw(z)]
        )
        self._penalties = linalg.block_diag(np.empty((0, 0)), *roots, *target_roots)
        starts = dict(zip(model.targets, np.cumsum([0, *map(len, weights)]), strict=False))
        self._with_errors = np.array([starts[name] for name in model.errors.names])
        self.n_columns = self._penalties.shape[1]

    def beyond(
        self, basis: Sequence[BasisMatrix], k: int, bandwidth: Bandwidth
    ) -> tuple[UnpenalisedFit, Projection]:
        """Return the regression that adjusts for this basis, and the projection onto the basis.

        The projection is onto the basis and a constant alone, so that the spectra can reuse it.
        """
        model, n = self._model, len(self._Xz)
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
        n_basis = Q.shape[1]
        if n_D:
            D = without(Q, D)
            Q = np.hstack([Q, D @ into_span(R @ D)])
        spanned = columns.mixed(Q).multiplied_out()
        of_basis, of_others = map(spanned.mixed, np.hsplit(np.eye(Q.shape[1]), [n_basis]))
        onto_basis = Projection(of_basis, W * of_basis.squared_lengths())
        leverage = onto_basis.leverage + (W * of_others.squared_lengths() if n_D else 0)
        distance = bandwidth(of_basis) if basis else math.nan
        Xz = without(Q, np.eye(R.shape[1])[:, -n_Xz:])
        left = np.vstack([model.root[:, np.newaxis] * columns.times(Xz), below @ Xz])

        def clustered(Q_X: FloatArray, e: FloatArray, a: FloatArray) -> FloatArray:
            # With U = [Q, Q_X], the regression's hat matrix is UU'.
            assert model.clusters is not None
            beside = np.column_stack([Q_X, e, a])
            rows_of = partial(spanned.condensed, weights=W, beside=beside)
            left_out = partial(orthonormal_left_out, scale=model.scale)
            return clustered_variances(rows_of, a.shape[1], left_out, model.clusters)

        return self._fit(k, distance, left, lengths[-n_Xz:-1], leverage, clustered), onto_basis

    def by_period(self, fixed: Sequence[BasisMatrix], maps: PeriodBasis, k: int) -> UnpenalisedFit:
        """Return the regression that adjusts for one `fixed` map, and for a map in each period."""
        model, (n, n_Xz) = self._model, self._Xz.shape
        columns = TallMatrix((np.ones((n, 1)), *fixed, *self._D, self._Xz)).rows(slice(None))
        columns *= model.root[:, np.newaxis]
        below = np.pad(self._penalties, ((0, 0), (columns.shape[1] - self.n_columns - 1, 1)))
        lengths = np.linalg.norm(np.vstack([columns, below]), axis=0)
        swept = np.vstack([columns - maps.projection(columns), below])
        D = swept[:, :-n_Xz] / np.where(lengths > 0, lengths, 1)[:-n_Xz]
        Q = D @ into_span(qr_triangle(D.copy()))
        left = swept[:, -n_Xz:] - Q @ (Q.T @ swept[:, -n_Xz:])

        def clustered(Q_X: FloatArray, e: FloatArray, a: FloatArray) -> FloatArray:
            # Leaving out each block would be too slow with so many columns. So the plain sum of
            # squares is divided by the share of the variance that it has under the model.
            variances = []
            for column in a.T:
                parts = sparse.csr_array((column, (model.clusters, np.arange(n))))
                held = maps.squares_held(parts) + np.sum((parts @ np.hstack([Q[:n], Q_X])) ** 2)
                variances.append(np.sum((parts @ e) ** 2) / (1 - held / (column @ column)))
            return np.array(variances)

        leverage = maps.leverage + np.sum(Q[:n] ** 2, axis=1)
        return self._fit(k, math.nan, left, lengths[-n_Xz:-1], leverage, clustered)

    def _fit(
        self,
        k: int,
        distance: float,
        left: FloatArray,
        lengths: FloatArray,
        leverage: FloatArray,
        clustered: Callable[[FloatArray, FloatArray, FloatArray], FloatArray],
    ) -> UnpenalisedFit:
        """Return the regression of z on X, from what the other columns leave of [X, z].

        `lengths` are those of X's whole columns, and `leverage` is that of the other columns.
        """
        model, n, X, z = self._model, len(leverage), left[:, :-1], left[:, -1]
        inverse = linalg.pinv(X / lengths, atol=_ABSORBED) / lengths[:, np.newaxis]
        scaled = self._contrasts / lengths**2
        reached = np.sum(self._contrasts @ inverse @ X * scaled, axis=1)
        is_kept = abs(reached / np.sum(self._contrasts * scaled, axis=1) - 1) < 1e-4
        leverage = leverage + np.einsum("ij,ji->i", X, inverse)[:n]
        e, free = (z - X @ (inverse @ z))[:n], (1 - leverage) * (model.root > 0)
        errors = np.divide(e, np.sqrt(abs(free)), out=np.zeros(n), where=free > _ABSORBED)
        further: FloatArray = np.empty((0, len(inverse)))
        if len(J := self._with_errors):
            correction = model.errors.correction(J, inverse @ inverse[J].T, model.root**2, leverage)
            if correction and is_kept.all():
                inverse = correction.applied(inverse)
                further = correction.further_shifts(inverse @ z)
            else:
                is_kept[:] = False
        contrasts, names = self._contrasts[is_kept], list(compress(model.targets, is_kept))
        a = (contrasts @ inverse).T
        if model.clusters is None or not names:
            variances = errors**2 @ a[:n] ** 2
        else:
            variances = clustered(X[:n] / lengths @ into_span(X / lengths), e, a[:n])
        variances += model.prior_scale * np.sum(a[n:] ** 2, axis=0)
        variances += np.sum((further @ contrasts.T) ** 2, axis=0)
        by_name = ((z @ a).tolist(), a[:n].T, np.sqrt(variances).tolist())
        estimate, influence, std_error = (dict(zip(names, v, strict=True)) for v in by_name)
        return UnpenalisedFit(k, distance, estimate, influence, std_error, errors)


def _smooths_of(model: WorkingModel) -> Sequence[Smooth]:
    """Return a model's smooths with those of its trends, built anew unless its fit holds them."""
    request, solution = model.request, model.solution
    if isinstance(solution, NativeSolution):
        return solution.columns.smooths
    trends = built(request, [block.spec for block in trend_smooths(solution).values()])
    return *nested(request, built(request, request.design.formula.smooths)), *trends


def kept_columns(smooth: Smooth) -> BasisMatrix:
    """Return the columns of a smooth's basis that the model keeps."""
    table, kept = smooth.columns, smooth.kept_columns
    if isinstance(table, TiledMatrix):
        return TiledMatrix(tuple(replace(t, loadings=t.loadings[:, kept]) for t in table.tiles))
    if isinstance(table, np.ndarray | IndexedMatrix) and kept.size == table.shape[1]:
        return table
    if isinstance(table, IndexedMatrix):
        return table.with_columns(lambda X: X[:, kept])
    return np.asarray(table[:])[:, kept]
