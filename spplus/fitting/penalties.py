"""Penalties, and coordinates in which their null spaces are exactly zero.

A smoothing parameter may run to 1e12 and beyond. Rounding error in a penalty's null space would
then act as a penalty itself, so the fit works in coordinates where that error is zero.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from spplus.matrices.arrays import FloatArray

_CLEAR_PIVOT = 1e-10  # as a share of the largest
_FAINT = float(np.finfo(float).eps) ** 0.66  # an eigenvalue, as the same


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
        if all(wanted):
            return self
        kept = np.flatnonzero(wanted)
        return PenaltySet(tuple(self.matrices[j] for j in kept), tuple(self.ranks[j] for j in kept))

    @cached_property
    def without_faint(self) -> "PenaltySet":
        """As mgcv has them, but for Gaussian GCV: what they barely reach is left unpenalised.

        Centring a Duchon spline of coordinates in metres makes such a direction.
        """
        if not self.matrices:
            return self
        own = self.coordinates
        if len(self.matrices) == 1:  # a bound on the ratio of its eigenvalues, at little cost
            spread = np.sum(own.penalised**2 / own.penalties[0]) * np.trace(self.matrices[0])
            if spread * _FAINT < 1:
                return self
        values, vectors = linalg.eigh(sum(S / np.linalg.norm(S) for S in self.matrices))
        reached = vectors[:, values > _FAINT * values[-1]]
        if reached.shape[1] >= own.penalised.shape[1]:
            return self
        within = [reached.T @ S @ reached for S in self.matrices]
        ranks = (np.sum((e := linalg.eigvalsh(S)) > _FAINT * e[-1]) for S in within)
        return PenaltySet(tuple(reached @ S @ reached.T for S in within), tuple(map(int, ranks)))

    @cached_property
    def coordinates(self) -> PenaltyCoordinates:
        if len(self.matrices) == 1 and (found := _by_cholesky(self.matrices[0], self.ranks[0])):
            return found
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


def _by_cholesky(matrix: FloatArray, rank: int) -> PenaltyCoordinates | None:
    """Coordinates in which one penalty is the identity, for a tenth of an eigendecomposition's
    work. None if rounding blurs the line between its range and its null space."""
    size = len(matrix)
    factor, pivots, reached, _ = lapack.dpstrf(matrix.T, tol=_CLEAR_PIVOT * np.diag(matrix).max())
    if reached != rank or not rank:
        return None
    # With the coefficients in the pivots' order, S = [R, B]'[R, B] for a triangular R.
    inverse, B = lapack.dtrtri(np.triu(factor[:rank, :rank]))[0], factor[:rank, rank:]
    penalised, null_space = np.zeros((size, rank)), np.empty((size, size - rank))
    penalised[pivots[:rank] - 1] = inverse
    null_space[pivots - 1] = np.vstack([-inverse @ B, np.eye(size - rank)])
    unpenalised = np.linalg.qr(null_space)[0]
    penalised -= unpenalised @ (unpenalised.T @ penalised)
    return PenaltyCoordinates(penalised, unpenalised, (np.ones(rank),))


def _basis_of_null_spaces(
    ranges: list[FloatArray],
) -> tuple[FloatArray, FloatArray, list[tuple[int, ...]]]:
    """The null space of all penalties; a basis of the rest; the penalties that each vector escapes.

    The vectors that escape the most penalties are found first, so that each penalty's null space
    is spanned by vectors of the basis.
    """
    size = ranges[0].shape[0]
    projectors = [basis @ basis.T for basis in ranges]

    def null_space(penalties: tuple[int, ...]) -> FloatArray:
        total = sum((projectors[j] for j in penalties), np.zeros((size, size)))
        values, vectors = linalg.eigh(total, driver="evd")
        return vectors[:, values < 1e-10]

    everything = tuple(range(len(ranges)))
    basis = unpenalised = null_space(everything)
    escapes: list[tuple[int, ...]] = []
    for count in reversed(everything):
        for penalties in combinations(everything, count):
            candidates = null_space(penalties)
            candidates = candidates - unpenalised @ (unpenalised.T @ candidates)
            spanned = np.linalg.qr(basis)[0]
            beyond = candidates - spanned @ (spanned.T @ candidates)
            lengths, directions = np.linalg.eigh(beyond.T @ beyond)
            new = candidates @ directions[:, lengths > 1e-8]
            basis = np.hstack([basis, new])
            escapes += [penalties] * new.shape[1]
    return unpenalised, basis[:, unpenalised.shape[1] :], escapes


@dataclass(frozen=True, eq=False)
class Penalty:
    """One penalty on a run of the coefficients."""

    columns: slice
    matrix: FloatArray  # square, or a vector for a diagonal

    def scaled(self, factor: float) -> "Penalty":
        return Penalty(self.columns, factor * self.matrix)

    def after(self, left: FloatArray) -> FloatArray:
        """left @ S, for a vector or a matrix."""
        product = np.zeros_like(left)
        product[..., self.columns] = self.own_rows(left.T).T
        return product

    def own_rows(self, right: FloatArray) -> FloatArray:
        """The rows of S @ right that are not zero, for a vector or a matrix."""
        part = right[self.columns]
        return (self.matrix * part.T).T if self.matrix.ndim == 1 else self.matrix @ part

    def add_to(self, total: FloatArray) -> None:
        block = total[self.columns, self.columns]
        if self.matrix.ndim == 1:
            np.einsum("ii->i", block)[:] += self.matrix
        else:
            block += self.matrix
