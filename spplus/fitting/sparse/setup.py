"""A model matrix with sparse terms, and its working form [D, Z], with D dense and Z sparse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from spplus.fitting.aliasing import Aliasing
from spplus.fitting.penalties import PenaltySet
from spplus.fitting.setup import Setup, balanced_sp
from spplus.fitting.sparse.bordered import SplitMatrix
from spplus.fitting.sparse.elimination import Elimination, factorise, sparing_order
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.nearly_sparse import NearlySparse
from spplus.matrices.tall import TallMatrix
from spplus.smooths.sparse_terms import SparseForm


class SparsePart:
    """The columns Z and penalty S of a model's sparse terms, ordered so that factors stay sparse.

    The regressions of one call share it.
    """

    def __init__(self, terms: Sequence[SparseForm]) -> None:
        Z = sparse.hstack([term.columns for term in terms], format="csr")
        S = sparse.block_diag([term.penalty for term in terms], format="csr")
        links = abs(Z).T @ abs(Z) + abs(S)
        pattern = sparse.csr_array(links != 0, dtype=float)
        self.order, starts = sparing_order(pattern)
        self.elimination = Elimination(pattern[self.order][:, self.order], starts)
        self.Z, self.S = Z[:, self.order], S[self.order][:, self.order]
        self.term_of = np.repeat(np.arange(len(terms)), [term.size for term in terms])[self.order]
        self.log_det = float(np.log(factorise(self.S).U.diagonal()).sum())

    def penalty(self, term: int) -> sparse.csr_array:
        """Return one term's penalty, on the coefficients of all the sparse terms."""
        return sparse.diags_array((self.term_of == term).astype(float)) @ self.S


@dataclass(frozen=True, eq=False)
class SparseTerm:
    sparse_form: SparseForm
    penalty: NearlySparse  # on the smooth's coefficients in the model, and not the working ones


@dataclass(frozen=True, eq=False)
class SparseBasis:
    """The working coefficients b of a sparse model, with β = T b: the sparse `WorkingBasis`."""

    transform: NearlySparse
    X: SplitMatrix  # the model matrix times T
    penalties: dict[int, sparse.csr_array]
    n_unpenalised: int
    n_aliased: int
    aliasing: Aliasing | None
    unpenalised: FloatArray  # a matrix K for which K'b is the unpenalised part of β


