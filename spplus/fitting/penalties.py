"""Penalties, and coordinates in which their null spaces are exactly zero.

A smoothing parameter may run to 1e12 and beyond. Rounding error in a penalty's null space would
then act as a penalty itself, so the fit works in coordinates where that error is zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from spplus.matrices.arrays import FloatArray, IntArray

_CLEAR_PIVOT = 1e-10  # as a share of the largest pivot
_FAINT = float(np.finfo(float).eps) ** 0.66  # as a share of the largest eigenvalue
# A penalty reaches a vector if the sine of the vector's angle to its null space exceeds _REACHED.
# A vector is new to a basis if the squared sine of its angle to the basis's span exceeds _NEW.
_REACHED, _NEW = 1e-5, 1e-8
_WORTH_DIAGONALS = 100  # coefficients
_CLEAR_DIAGONAL = 1e-8  # the largest error, as a share of a diagonal's least entry


@dataclass(frozen=True, eq=False)
class PenaltyCoordinates:
    """A smooth's coefficients, split into a penalised part and its orthogonal complement."""

    penalised: FloatArray  # (k, r)
    unpenalised: FloatArray  # (k, k − r), orthonormal
    penalties: tuple[FloatArray, ...]  # each (r, r), or (r,) for a diagonal


@dataclass(frozen=True, eq=False)
class PenaltySet:
    """The penalties of one smooth."""

    matrices: tuple[FloatArray, ...]
    ranks: tuple[int, ...]

    def only(self, wanted: list[bool]) -> "PenaltySet":
        """Return the set of those penalties for which `wanted` is true."""
        if all(wanted):
            return self
        kept = np.flatnonzero(wanted)
        return PenaltySet(tuple(self.matrices[j] for j in kept), tuple(self.ranks[j] for j in kept))

    @cached_property
    def without_faint(self) -> "PenaltySet":
        """The same penalties, with the directions that they barely reach left unpenalised.

        mgcv does this in all its fits except Gaussian GCV. Such a faint direction arises from
        centring a Duchon spline of coordinates in metres.
        """
        if not self.matrices:
            return self
        split = self.coordinates
        shares = [1 / np.linalg.norm(S) for S in self.matrices]
        total = sum(map(np.multiply, shares, self.matrices))
        if split.penalties[0].ndim == 1:  # a bound on the ratio of its eigenvalues, at little cost
            diagonal = sum(map(np.multiply, shares, split.penalties))
            if np.sum(split.penalised**2 / diagonal) * np.trace(total) * _FAINT < 1:
                return self
        values, vectors = linalg.eigh(total)
        reached = vectors[:, values > _FAINT * values[-1]]
        if reached.shape[1] >= split.penalised.shape[1]:
            return self
        within = [reached.T @ S @ reached for S in self.matrices]
        ranks = (np.sum((e := linalg.eigvalsh(S)) > _FAINT * e[-1]) for S in within)
        return PenaltySet(tuple(reached @ S @ reached.T for S in within), tuple(map(int, ranks)))

    @cached_property
    def coordinates(self) -> PenaltyCoordinates:
        """The smooth's coefficients, split into a penalised and an unpenalised part."""
        if len(self.matrices) == 1 and (split := _by_cholesky(self.matrices[0], self.ranks[0])):
            return split
        if len(self.matrices) == 2 and (split := _both_diagonal(self.matrices, self.ranks)):
            return split
        spectra = [linalg.eigh(matrix, driver="evd") for matrix in self.matrices]
        nullities = [len(self.matrices[0]) - rank for rank in self.ranks]
        if len(spectra) == 1:
            (values, vectors), nullity = spectra[0], nullities[0]
            # An eigenvalue lost in rounding is still part of the penalty's range.
            diagonal = np.maximum(values[nullity:], values[-1] * np.finfo(float).eps ** 2)
            return PenaltyCoordinates(vectors[:, nullity:], vectors[:, :nullity], (diagonal,))
        ranges = [vectors[:, n:] for (_, vectors), n in zip(spectra, nullities, strict=True)]
        unpenalised, penalised, escapes = _basis_of_null_spaces(ranges)
        penalties = []
        for j, matrix in enumerate(self.matrices):
            reached = penalised * np.array([j not in escaped for escaped in escapes])
            penalties.append(reached.T @ matrix @ reached)
        return PenaltyCoordinates(penalised, unpenalised, tuple(penalties))


def _by_cholesky(matrix: FloatArray, rank: int | None = None) -> PenaltyCoordinates | None:
    """Return coordinates in which a single penalty is the identity, by a pivoted Cholesky.

    That takes a tenth of the work of an eigendecomposition. The result is None if rounding blurs
    the line between the penalty's range and its null space.
    """
    size = len(matrix)
    factor, pivots, reached, _ = lapack.dpstrf(matrix.T, tol=_CLEAR_PIVOT * np.diag(matrix).max())
    if rank not in (None, reached) or not (rank := reached):
        return None
    # With the coefficients in the pivots' order, S = [R, B]'[R, B] for a triangular R.
    inverse, B = lapack.dtrtri(np.triu(factor[:rank, :rank]))[0], factor[:rank, rank:]
    penalised, null_space = np.zeros((size, rank)), np.empty((size, size - rank))
    penalised[pivots[:rank] - 1] = inverse
    null_space[pivots - 1] = np.vstack([-inverse @ B, np.eye(size - rank)])
    unpenalised = np.linalg.qr(null_space)[0]
    penalised -= unpenalised @ (unpenalised.T @ penalised)
    return PenaltyCoordinates(penalised, unpenalised, (np.ones(rank),))


