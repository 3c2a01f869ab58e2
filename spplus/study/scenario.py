"""The design of a simulation. The defaults are those of the paper's section 4.1."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from spplus.errors import InputError, checks
from spplus.request.options import Method
from spplus.smooths.catalogue import BASES
from spplus.tables.frames import Frame

# For each distribution of the response, the family that the models are given.
FAMILIES = {
    "gaussian": "gaussian",
    "poisson": "poisson",
    "exponential": "Gamma(link=log)",
    "binomial": "binomial",
}
_SMOOTHS = {
    "tp": "s(t1, t2, k={k})",
    "ts": 's(t1, t2, bs="ts", k={k})',
    "gp": 's(t1, t2, bs="gp", k={k})',
    "mrf": 's(area, bs="mrf", k={k}, xt=list(nb=nb))',
}
Covariance = Literal["exponential", "spherical"]
_PAPERS_N = 1000


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The design of a simulation: how the data are drawn, and how the models smooth over space.

    A covariate x and a spatial effect f are made of a broad and a fine field of variance 1::

        x = broad_in_x · broad + fine_in_x · fine + N(0, sigma_x²)
        f = −broad_in_f · broad* − fine_in_f · fine*
        link(mean of y) = intercept + beta · x + f

    broad* has the correlation `confounding` with broad, and fine* has `fine_confounding` with
    fine. The defaults give the paper's x = 0.5 z + noise and f = −z − z'.

    Args:
        n: The number of rows. By default 1,000, or all of `sites`.
        k, basis, method: The size and kind of the models' spatial basis, and the criterion for its
            smoothness. The bases are "tp", "ts", "gp" and "mrf".
        beta, intercept: The true effect of x, and the true intercept.
        sigma_x: The standard deviation of the covariate's noise.
        broad_in_x, fine_in_x, broad_in_f, fine_in_f: The weights of the fields in x and in f.
        confounding, fine_confounding: The correlation between the field in x and the field in f,
            at the broad and at the fine scale.
        first_stage: The terms to regress x on, as in `spatial_plus`. They may use the columns t1
            and t2, and with "mrf" the column area.
        family, trials: The response's distribution: "gaussian", "poisson", "exponential", or
            "binomial" with this number of trials.
        sigma_y, uneven_noise: The standard deviation of a Gaussian response's noise, and the share
            of its variance that is proportional to the square of the covariate's noise.
        grid, sites: The n rows are drawn from a square grid with this many points a side, or from
            the two columns of `sites`.
        fixed_sites: Keep one draw of sites for all replicates, which is faster.
        broad_covariance, fine_covariance, power: Each field's covariance at the distance h:
            "exponential", which is exp(−(h / range)^power), or "spherical".
        broad_range, fine_range: The fields' ranges, in units that make the map's longer side 10.
        smooth_fields: Replace each field by its fitted values in the models' basis.
    """

    n: int = None  # type: ignore[assignment]
    k: int = 300
    beta: float = 3
    sigma_x: float = 0.1
    sigma_y: float = 1
    family: Literal["gaussian", "poisson", "exponential", "binomial"] = "gaussian"
    trials: int = 10
    intercept: float = 0
    uneven_noise: float = 0
    confounding: float = 1
    fine_confounding: float = 0
    broad_in_x: float = 0.5
    fine_in_x: float = 0
    broad_in_f: float = 1
    fine_in_f: float = 1
    broad_covariance: Covariance = "exponential"
    fine_covariance: Covariance = "spherical"
    broad_range: float = 5
    fine_range: float = 1
    power: float = 1
    smooth_fields: bool = True
    grid: int = 50
    sites: Any = field(default=None, repr=False)
    fixed_sites: bool = False
    basis: Literal["tp", "ts", "gp", "mrf"] = "tp"
    method: Method = "GCV.Cp"
    first_stage: str | None = None

    def __post_init__(self) -> None:
        settle = partial(object.__setattr__, self)
        if self.sites is not None:
            settle("sites", _coordinates(self.sites))
        if self.n is None:
            settle("n", _PAPERS_N if self.sites is None else len(self.sites))
        for name, check in _CHECKS.items():
            settle(name, check(getattr(self, name), name))
        if not isinstance(self.first_stage, str | None):
            raise InputError('`first_stage` must be text, such as "s(t1, t2, k=30, fx=TRUE)".')
        self._check_sizes()
        self._check_family_settings()

    @property
    def formula(self) -> str:
        """The formula of the spatial model, in the columns of a replicate's frame."""
        response = f"cbind(y, {self.trials} - y)" if self.family == "binomial" else "y"
        return f"{response} ~ x + {_SMOOTHS[self.basis].format(k=self.k)}"

    @property
    def has_areas(self) -> bool:
        """True if the models take each site as an area, with neighbours."""
        return BASES[self.basis].traits.takes_areas

    def _check_sizes(self) -> None:
        """Refuse more rows than there are sites, or a `k` that is too large for the rows."""
        if self.sites is None and self.n > self.grid**2:
            raise InputError(
                f"n={self.n:,} is more than the {self.grid**2:,} points of a {self.grid} × "
                f"{self.grid} grid. Lower `n`, or raise `grid`."
            )
        if self.sites is not None and self.n > len(self.sites):
            raise InputError(
                f"n={self.n:,} is more than the {len(self.sites):,} rows of `sites`. "
                "Lower `n`, or leave it out to use them all."
            )
        # A Markov random field may have an effect for every area, since its penalty identifies it.
        largest = self.n if self.has_areas else self.n - 2
        if self.k > largest:
            raise InputError(
                f"k={self.k:,} is too large for n={self.n:,} rows. Set `k` to {largest:,} or less."
            )

    def _check_family_settings(self) -> None:
        """Refuse a setting that was changed from its default but belongs to another family."""
        needs = {"sigma_y": "gaussian", "uneven_noise": "gaussian", "trials": "binomial"}
        for name, family in needs.items():
            if self.family != family and getattr(self, name) != getattr(Scenario, name):
                raise InputError(
                    f"`{name}` applies to the family {family!r}, not {self.family!r}. Leave it out."
                )


