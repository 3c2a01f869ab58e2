"""`t2()`: a tensor product whose penalties do not overlap (Wood, Scheipl and Faraway 2013).

Each margin is split into a range, on which its penalty is the identity, and a null space. Every
product of those parts, except the product of the null spaces, gets a separate ridge penalty.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import linalg

from spplus.errors import FormulaError
from spplus.errors.limits import MAX_SPLIT_PENALTIES
from spplus.matrices.arrays import FloatArray
from spplus.smooths.basis import BasisRequest, Construction
from spplus.smooths.constraints import NullSpace
from spplus.smooths.eigen import rule_axes
from spplus.smooths.sites import BasisFunction, Sites
from spplus.smooths.tensor import Reparameterised, TensorFunction


@dataclass(frozen=True, eq=False)
class Shifted:
    """A basis function with the mean of each column subtracted."""

    function: BasisFunction
    means: FloatArray

    def __call__(self, points: FloatArray) -> FloatArray:
        return self.function(points) - self.means


def count_parts(null_sizes: Sequence[int], label: str, *, is_full: bool) -> int:
    """Return the number of penalties of a `t2()`, and refuse too many.

    The number grows exponentially with the number of margins.
    """
    free = [size if is_full else min(size, 1) for size in null_sizes]
    if (count := math.prod(size + 1 for size in free) - math.prod(free)) > MAX_SPLIT_PENALTIES:
        remedy = "leave out full=TRUE, " if is_full else ""
        raise FormulaError(
            f"{label} would have {count:,} penalties, and the limit is {MAX_SPLIT_PENALTIES}. "
            f"Use te(), {remedy}or give it fewer margins."
        )
    return count


def part_names(null_sizes: Sequence[int], *, is_full: bool) -> list[str]:
    """Return the names of the penalties of a `t2()`, which have a symbol for each margin.

    The symbol is r for the margin's range. For its null space it is n, or with `is_full` the number
    of a column.
    """
    letters = [
        ["r", *([str(j + 1) for j in range(size)] if is_full else ["n"] if size else [])]
        for size in null_sizes
    ]
    names = ["".join(reversed(symbols)) for symbols in product(*reversed(letters))]
    return [name for name in names if "r" in name]


def split_tensor(
    margins: Sequence[Construction],
    requests: Sequence[BasisRequest],
    sites: Sites,
    label: str,
    is_full: bool,
) -> tuple[Construction, list[str]]:
    """Return the basis of a `t2()`, built from its margins, and the names of its penalties."""
    margin_sites = [request.sites for request in requests]
    functions = tuple(map(_split, margins, margin_sites))
    nulls = [margin.table.shape[1] - margin.ranks[0] for margin in margins]
    letters = [
        ["r"] * margin.ranks[0] + [str(j + 1) if is_full else "n" for j in range(size)]
        for margin, size in zip(margins, nulls, strict=True)
    ]
    names = part_names(nulls, is_full=is_full)
    of_column = ["".join(symbols) for symbols in product(*letters)]
    part = np.array([names.index(name) if name in names else len(names) for name in of_column])
    order = np.argsort(part, kind="stable")
    whole = TensorFunction(functions, tuple(len(its_sites.names) for its_sites in margin_sites))
    function = Reparameterised(whole, np.eye(len(order))[:, order])
    penalties = tuple(np.diag(1.0 * (part[order] == j)) for j in range(len(names)))
    *ranks, n_free = np.bincount(part, minlength=len(names) + 1).tolist()
    centres = n_free > 0 and all(margin.needs_centring for margin in margins)
    table = sites.tabulate(function, len(order), label)
    basis = Construction(function, table, penalties, tuple(ranks), n_free, centres)
    # If "cr" or "ps" leaves a line free, rounding only orders its two axes, which changes no fit.
    is_settled = all(
        _is_by_columns(margin) or (request.code in ("cr", "ps") and size == 2)
        for margin, request, size in zip(margins, requests, nulls, strict=True)
    )
    return replace(basis, has_arbitrary_axes=not is_settled), names


def _split(margin: Construction, sites: Sites) -> BasisFunction:
    """Return a margin's basis function with its penalised columns first, and then its null space.

    Each of the two groups of columns is scaled to a mean square of 1.
    """
    values, vectors = linalg.eigh(margin.penalties[0])
    size, X = len(values) - margin.ranks[0], margin.table[: len(sites)]
    parts = [(vectors[:, size:] / np.sqrt(values[size:]))[:, ::-1]]
    if size:  # rotated so that the constant is first
        null = vectors[:, :size] if _is_by_columns(margin) else rule_axes(vectors[:, :size])
        null = null / np.sqrt(sites.counts @ (X @ null) ** 2)
        centred = (X - sites.column_means(margin.table)) @ null
        parts.append(null @ linalg.eigh(centred.T * sites.counts @ centred)[1])
    scaled = [part / np.sqrt(np.average((X @ part) ** 2, 0, sites.counts).mean()) for part in parts]
    return Reparameterised(margin.function, np.hstack(scaled))


def _is_by_columns(margin: Construction) -> bool:
    """Return True if a margin's null space has natural axes: it has under two, or is whole columns.

    Otherwise rounding picks the axes that mgcv uses.
    """
    size = margin.table.shape[1] - margin.ranks[0]
    return size < 2 or np.sum(~margin.penalties[0].any(axis=0)) == size


def centred_by_null_space(basis: Construction, sites: Sites) -> Construction:
    """Return a `t2()` basis centred by taking the constant out of its null space alone.

    The penalties then still do not overlap.
    """
    if not basis.needs_centring:
        return basis
    means, n_free = sites.column_means(basis.table), basis.null_space_dimension
    free = NullSpace.of_means(means[-n_free:], np.arange(n_free)).restrict(np.eye(n_free))
    kept = linalg.block_diag(np.eye(len(means) - n_free), free)
    return replace(
        basis,
        function=Shifted(Reparameterised(basis.function, kept), means @ kept),
        table=sites.with_columns(basis.table, lambda X: (X - means) @ kept),
        penalties=tuple(kept.T @ S @ kept for S in basis.penalties),
        null_space_dimension=n_free - 1,
        needs_centring=False,
    )