def _both_diagonal(
    matrices: tuple[FloatArray, ...], ranks: tuple[int, ...]
) -> PenaltyCoordinates | None:
    """Return coordinates in which two large penalties are both diagonal, as in a tensor product.

    Their sum is made the identity, and then turned onto the eigenvectors of the first. The result
    is None if rounding blurs the line between either penalty's range and its null space.
    """
    if len(matrices[0]) < _WORTH_DIAGONALS:
        return None
    sizes = [np.linalg.norm(matrix) for matrix in matrices]
    first, second = (matrix / size for matrix, size in zip(matrices, sizes, strict=True))
    if (split := _by_cholesky(first + second)) is None:
        return None
    P = split.penalised
    P = P @ linalg.eigh(P.T @ first @ P, driver="evd")[1]
    diagonals = []
    for S, rank, size in zip((first, second), ranks, sizes, strict=True):
        turned = P.T @ S @ P
        diagonal = turned.diagonal().copy()
        diagonal[np.argsort(diagonal)[: max(len(diagonal) - rank, 0)]] = 0
        error = max(abs(turned - np.diag(diagonal)).max(), np.finfo(float).eps)
        if np.count_nonzero(_CLEAR_DIAGONAL * diagonal > error) != rank:
            return None
        diagonals.append(size * diagonal)
    return PenaltyCoordinates(P, split.unpenalised, tuple(diagonals))


def _basis_of_null_spaces(
    ranges: list[FloatArray],
) -> tuple[FloatArray, FloatArray, list[tuple[int, ...]]]:
    """Find a basis in which each penalty's null space is spanned by some of the basis vectors.

    `ranges` has a basis for the range of each penalty. A vector "escapes" a penalty if it lies in
    that penalty's null space. Return the null space common to all penalties, a basis of the
    remaining space, and for each vector of that basis the penalties that it escapes.

    The search is through a tree, in which each penalty in turn is first escaped and then not, so a
    set of penalties is met before any of its subsets. A branch ends once the basis spans its null
    space, so every branch that is followed adds a vector, and the work grows as the number of
    penalties times the number of vectors.
    """
    size, count = ranges[0].shape[0], len(ranges)
    spanned = np.empty((size, 0))
    vectors_escaping: dict[tuple[int, ...], FloatArray] = {}
    # A branch is the number of penalties decided, those that are escaped, and their null space.
    branches: list[tuple[int, tuple[int, ...], FloatArray]] = [(0, (), np.eye(size))]
    while branches:
        decided, escaped, null_space = branches.pop()
        within = spanned.T @ null_space
        if np.vdot(within, within) >= (1 - _NEW) * null_space.shape[1]:
            continue
        if decided < count:
            _, sines, directions = linalg.svd(ranges[decided].T @ null_space)
            smaller = null_space @ directions[np.count_nonzero(sines > _REACHED) :].T
            branches += [(decided + 1, escaped, null_space)]
            branches += [(decided + 1, (*escaped, decided), smaller)]
            continue
        beyond = null_space - spanned @ within
        lengths, directions = np.linalg.eigh(beyond.T @ beyond)
        vectors_escaping[escaped] = null_space @ directions[:, lengths > _NEW]
        spanned = np.linalg.qr(np.hstack([spanned, vectors_escaping[escaped]]))[0]
    unpenalised = vectors_escaping.pop(tuple(range(count)), np.empty((size, 0)))
    penalised = np.hstack([np.empty((size, 0)), *vectors_escaping.values()])
    escapes = [escaped for escaped, vectors in vectors_escaping.items() for _ in vectors.T]
    return unpenalised, penalised - unpenalised @ (unpenalised.T @ penalised), escapes


@dataclass(frozen=True, eq=False)
class Penalty:
    """One penalty on a run of the coefficients."""

    columns: slice
    matrix: FloatArray  # square, or a vector for a diagonal

    def scaled(self, factor: float) -> "Penalty":
        return Penalty(self.columns, factor * self.matrix)

    def after(self, left: FloatArray) -> FloatArray:
        """Return left @ S, where S is this penalty and `left` is a vector or a matrix."""
        product = np.zeros_like(left)
        product[..., self.columns] = self.block_times(left.T).T
        return product

    @property
    def reached(self) -> slice | IntArray:
        """The positions of the penalty's rows that are not zero.

        Where a smooth has many penalties, each has few such rows.
        """
        if self.matrix.ndim == 1 or np.diagonal(self.matrix).all():
            return slice(None)
        return np.flatnonzero(self.matrix.any(axis=1))

    def block_times(self, right: FloatArray, rows: slice | IntArray = slice(None)) -> FloatArray:
        """Return S @ right for a vector or a matrix, in the rows of this penalty's block only.

        `rows` selects among those rows, unless the penalty is held as a diagonal.
        """
        part = right[self.columns]
        return (self.matrix * part.T).T if self.matrix.ndim == 1 else self.matrix[rows] @ part

    def add_to(self, total: FloatArray) -> None:
        """Add this penalty, in place, to its block of the matrix `total`."""
        block = total[self.columns, self.columns]
        if self.matrix.ndim == 1:
            np.einsum("ii->i", block)[:] += self.matrix
        else:
            block += self.matrix
