"""Independent normal coefficients on the interaction of some variables: bs="re"."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from spplus.errors import InputError
from spplus.errors.limits import MAX_LEVELS, require_memory
from spplus.formula.specification import Traits
from spplus.matrices.arrays import FloatArray
from spplus.smooths.basis import BasisRequest, Construction, Sizes
from spplus.smooths.sparse_terms import LevelEffects

_BYTES_A_LEVEL = 1_000  # counting the level's name, and its place in the sparse factor


@dataclass(frozen=True)
class Interaction:
    """The basis function of an interaction of variables, as in R's `model.matrix(~ a:b - 1)`."""

    level_counts: tuple[int | None, ...]  # None for a numeric variable

    @property
    def width(self) -> int:
        return math.prod(count or 1 for count in self.level_counts)

    def __call__(self, points: FloatArray) -> FloatArray:
        return self.as_sparse(points).toarray()

    def as_sparse(self, points: FloatArray) -> sparse.csr_array:
        entry, column, stride = np.ones(len(points)), np.zeros(len(points), dtype=int), 1
        for values, count in zip(points.T, self.level_counts, strict=True):
            if count is None:
                entry *= values
            else:
                column += stride * values.astype(int)
                stride *= count
        rows = np.arange(len(points) + 1)
        return sparse.csr_array((entry, column, rows), shape=(len(points), self.width))


class RandomEffect:
    """The basis of a random effect, with a ridge penalty on every coefficient.

    The penalty identifies the coefficients, so no constraint is needed.
    """

    traits: ClassVar[Traits] = Traits(is_random_effect=True, has_edges=False, is_set_by_values=True)

    def __init__(self, request: BasisRequest) -> None:
        self.request = request
        levels = request.sites.levels.values()
        self.function = Interaction(
            tuple(None if labels is None else len(labels) for labels in levels)
        )
        if (width := self.function.width) > MAX_LEVELS:
            raise InputError(
                f"{request.label} has an effect for each of {width:,} combinations of levels, and "
                f"the limit is {MAX_LEVELS:,}. Make one column of the combinations that occur, as "
                "data.groupby(columns).ngroup() does, and use its factor()."
            )
        require_memory(_BYTES_A_LEVEL * width, f"{request.label}, with {width:,} levels,")
        self.sizes = Sizes(width, width, width, "levels", follows_k=False)

    def check(self, k: int) -> None:
        """Accept any k, since the levels set the size of the basis."""

    def build(self, k: int, up_to: int) -> Construction:
        table = self.request.sites.tabulate(self.function, k, self.request.label)
        return Construction(self.function, table, (np.eye(k),), (k,), 0, needs_centring=False)

    def level_effects(self, k: int) -> LevelEffects:
        """Return the random effect in sparse form, with the identity as its penalty."""
        return LevelEffects(self.function, sparse.eye_array(k, format="csr"))
