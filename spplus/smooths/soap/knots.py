"""The sizes of the splines along a soap film's boundary, and the film's default knots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from spplus.errors import FormulaError, InputError
from spplus.formula.options import as_vector
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import FloatArray
from spplus.matrices.laplace import Region
from spplus.smooths.basis import Knots
from spplus.smooths.options import read_options
from spplus.smooths.sites import Sites
from spplus.smooths.soap.boundary import Boundary, boundaries_of

DEFAULT_K, _SMALLEST_K = 10, 4
_KNOTS, _SITES_A_KNOT, _CLEARANCE, _ROUNDS = 40, 4, 3, 10  # the clearance is in cells


def k_by_loop(
    boundary: Boundary, ks: Sequence[float | None], code: str, label: str
) -> dict[int, int]:
    """Return the k of the spline along each closed polygon of the boundary, keyed by its number.

    Only the polygons on which the film's values are estimated have a spline.
    """
    ks, count = ks or (None,), len(boundary.loops)
    if len(ks) not in (1, count):
        raise FormulaError(f"{label}: k needs one value, or one for each of {count} loops.")
    all_ks = [DEFAULT_K if k is None else round(k) for k in ks] * (count // len(ks))
    is_free = [known is None and code != "sw" for known in boundary.known]
    return {loop: max(k, _SMALLEST_K) for loop, k in enumerate(all_ks) if is_free[loop]}


def placed_knots(
    specs: Sequence[SmoothSpec], variables: Mapping[str, Any], user_knots: Knots
) -> Knots:
    """Return the user's knots, with knots added for each soap film that has none."""
    knots = dict(user_knots)
    for spec in specs:
        is_film = "sf" in as_vector(spec.arguments.get("bs"))
        for boundary in () if is_film else boundaries_of(spec):
            names = boundary.names
            if any(name in knots for name in names):
                if boundary.size is not None and any(name in user_knots for name in names):
                    raise InputError(f"{spec.label}: give knots or a `size` in xt, and not both.")
                continue
            users = (term for term in specs for name in names if name in term.variables)
            if other := next((term for term in users if not any(boundaries_of(term))), None):
                raise InputError(
                    f"Knots belong to variables, so the knots of the soap film {spec.label} would "
                    f"also apply to {other.label}. Give that smooth copies of the columns."
                )
            sites = Sites.of(variables, dict.fromkeys(names))
            count = int(np.clip(len(sites) // _SITES_A_KNOT, 1, _KNOTS))
            if boundary.size is not None:
                count = _knots_for(boundary, spec)
            knots |= dict(
                zip(names, spread_knots(boundary.region(), count, spec.label).T, strict=True)
            )
    return knots


def _knots_for(boundary: Boundary, spec: SmoothSpec) -> int:
    """Return how many knots bring a soap film's basis up to the `size` in its `xt`."""
    (margin, *others), label = read_options(spec).margins, spec.label
    on_loops = sum(k - 1 for k in k_by_loop(boundary, margin.m, margin.code, label).values())
    if others or (boundary.size or 0) <= on_loops:
        raise InputError(
            f"{label}: `size` is for s(), and must exceed its loops' {on_loops} columns."
        )
    return (boundary.size or 0) - on_loops


def spread_knots(region: Region, count: int, label: str) -> FloatArray:
    """Return up to `count` knots that are spread evenly over the region, clear of its boundary.

    The knots are the centres of compact pieces of the region, found by Lloyd's iteration.
    """
    depth = ndimage.distance_transform_edt(region.numbers >= region.n_boundary)
    if not len(cells := np.argwhere(depth >= _CLEARANCE)):
        raise InputError(f"{label}: the region is too narrow for its grid. Raise `nmax` in xt.")
    chosen = [cells[depth[tuple(cells.T)].argmax()]]
    cells = cells[:: 1 + len(cells) // (100 * count)]
    gaps = np.full(len(cells), np.inf)
    while len(chosen) < count:  # each start is as far as possible from the earlier starts
        gaps = np.minimum(gaps, np.sum((cells - chosen[-1]) ** 2, axis=1))
        chosen.append(cells[gaps.argmax()])
    centres, allowed = np.array(chosen), KDTree(cells)
    for _ in range(_ROUNDS):
        owner = np.unique(KDTree(centres).query(cells)[1], return_inverse=True)[1]
        means = np.column_stack([np.bincount(owner, axis) / np.bincount(owner) for axis in cells.T])
        centres = cells[np.unique(allowed.query(means)[1])]
    return region.points(centres)
