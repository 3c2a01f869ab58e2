"""The knots of a basis that is a kernel of distance, and the kernel between them."""

from functools import cached_property

import numpy as np

from spplus.errors import BasisWarning, InputError, TiedEigenvaluesWarning, warn
from spplus.errors.checks import whole_number
from spplus.errors.limits import require_memory
from spplus.matrices.arrays import FloatArray, IntArray
from spplus.matrices.threads import map_blocks
from spplus.smooths.basis import BasisRequest
from spplus.smooths.eigen import Eigenpairs, ties
from spplus.smooths.mgcv_eigenpairs import eigenpairs_as_in_mgcv, misses_a_tie, warn_of_symmetry
from spplus.smooths.options import about
from spplus.smooths.r_sample import sample, text_order
from spplus.smooths.radial import Kernel, piecewise_sums, squared_distances
from spplus.smooths.sites import BasisFunction, cached_rows, distinct_rows

_MAX_KNOTS = 2000
_TRIANGLE_ROWS = 100  # at most, in a block, since each wastes a half square below the diagonal
_SHORT_RUN = 60  # with a larger k, mgcv iterates for long enough to find every eigenvalue
_FEW_KNOTS = 64  # with this many or fewer, rounding alone decides what mgcv's iteration finds
_RESOLVED = 2e-9  # below this share of the largest eigenvalue, mgcv's eigenvectors are inexact
_FLAT = 1e-7  # the thinnest extent as a share of the widest, with each variable's range as its unit


