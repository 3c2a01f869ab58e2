"""The triangle of a QR factorisation, which has a matrix's inner products in few rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import reduce_blocks

_BLOCK_ROWS = 8192


def qr_triangle(matrix: FloatArray) -> FloatArray:
    """Return the triangle R of a QR factorisation, by LAPACK's quicker, recursive routine."""
    if not matrix.size:
        return matrix[: matrix.shape[1]]
    return np.triu(lapack.dgeqrt(min(32, *matrix.shape), matrix)[0][: matrix.shape[1]])


def runs_of(count: int, size: int) -> list[slice]:
    """Return slices that split `count` items into consecutive runs of `size`."""
    return [slice(start, start + size) for start in range(0, count, size)]


def root_of(block: Callable[[Any], Any], runs: Sequence[Any]) -> Any:
    """Return a short matrix R with R'R = X'X, where X stacks `block(run)` for each of the runs.

    A single block is returned as it is.
    """
    return reduce_blocks(
        lambda i: block(runs[i]), lambda *two: qr_triangle(np.vstack(two)), len(runs)
    )


def triangle_of(block: Callable[[slice], FloatArray], n_rows: int) -> FloatArray:
    """Return the QR triangle of a tall matrix, whose rows `block` gives a run at a time."""
    return root_of(lambda rows: qr_triangle(block(rows)), runs_of(n_rows, _BLOCK_ROWS))
