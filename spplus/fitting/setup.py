"""A model matrix with its penalties: what fits to different responses have in common."""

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
    X: TallMatrix
    smooths: tuple[tuple[slice, PenaltySet], ...]
    given_sp: FloatArray  # one a penalty, negative where it is to be estimated
    weights: FloatArray  # the prior ones in least squares, and otherwise PIRLS's first
    decompositions: list[Decomposition]  # shared with the other fits of a call
    is_direct: bool = False  # see `Rule`
    # What centring took from t2's columns. mgcv fits without it, which moves its start, and ML.
    shifts: FloatArray | None = None

    @cached_property
    def penalties(self) -> list[Penalty]:
        """On the model's own coefficients."""
        return [Penalty(columns, S) for columns, each in self.smooths for S in each.matrices]

    @cached_property
    def free(self) -> IntArray:
        return np.flatnonzero(self.given_sp < 0)

    @cached_property
    def fixed_sp(self) -> FloatArray:
        """As in mgcv, an sp of 0 stands for one too small to matter, so that REML stays finite."""
        sp = self.given_sp.copy()
        # mgcv sizes the first zero by the first penalty, whichever penalty it belongs to.
        for j, penalty in zip(np.flatnonzero(sp == 0), self.penalties, strict=False):
            size = self._squares(False)[penalty.columns].sum() / np.linalg.norm(penalty.matrix)
            sp[j] = size * _EPSILON / 10
        return sp

    @cached_property
    def root(self) -> FloatArray:
        """R'R = X'WX."""
        return self.X.root(self.weights)

    @cached_property
    def basis(self) -> WorkingBasis:
        return working_basis(
            self.root, self._resolved, self.fixed_sp, self.shifts, share=self.is_direct
        )

    @cached_property
    def basis_as_asked(self) -> WorkingBasis:
        """With each sp of 0 as no penalty at all, which may leave more columns aliased."""
        if not (self.given_sp == 0).any():
            return self.basis
        return working_basis(self.root, self._resolved, self.given_sp, None, share=False)

    @property
    def _resolved(self) -> list[tuple[slice, PenaltySet]]:
        return [(at, own if self.is_direct else own.without_faint) for at, own in self.smooths]

    @cached_property
    def working_gram(self) -> FloatArray:
        """X'WX in the working coefficients, whose unpenalised columns are orthonormal."""
        root = self.basis.root
        return root.T @ root if self.basis.penalties else np.eye(root.shape[1])

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.basis, self.decompositions)

    @cached_property
    def lengths(self) -> FloatArray:
        """Of the columns of W^½ X."""
        return np.linalg.norm(self.root, axis=0)

    def starting_sp(self, *, weighted: bool) -> FloatArray:
        return balanced_sp(self._squares(weighted), [(S.columns, S.matrix) for S in self.penalties])

    def _squares(self, weighted: bool) -> FloatArray:
        """The diagonal of X'WX, or of X'X."""
        is_own = weighted or np.all(self.weights == 1)
        root = self.root if is_own else self.X.root(np.ones_like(self.weights))
        root = root if self.shifts is None else root + np.outer(root[:, 0], self.shifts)
        return np.einsum("ij,ij->j", root, root)


def balanced_sp(squares: FloatArray, penalties: Sequence[tuple[slice, Matrix]]) -> FloatArray:
    """mgcv's start: each penalty as large as X'WX on its diagonal, then all times the largest
    power of ten that leaves the penalised columns a share of 0.4."""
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