class KnotSet:
    """The knots of a basis: the user's, or else the sites, or R's sample of too many sites.

    The knots are centred on the mean of the data. mgcv tells a thin plate spline's sites apart
    after centring (`centre_first`), and any other basis's sites before centring. That decides the
    sample, and which nearly equal sites count as one. An `embedding` takes the place of centring,
    and gives the points between which distance is measured.
    """

    xt_entries = ("max.knots", "seed")

    def __init__(
        self, request: BasisRequest, *, centre_first: bool, embedding: BasisFunction | None = None
    ) -> None:
        request.require_numbers()
        self._embedding, self.has_ties = embedding, False
        self._label, self._sites, self._centre_first = request.label, request.sites, centre_first
        with about(self._label):
            self._most = whole_number(request.xt.get("max.knots", _MAX_KNOTS), "max.knots", 2)
            self._seed = whole_number(request.xt.get("seed", 1), "seed")
        self._given = _given_knots(request)
        self._too_many = self._given is not None and len(self._given) > len(self._sites.of_row)
        if self._too_many:
            self._given = None
        if self._given is not None and centre_first:
            self._given = self._given[distinct_rows(self._given)[0]]
        self._spectrum: Eigenpairs | None = None

    def limit(self, beyond_knots: int = 0) -> tuple[int, str]:
        """Return the largest k, and a phrase that says what sets it.

        `beyond_knots` is the number of columns that the basis has besides a column for each knot.
        """
        n_sites = len(self._sites)
        extra = f" and {beyond_knots} trend columns together" if beyond_knots else ""
        if self._given is not None:
            by_knots = len(self._given) + beyond_knots, f"distinct knots{extra}"
        elif n_sites > self._most:
            source = f"drawn from {n_sites} distinct sites; xt=list(max.knots=) allows more"
            by_knots = self._most + beyond_knots, f"knots{extra} ({source})"
        else:
            by_knots = None
        sites = "distinct sites" if len(self._sites.names) > 1 else "distinct values"
        return by_knots if by_knots and by_knots[0] < n_sites else (n_sites, sites)

    def require(self, count: int) -> None:
        """Refuse fewer than `count` distinct knots, and warn if the user's knots were ignored.

        This check needs the knots to be chosen, so it is made when the basis is built.
        """
        if self._too_many:
            warn(
                f"{self._label} has more knots than rows, so they are ignored, as in mgcv.",
                BasisWarning,
            )
        if count > len(self.points):
            raise InputError(
                f"{self._label}: only {len(self.points)} sites differ by more than rounding. "
                f"Lower k by {count - len(self.points)}."
            )

    def require_full_dimension(self, *, knots_too: bool) -> None:
        """Refuse sites or knots that leave the linear trend undetermined."""
        user_knots = self._given if knots_too else None
        for points, what in ((self._sites.points, "sites"), (user_knots, "knots")):
            if points is not None and len(points) > points.shape[1] and _is_flat(points):
                shape = "along one line" if points.shape[1] == 2 else "in a flat subspace"
                raise InputError(
                    f"{self._label}: the {what} lie {shape}, so one variable is a linear "
                    "function of the rest. Leave one out of the smooth."
                )

    @cached_property
    def shift(self) -> FloatArray:
        """The mean of each variable, which is subtracted to centre points. 0 with an embedding."""
        return np.zeros(1) if self._embedding else self._sites.mean()

    @cached_property
    def points(self) -> FloatArray:
        """The (n_knots, d) coordinates of the knots, after centring or embedding."""
        chosen = self._sites.points[self.sites] if self._given is None else self._given
        return self._embedding(chosen) if self._embedding else chosen - self.shift

    @cached_property
    def sites(self) -> IntArray:
        """The number of the site at which each knot lies, or empty if the user gave the knots.

        A thin plate spline's knots stay in the order of the data unless they are sampled. The knots
        of other bases are in mgcv's order.
        """
        if self._given is not None:
            return np.empty(0, dtype=np.intp)
        centred = self._sites.points - self.shift
        if len(centred) > self._most or not self._centre_first:
            told_apart = centred if self._centre_first else self._sites.points
            is_line = centred.shape[1] == 1
            order = (
                np.unique(told_apart, return_index=True)[1] if is_line else text_order(told_apart)
            )
            if len(order) > self._most:
                return order[sample(len(order), self._most, self._seed)]
            if not self._centre_first:
                return order
        return distinct_rows(centred)[0]

    def kernel_matrix(self, kernel: Kernel) -> FloatArray:
        """Return the symmetric matrix of the kernel between every two knots."""
        upper = np.triu(self._upper_triangle(kernel))
        return upper + np.triu(upper, 1).T

    def _upper_triangle(self, kernel: Kernel) -> FloatArray:
        """Return the kernel matrix of the knots, with only its upper triangle sure to be filled."""
        points, count = self.points, len(self.points)
        require_memory(32 * count**2, f"The basis of {self._label}, on {count:,} knots,")
        matrix = np.zeros((count, count))

        def fill(rows: slice) -> None:
            later = slice(rows.start, None)
            matrix[rows, later] = kernel(squared_distances(points[rows], points[later]))

        map_blocks(fill, count, min(cached_rows(count), _TRIANGLE_ROWS))
        return matrix

    def spectrum(self, kernel: Kernel, count: int) -> Eigenpairs:
        """Return at least `count` leading eigenpairs of the kernel matrix, kept for later calls."""
        count = min(count, len(self.points))
        if self._spectrum is None or self._spectrum.vectors.shape[1] < count:
            sums = piecewise_sums(kernel, self.points)
            pairs = sums and Eigenpairs.of_product(sums.at_knots, len(self.points), count)
            self._spectrum = pairs or Eigenpairs(self._upper_triangle(kernel), count)
        return self._spectrum

    def iterated_eigenpairs(
        self, kernel: Kernel, count: int, up_to: int, smallest: int, offset: int = 0
    ) -> tuple[FloatArray, FloatArray]:
        """Return the kernel's leading eigenvalues and vectors, as mgcv's iteration finds them.

        Where tied eigenvalues would steer that iteration, return the exact pairs with a warning.
        The user's k is `count + offset`, and is at least `smallest`.
        """
        if pairs := eigenpairs_as_in_mgcv(self._upper_triangle(kernel), count):
            return pairs
        spectrum = self.spectrum(kernel, up_to)
        is_cut = spectrum.warn_if_tied(count, self._label, smallest=smallest, offset=offset)
        self.has_ties = any(ties(spectrum.values[:count]))
        if self.has_ties and not is_cut:
            warn_of_symmetry(self._label, 'bs="tp" is far less prone to this.')
        return spectrum.leading(count)

    def warn_if_mgcv_is_inexact(self, kernel: Kernel, leading: FloatArray) -> None:
        """Warn if mgcv's iteration may not find the exact thin plate basis that is used here.

        `leading` holds the exact eigenvalues that the basis keeps.
        """
        resolved = np.count_nonzero(np.abs(leading) > _RESOLVED * abs(leading[0]))
        if resolved < len(leading):
            warn(
                f"{self._label}: beyond k={resolved}, the eigenvalues are too small for mgcv's "
                "iteration to resolve. This basis is the exact one, so mgcv's fit may differ. "
                f"A k of {resolved} or less avoids this.",
                TiedEigenvaluesWarning,
            )
        elif len(leading) <= _SHORT_RUN and any(ties(leading)):
            order = np.lexsort(self.points.T[::-1])
            matrix = self.kernel_matrix(kernel)[np.ix_(order, order)]
            if len(order) <= _FEW_KNOTS or misses_a_tie(matrix, leading):
                warn_of_symmetry(self._label, "A larger k avoids this.")

    @property
    def most(self) -> int:
        """An upper bound on the number of knots, which is known before the knots are chosen."""
        return min(self._most, len(self._sites)) if self._given is None else len(self._given)


def _is_flat(points: FloatArray) -> bool:
    """Return True if the points lie along a line, or in another subspace of too few dimensions."""
    columns = np.array([(c - c.mean()) / (np.ptp(c) or 1.0) for c in points.T])
    extents = np.linalg.svd(columns.T, compute_uv=False)
    return bool(extents[-1] <= _FLAT * extents[0])


def _given_knots(request: BasisRequest) -> FloatArray | None:
    """Return the user's knots with a column for each variable, or None if there are none."""
    names = request.sites.names
    missing = [name for name in names if name not in request.knots]
    if len(missing) == len(names):
        return None
    if missing:
        raise InputError(
            f"{request.label} needs knots for all its variables or for none: "
            f"`{missing[0]}` has none."
        )
    columns = [request.numeric_knots(name) for name in names]
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{len(c)} for `{n}`" for n, c in zip(names, columns, strict=True))
        raise InputError(f"{request.label} needs as many knots for each variable, not {lengths}.")
    return np.column_stack(columns)
