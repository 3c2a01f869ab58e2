"""A model matrix with its penalties, which fits to different responses can share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spplus.fitting.penalties import Penalty, PenaltySet
from spplus.fitting.spectral import Decomposition, Spectrum
from spplus.fitting.working import WorkingBasis, working_basis
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import Matrix
from spplus.matrices.tall import TallMatrix

_EPSILON = float(np.finfo(float).eps)
_STARTING_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Setup:
    """A dense model matrix with its penalties and weights, and the factorisations made of them."""

    X: TallMatrix
    smooths: tuple[tuple[slice, PenaltySet], ...]
    given_sp: FloatArray  # one value for each penalty, negative where it is to be estimated
    weights: (
        FloatArray  # the prior weights in least squares, and otherwise PIRLS's starting weights
    )
    decompositions: list[Decomposition]  # shared with the other fits of a call
    is_direct: bool = False  # see `Rule.is_direct`
    # The constant that centring took from each column of a t2() smooth. mgcv fits the uncentred
    # columns, which changes its starting sp and its ML criterion.
    shifts: FloatArray | None = None

    @cached_property
    def penalties(self) -> list[Penalty]:
        """All the penalties, in order, as they act on the model's coefficients β."""
        return [Penalty(columns, S) for columns, smooth in self.smooths for S in smooth.matrices]

    @cached_property
    def free(self) -> IntArray:
        """The positions of the penalties whose sp is to be estimated."""
        return np.flatnonzero(self.given_sp < 0)

    @cached_property
    def fixed_sp(self) -> FloatArray:
        """The given sp, with each 0 replaced by a value too small to matter.

        mgcv does the same, so that REML stays finite. An sp that is to be estimated stays negative.
        """
        sp = self.given_sp.copy()
        # mgcv sizes the first zero by the first penalty, whichever penalty it belongs to.
        for j, penalty in zip(np.flatnonzero(sp == 0), self.penalties, strict=False):
            size = self._squares(False)[penalty.columns].sum() / np.linalg.norm(penalty.matrix)
            sp[j] = size * _EPSILON / 10
        return sp

    @cached_property
    def root(self) -> FloatArray:
        """A matrix R for which R'R = X'WX."""
        return self.X.root(self.weights)

    @cached_property
    def basis(self) -> WorkingBasis:
        """The working coefficients in which the model is fitted."""
        return working_basis(
            self.root, self._resolved, self.fixed_sp, self.shifts, share=self.is_direct
        )

    @cached_property
    def basis_as_asked(self) -> WorkingBasis:
        """The working basis in which an sp of 0 means no penalty at all.

        It may have more aliased columns than `basis`, where such a penalty is merely tiny.
        """
        if not (self.given_sp == 0).any():
            return self.basis
        return working_basis(self.root, self._resolved, self.given_sp, None, share=False)

    @property
    def _resolved(self) -> list[tuple[slice, PenaltySet]]:
        """Each smooth's columns and penalties, less faint parts unless the fit `is_direct`."""
        return [
            (columns, penalty_set if self.is_direct else penalty_set.without_faint)
            for columns, penalty_set in self.smooths
        ]

    @cached_property
    def working_gram(self) -> FloatArray:
        """X'WX in the working coefficients, whose unpenalised columns are orthonormal."""
        root = self.basis.root
        return root.T @ root if self.basis.penalties else np.eye(root.shape[1])

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigendecomposition that makes least squares with a single penalty cheap."""
        return Spectrum(self.basis, self.decompositions)

    @cached_property
    def lengths(self) -> FloatArray:
        """The length of each column of W^½ X."""
        return np.linalg.norm(self.root, axis=0)

    def starting_sp(self, *, weighted: bool) -> FloatArray:
        return balanced_sp(self._squares(weighted), [(S.columns, S.matrix) for S in self.penalties])

    def _squares(self, weighted: bool) -> FloatArray:
        """Return the diagonal of X'WX if `weighted`, and otherwise that of X'X."""
        has_right_weights = weighted or np.all(self.weights == 1)
        root = self.root if has_right_weights else self.X.root(np.ones_like(self.weights))
        root = root if self.shifts is None else root + np.outer(root[:, 0], self.shifts)
        return np.einsum("ij,ij->j", root, root)


def balanced_sp(squares: FloatArray, penalties: Sequence[tuple[slice, Matrix]]) -> FloatArray:
    """Return mgcv's starting sp for each penalty, given the diagonal of X'WX as `squares`.

    Each penalty is first scaled to be as large as X'WX on the diagonal. All are then multiplied by
    the largest power of ten at which the penalised columns keep, on average, at least 0.4 of a
    degree of freedom each, as judged from the diagonals.
    """
    sp, total = np.zeros(len(penalties)), np.zeros_like(squares)
    reached = np.zeros(squares.size, dtype=bool)
    for j, (columns, S) in enumerate(penalties):
        diagonal = S.diagonal()
        size = np.abs(S).mean(axis=0) if isinstance(S, np.ndarray) else diagonal
        acts = np.minimum(size, diagonal) > _EPSILON**0.8 * diagonal.max()
        sp[j] = squares[columns][acts].mean() / diagonal[acts].mean()
        total[columns] += sp[j] * diagonal
        reached[columns] |= acts
    reached &= squares > 0
    ratios = total[reached] / squares[reached]
    powers = 10.0 ** np.arange(-30, 31)
    shares = np.mean(1 / (1 + np.outer(powers, ratios)), axis=1)
    return sp * powers[shares >= _STARTING_SHARE].max()
