"""Markov random fields over areas (Wood 2017, section 5.8.1): bs="mrf"."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse

from spplus.errors import BasisWarning, InputError, warn
from spplus.errors.limits import require_memory
from spplus.errors.messages import listing
from spplus.formula.specification import Traits
from spplus.matrices.arrays import FloatArray
from spplus.smooths.areas import read_graph
from spplus.smooths.basis import BasisRequest, Construction, Sizes
from spplus.smooths.eigen import Eigenpairs, ties
from spplus.smooths.random_effect import Interaction
from spplus.smooths.sparse_terms import LevelEffects
from spplus.tables.levels import level_label

_ZERO = np.finfo(float).eps ** 0.8  # an eigenvalue below this share of the largest counts as zero
_NEGATIVE = -1e-8
# A sparse eigensolver is quicker with this many areas, if k is below this share of them.
_MANY_AREAS, _FEW_PATTERNS = 1000, 0.1


@dataclass(frozen=True, eq=False)
class AreaFunction:
    """A basis function that gives each area's row of `rows`, or its indicator if `rows` is None."""

    n_areas: int
    rows: FloatArray | None

    def __call__(self, points: FloatArray) -> FloatArray:
        areas = points[:, 0].astype(int)
        if self.rows is not None:
            return self.rows[areas]
        basis = np.zeros((len(areas), self.n_areas))
        basis[np.arange(len(areas)), areas] = 1
        return basis


class MarkovField:
    """The basis of a Markov random field: an effect for each area, or the k smoothest patterns."""

    traits: ClassVar[Traits] = Traits(
        takes_areas=True,
        has_edges=False,
        is_set_by_values=True,
        xt_entries=("nb", "penalty", "polys", "order"),
        from_env=("nb", "penalty", "polys"),
    )

    def __init__(self, request: BasisRequest) -> None:
        request.require_one_variable()
        sites = request.sites
        ((name, levels),) = sites.levels.items()
        knots = (
            [level_label(knot) for knot in request.knots[name]] if name in request.knots else None
        )
        graph = read_graph(request.label, request.xt, levels or (), knots)
        self.cut_off: list[str] = []
        if graph.is_from_neighbours:
            components = graph.components()
            observed = sites.with_levels(graph.names).points[:, 0].astype(int)
            is_linked = np.isin(components, components[observed])
            names = np.array(graph.names, dtype=object)
            graph, self.cut_off = graph.on(list(names[is_linked])), list(names[~is_linked])
        if not graph.penalty.count_nonzero():
            raise InputError(
                f"{request.label}: no two areas are linked, so there is nothing to smooth. "
                'Use bs="re" for independent effects.'
            )
        self.graph = graph
        self.request = replace(request, sites=sites.with_levels(graph.names))
        self.sizes = Sizes(2, len(graph.names), len(graph.names), "areas")
        self._spectrum: Eigenpairs | None = None

    def check(self, k: int) -> None:
        """Accept any k up to the number of areas."""

    @cached_property
    def null_dimension(self) -> int:
        """The dimension of the penalty's null space. A penalty that is indefinite is refused."""
        if self.graph.is_from_neighbours:
            return int(self.graph.components().max()) + 1
        values = linalg.eigvalsh(self.graph.penalty.toarray())
        if values[0] < _NEGATIVE * abs(values[-1]):
            raise InputError(
                f"{self.request.label}: the penalty must be positive semi-definite, but it has "
                f"the eigenvalue {values[0]:.3g}."
            )
        return int(np.sum(values <= _ZERO * values[-1]))

    def level_effects(self, k: int) -> LevelEffects | None:
        """Return the field in sparse form, or None unless it has full rank and a neighbour list."""
        if k < self.sizes.largest or not self.graph.is_from_neighbours:
            return None
        self._check_groups(k)
        return LevelEffects(Interaction((k,)), self.graph.penalty, self.graph.components())

    def _check_groups(self, k: int) -> None:
        """Warn of areas that were left out, and refuse a k that leaves nothing to be penalised."""
        label, null = self.request.label, self.null_dimension
        if self.cut_off:
            warn(
                f"{label}: left out {listing(self.cut_off)}, which have no data and no link to "
                "an area with data.",
                BasisWarning,
            )
        if k <= null:
            raise InputError(
                f"{label}: k={k} leaves nothing to smooth, since the areas fall into {null} "
                f"separate groups, islands included. Set k above {null}."
            )

    def build(self, k: int, up_to: int) -> Construction:
        label, n_areas, null = self.request.label, self.sizes.largest, self.null_dimension
        self._check_groups(k)
        rows, penalty = (
            self._smoothest(k, up_to) if k < n_areas else (None, self.graph.penalty.toarray())
        )
        function = AreaFunction(n_areas, rows)
        table = self.request.sites.tabulate(function, k, label)
        is_tied = rows is not None and any(ties(np.diag(penalty)))
        return Construction(function, table, (penalty,), (k - null,), null, has_ties=is_tied)

    def _smoothest(self, k: int, up_to: int) -> tuple[FloatArray, FloatArray]:
        """Return the k smoothest patterns over the areas, as columns, and their diagonal penalty.

        The patterns solve S v = λ X'X v with the least λ, and each has a mean square of 1. An area
        with no data counts as one row.
        """
        sites, null = self.request.sites, self.null_dimension
        counts = np.ones(self.sizes.largest)
        counts[sites.points[:, 0].astype(int)] = sites.counts
        root = np.sqrt(counts / counts.sum())
        if self._spectrum is None or self._spectrum.vectors.shape[1] < k:
            self._spectrum = self._eigenpairs(root, min(up_to, len(root)))
        self._spectrum.warn_if_tied(k, self.request.label, smallest=null + 1)
        values, vectors = self._spectrum.leading(k)
        values[k - null :] = 0
        if self.graph.is_from_neighbours:
            vectors[:, k - null :] = self._group_means(root)
        return vectors / root[:, np.newaxis], np.diag(values)

    def _group_means(self, root: FloatArray) -> FloatArray:
        """Return orthonormal indicators of the connected groups of areas, weighted by `root`.

        They span the penalty's null space. Any rotation would do, but this basis needs no choice.
        """
        groups = np.eye(self.null_dimension)[self.graph.components()] * root[:, np.newaxis]
        return groups / np.linalg.norm(groups, axis=0)

    def _eigenpairs(self, root: FloatArray, count: int) -> Eigenpairs:
        """Return the lowest eigenpairs of the penalty, with rows and columns divided by `root`."""
        n = len(root)
        if self.graph.is_from_neighbours and n >= _MANY_AREAS and count < _FEW_PATTERNS * n:
            scale = sparse.diags_array(1 / root)
            scaled = scale @ self.graph.penalty @ scale
            return Eigenpairs.of_sparse(scaled, self._group_means(root), count)
        require_memory(32 * n**2, f"The penalty of {self.request.label}, on {n:,} areas,")
        return Eigenpairs(self.graph.penalty.toarray() / np.outer(root, root), count, smallest=True)
