"""The entries of mgcv's `gam.control`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spplus.errors import InputError, checks
from spplus.errors.messages import suggestion

# These entries concern output, threads, other optimisers and `id=`. They change no number, here or
# in mgcv, so they are accepted and ignored.
_IDLE = (
    "trace",
    "keepData",
    "nthreads",
    "ncv.threads",
    "nlm",
    "optim",
    "efs.lspmax",
    "efs.tol",
    "idLinksBases",
)
# These entries are accepted only at their defaults.
_DEFAULT_ALONE = {
    "irls.reg": 0,
    "rank.tol": float(np.finfo(float).eps) ** 0.5,
    "scalePenalty": True,
    "edge.correct": False,
    "outerPIsteps": 0,
}
# Our PIRLS runs to rounding error, by other steps than mgcv's, so it cannot stop as early.
_LOOSEST_EPSILON, _FEWEST_ITERATIONS = 1e-6, 50


@dataclass(frozen=True)
class Control:
    """The settings of `gam.control` that affect a fit, under mgcv's names.

    The last four fields belong to its entry `newton`.
    """

    epsilon: float = 1e-7
    maxit: int = 200
    scale_est: str = "fletcher"
    mgcv_tol: float = 1e-7
    mgcv_half: int = 15
    conv_tol: float = 1e-6
    maxNstep: float = 5.0
    maxSstep: float = 2.0
    maxHalf: int = 30

    def for_r(self) -> dict[str, Any]:
        """Return the settings as the arguments of R's `gam.control`."""
        entries = {name.replace("_", "."): value for name, value in vars(self).items()}
        newton = {name: entries.pop(name) for name in _NEWTON}
        return entries | {"newton": newton}


_NEWTON = ("conv.tol", "maxNstep", "maxSstep", "maxHalf")
_HONOURED = ("epsilon", "maxit", "scale.est", "mgcv.tol", "mgcv.half", "newton")


def read_control(argument: Any) -> Control:
    """Check the user's `control` dict and return it as a `Control`. None gives the defaults."""
    entries = _entries(argument, "control", (*_HONOURED, *_DEFAULT_ALONE, *_IDLE))
    entries |= _entries(entries.pop("newton", None), "control's newton", _NEWTON)
    fields: dict[str, Any] = {}
    for name, value in entries.items():
        if name in _DEFAULT_ALONE and not np.array_equal(value, _DEFAULT_ALONE[name]):
            raise InputError(
                f"`{name}` in control is not supported except at its default, "
                f"{_DEFAULT_ALONE[name]}. Leave it out."
            )
        if name not in (*_DEFAULT_ALONE, *_IDLE):
            fields[name.replace(".", "_")] = _checked(name, value)
    control = Control(**fields)
    if control.epsilon > _LOOSEST_EPSILON or control.maxit < _FEWEST_ITERATIONS:
        name = "epsilon" if control.epsilon > _LOOSEST_EPSILON else "maxit"
        raise InputError(
            f"{name}={fields[name]:g} in control is not supported: it may stop mgcv before it has "
            f"converged, at a point that cannot be reproduced. Leave it out, or keep epsilon at "
            f"most {_LOOSEST_EPSILON:g} and maxit at least {_FEWEST_ITERATIONS}."
        )
    return control


def changed_entries(recorded: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of a fit's `gam.control` that matter and differ from their defaults."""

    def changed(entries: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
        values = {
            name: changed(entries[name], default) if name == "newton" else entries[name]
            for name, default in defaults.items()
            if name in entries
        }
        return {name: value for name, value in values.items() if value not in ({}, defaults[name])}

    return changed(recorded, Control().for_r() | _DEFAULT_ALONE)


def _entries(argument: Any, what: str, known: tuple[str, ...]) -> dict[str, Any]:
    """Return a dict of settings with R's dotted names, and refuse any name not in `known`."""
    if argument is None or (isinstance(argument, list | tuple) and not argument):
        return {}
    if not isinstance(argument, Mapping):
        raise InputError(f"`{what}` must be a dict with gam.control's names, such as {known[1]!r}.")
    entries = {str(name).replace("_", "."): value for name, value in argument.items()}
    for name in entries:
        if name not in known:
            raise InputError(f"{what} has no entry `{name}`.{suggestion(name, known)}")
    return entries


def _checked(name: str, value: Any) -> Any:
    """Return the value of an entry of `gam.control`, or refuse a value that it cannot take."""
    if name == "scale.est":
        return checks.choice(value, name, ("fletcher", "pearson", "deviance"))
    if name in ("maxit", "mgcv.half", "maxHalf"):
        return checks.whole_number(value, name, 2)
    return checks.positive(value, name)
