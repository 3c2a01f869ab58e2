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
    """Each A_j M, as the rows of it that A_j reaches, one product under another."""

    rows: FloatArray
    places: IntArray  # of each row in its product
    owners: FloatArray  # (products, rows), with a 1 where the row is the product's

    @classmethod
    def of(cls, A: Sequence[Penalty], M: FloatArray) -> "Products":
        positions = np.arange(len(M))
        places = [positions[A_j.columns] for A_j in A]
        owners = np.repeat(np.eye(len(A)), [len(own) for own in places], axis=1)
        is_long = sum(A_j.matrix.size for A_j in A) * len(M) > _WORTH_THREADS
        rows = np.concatenate([M[:0], *map_tasks(lambda A_j: A_j.own_rows(M), A, is_long)])
        return cls(rows, np.concatenate([positions[:0], *places]), owners)

    @cached_property
    def traces(self) -> FloatArray:
        return self.owners @ self.rows[np.arange(len(self.rows)), self.places]

    @property
    def are_whole(self) -> bool:
        return len(self.rows) == len(self.owners) * self.rows.shape[1] > 0


def traces_of_pairs(left: Products, right: Products) -> FloatArray:
    """tr(L_j R_k)."""
    if left.are_whole and right.are_whole:
        size, p = len(left.owners), left.rows.shape[1]
        transposed = right.rows.reshape(size, p, p).transpose(0, 2, 1)
        return left.rows.reshape(size, -1) @ transposed.reshape(size, -1).T
    terms = left.rows.take(right.places, axis=1)
    terms *= right.rows.T.take(left.places, axis=0)
    return left.owners @ terms @ right.owners.T