@dataclass(frozen=True, eq=False)
class SparseSetup:
    """A model matrix with sparse terms, with its penalties and weights: the sparse `Setup`.

    A centred sparse term needs a constant among the unpenalised columns.
    """

    X: NearlySparse
    smooths: tuple[tuple[slice, PenaltySet | SparseTerm], ...]
    given_sp: FloatArray  # negative where it is to be estimated, and never 0
    weights: FloatArray
    part: SparsePart
    is_direct: bool

    @cached_property
    def free(self) -> IntArray:
        """The positions of the penalties whose sp is to be estimated."""
        return np.flatnonzero(self.given_sp < 0)

    @property
    def fixed_sp(self) -> FloatArray:
        return self.given_sp

    @cached_property
    def lengths(self) -> FloatArray:
        """The length of each column of W^½ X."""
        return np.sqrt(np.maximum(self.X.column_squares(self.weights), 0))

    @cached_property
    def penalties(self) -> list[tuple[slice, Any]]:
        """The columns and the matrix of each penalty, on the model's coefficients β."""
        return [
            (columns, S)
            for columns, smooth in self.smooths
            for S in ((smooth.penalty,) if isinstance(smooth, SparseTerm) else smooth.matrices)
        ]

    @cached_property
    def is_sparse(self) -> np.ndarray:
        """For each penalty, True if it belongs to a sparse term."""
        return np.array([isinstance(S, NearlySparse) for _, S in self.penalties])

    def starting_sp(self, *, weighted: bool) -> FloatArray:
        squares = self.X.column_squares(self.weights if weighted else np.ones_like(self.weights))
        return balanced_sp(squares, self.penalties)

    @cached_property
    def dense(self) -> Setup:
        """The `Setup` of the dense terms, together with each sparse term's unpenalised part."""
        smooths = tuple(
            (span, smooth)
            for span, (_, smooth) in zip(self._spans, self.smooths, strict=True)
            if isinstance(smooth, PenaltySet)
        )
        X = TallMatrix((self.X @ self.from_dense,))
        return Setup(X, smooths, self.given_sp[~self.is_sparse], self.weights, [], self.is_direct)

    @cached_property
    def from_dense(self) -> FloatArray:
        """The matrix that maps the coefficients of `dense` to those of the whole model."""
        n_parametric = self.smooths[0][0].start
        matrix = np.eye(self.X.shape[1], self._spans[-1].stop)
        matrix[n_parametric:] = 0
        for span, (columns, smooth) in zip(self._spans, self.smooths, strict=True):
            is_dense = isinstance(smooth, PenaltySet)
            size = span.stop - span.start
            matrix[columns, span] = np.eye(size) if is_dense else smooth.sparse_form.unpenalised  # type: ignore[union-attr]
        return matrix

    @cached_property
    def basis(self) -> SparseBasis:
        """The working coefficients, in which the sparse terms' columns are truly sparse.

        Whatever centring or RSR adds to those columns is moved to the unpenalised columns.
        """
        dense, J, Z = self.dense.basis, self.from_dense, self.part.Z
        T_dense, (p, d), q = J @ dense.transform, (len(J), dense.transform.shape[1]), Z.shape[1]
        identity = NearlySparse.of(sparse.eye_array(p, format="csr"))
        T_sparse = NearlySparse.side_by_side(
            [
                identity[:, columns] @ smooth.sparse_form.penalised
                for columns, smooth in self.smooths
                if isinstance(smooth, SparseTerm)
            ]
        )[:, self.part.order]
        D, free = self.dense.X.times(dense.transform), slice(dense.n_unpenalised)
        projector = D[:, free].T * self.weights  # since those columns are orthonormal
        moved = projector @ self.X @ T_sparse - projector @ Z
        T_sparse += NearlySparse.product(-T_dense[:, free], moved.T)
        T = NearlySparse.side_by_side([NearlySparse.product(T_dense, np.eye(d)), T_sparse])

        penalties = {}
        for position, j in enumerate(np.flatnonzero(~self.is_sparse).tolist()):
            S = np.zeros((d, d))
            dense.penalties[position].add_to(S)
            penalties[j] = sparse.block_diag([sparse.coo_array(S), sparse.coo_array((q, q))], "csr")
        for position, j in enumerate(np.flatnonzero(self.is_sparse).tolist()):
            penalties[j] = sparse.block_diag(
                [sparse.coo_array((d, d)), self.part.penalty(position)], "csr"
            )
        aliasing = dense.aliasing and Aliasing(
            J @ dense.aliasing.combinations, J @ dense.aliasing.constraints, self.is_direct
        )
        return SparseBasis(
            T,
            SplitMatrix(D, Z, self.part.elimination),
            penalties,
            dense.n_unpenalised,
            dense.n_aliased,
            aliasing,
            unpenalised=np.vstack([np.eye(d)[:, free], -moved.T]),
        )

    @property
    def basis_as_asked(self) -> SparseBasis:
        """The same as `basis`, since a sparse model has no sp of 0."""
        return self.basis

    @cached_property
    def _spans(self) -> list[slice]:
        """Each smooth's columns in `dense`."""
        sizes = (
            smooth.sparse_form.unpenalised.shape[1]
            if isinstance(smooth, SparseTerm)
            else columns.stop - columns.start
            for columns, smooth in self.smooths
        )
        return [
            slice(*ends) for ends in pairwise(accumulate(sizes, initial=self.smooths[0][0].start))
        ]