_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "n": partial(checks.whole_number, least=6),
    "k": partial(checks.whole_number, least=4),
    "grid": partial(checks.whole_number, least=3),
    "trials": partial(checks.whole_number, least=1),
    "family": partial(checks.choice, allowed=tuple(FAMILIES)),
    "basis": partial(checks.choice, allowed=tuple(_SMOOTHS)),
    "method": partial(checks.choice, allowed=get_args(Method)),
    "uneven_noise": partial(checks.number, least=0, most=1),
    "power": partial(checks.positive, most=2),
    **dict.fromkeys(("sigma_x", "sigma_y", "broad_range", "fine_range"), checks.positive),
    **dict.fromkeys(("smooth_fields", "fixed_sites"), checks.flag),
    **dict.fromkeys(("confounding", "fine_confounding"), partial(checks.number, least=-1, most=1)),
    **dict.fromkeys(
        ("broad_covariance", "fine_covariance"),
        partial(checks.choice, allowed=get_args(Covariance)),
    ),
    **dict.fromkeys(
        ("beta", "intercept", "broad_in_x", "fine_in_x", "broad_in_f", "fine_in_f"), checks.number
    ),
}


def _coordinates(sites: Any) -> tuple[tuple[float, float], ...]:
    """Check a table or array of two coordinate columns, and return its rows as pairs.

    The pairs are tuples so that a scenario can be compared, hashed and stored.
    """
    if not isinstance(sites, np.ndarray | list | tuple):
        table = Frame(sites, "sites")
        if len(table.names) != 2:
            raise InputError(
                f"`sites` must have two columns of coordinates, not {len(table.names)}. "
                "Select them, as in data[['x', 'y']]."
            )
        columns = [table.column(name).values for name in table.names]
        sites = np.column_stack([np.asarray(column) for column in columns])
    try:
        points = np.array(sites, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`sites` must hold two columns of numbers: {error}.") from None
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"`sites` must have the shape (rows, 2), not {points.shape}.")
    if (gaps := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        raise InputError(
            f"`sites` has a missing or infinite coordinate in {gaps.size:,} rows, the first at "
            f"position {gaps[0]}. Drop those rows."
        )
    if len(points) < 3 or np.linalg.matrix_rank(points - points[0]) < 2:
        raise InputError("`sites` must cover an area, but they all lie on one line.")
    return tuple((first, second) for first, second in points.tolist())
