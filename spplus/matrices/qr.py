"""The triangle of a QR factorisation, which has a matrix's inner products in few rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import reduce_blocks

_BLOCK_ROWS = 8192


def qr_triangle(matrix: FloatArray) -> FloatArray:
    """By LAPACK's recursive routine, which is the quicker one."""
    if not matrix.size:
        return matrix[: matrix.shape[1]]
    return np.triu(lapack.dgeqrt(min(32, *matrix.shape), matrix)[0][: matrix.shape[1]])


def runs_of(count: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


def root_of(block: Callable[[Any], Any], runs: Sequence[Any]) -> Any:
    """A matrix with the inner products of the blocks, one above another. One is left as it is."""
    return reduce_blocks(
        lambda i: block(runs[i]), lambda *two: qr_triangle(np.vstack(two)), len(runs)
    )


def triangle_of(block: Callable[[slice], FloatArray], n_rows: int) -> FloatArray:
    """Of a matrix that `block` gives a run of rows at a time."""
    return root_of(lambda rows: qr_triangle(block(rows)), runs_of(n_rows, _BLOCK_ROWS))
