"""The traces that fill a Hessian, for all pairs of parameters at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spplus.fitting.penalties import Penalty
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.threads import map_tasks

_WORTH_THREADS = 10**8  # multiplications


@dataclass(frozen=True, eq=False)
class Products:
    """The matrix products A_j M for several penalties A_j, held without their rows of zeros.

    The remaining rows of all the products are stacked in `rows`.
    """

    rows: FloatArray
    places: IntArray  # the position of each row in its product
    owners: FloatArray  # (products, rows), with a 1 where the row belongs to the product

    @classmethod
    def of(cls, A: Sequence[Penalty], M: FloatArray) -> "Products":
        positions, reached = np.arange(len(M)), [A_j.reached for A_j in A]
        places = [positions[A_j.columns][rows] for A_j, rows in zip(A, reached, strict=True)]
        owners = np.repeat(np.eye(len(A)), [len(rows) for rows in places], axis=1)
        is_long = sum(A_j.matrix.size for A_j in A) * len(M) > _WORTH_THREADS
        blocks = map_tasks(lambda j: A[j].block_times(M, reached[j]), range(len(A)), is_long)
        return cls(
            np.concatenate([M[:0], *blocks]), np.concatenate([positions[:0], *places]), owners
        )

    @cached_property
    def traces(self) -> FloatArray:
        return self.owners @ self.rows[np.arange(len(self.rows)), self.places]

    def whole(self) -> FloatArray:
        """Return the products with their rows of zeros: (products, p, p)."""
        size, p = len(self.owners), self.rows.shape[1]
        if len(self.rows) == size * p:
            return self.rows.reshape(size, p, p)
        whole = np.zeros((size, p, p))
        whole[self.owners.argmax(axis=0), self.places] = self.rows
        return whole


def traces_of_pairs(left: Products, right: Products) -> FloatArray:
    """Return the matrix of tr(L_j R_k), for each product L_j in `left` and R_k in `right`.

    It is computed from the whole products or from pairs of their rows, whichever takes less memory.
    """
    size, p = len(left.owners), left.rows.shape[1]
    if len(left.rows) * len(right.rows) >= size * p * p > 0:
        return left.whole().reshape(size, -1) @ right.whole().transpose(0, 2, 1).reshape(size, -1).T
    terms = left.rows.take(right.places, axis=1)
    terms *= right.rows.T.take(left.places, axis=0)
    return left.owners @ terms @ right.owners.T
