"""Notice new data that a smooth can say little about."""

from collections.abc import Mapping

import numpy as np

from spplus.errors import ExtrapolationWarning, warn
from spplus.formula.design import Variable
from spplus.formula.specification import SmoothSpec
from spplus.matrices.arrays import BoolArray, FloatArray
from spplus.smooths.options import read_options

_FAR = 0.5  # a row is far if it lies beyond the sites by this share of their extent
_SHRUNK = 0.003  # new values all below this share of the largest fitted value suggest other units

_Points = Mapping[str, FloatArray]


def warn_if_far(
    smooth_spec: SmoothSpec,
    training_variables: Mapping[str, Variable],
    new_variables: Mapping[str, Variable],
) -> None:
    """Warn, once for the term, if new rows lie far outside the sites, as when units differ."""
    for margin in read_options(smooth_spec).margins:
        if not smooth_spec.traits[margin.names[0]].has_edges:
            continue
        names = [name for name in margin.names if isinstance(training_variables[name], np.ndarray)]
        training = {name: np.asarray(training_variables[name]) for name in names}
        new = {name: np.asarray(new_variables[name]) for name in names}
        if finding := _beyond(training, new) or _shrunk(training, new):
            problem, name = finding
            warn(
                f"{problem} of {smooth_spec.label}: `{name}` runs from {np.nanmin(new[name]):g} to "
                f"{np.nanmax(new[name]):g}, and was fitted from {training[name].min():g} to "
                f"{training[name].max():g}. Check that the units are the same.",
                ExtrapolationWarning,
            )
            return


def are_all_far(training: _Points, new: _Points) -> bool:
    """Return True if all new rows lie far outside the training data, or bunch at the origin."""
    is_far = np.any([*far_rows(training, new).values()], axis=0)
    return bool(is_far.all() or _shrunk(training, new))


def far_rows(training: _Points, new: _Points) -> dict[str, BoolArray]:
    """Return, for each variable, a mask of the new rows that lie far outside its training range."""
    reach = _FAR * max(np.ptp(values) for values in training.values())
    return {
        name: (new[name] < values.min() - reach) | (new[name] > values.max() + reach)
        for name, values in training.items()
    }


def _beyond(training: _Points, new: _Points) -> tuple[str, str] | None:
    """Return a phrase that counts the new rows far outside the data, and the variable at fault.

    Return None if no row is far outside.
    """
    for name, is_far in far_rows(training, new).items():
        if is_far.any():
            return f"{is_far.sum():,} of {len(is_far):,} new rows lie far outside the data", name
    return None


def _shrunk(training: _Points, new: _Points) -> tuple[str, str] | None:
    """Return a phrase and a variable's name if all new rows bunch at the origin, or else None.

    Kilometres given for metres look like that, and are not outside sites that surround the origin.
    """
    is_shrunk = len(training) > 1 and all(
        len(new[name]) > 2
        and np.ptp(new[name]) > 0
        and np.abs(new[name]).max() < _SHRUNK * np.abs(values).max()
        for name, values in training.items()
    )
    return ("All new rows lie in one spot at the origin", next(iter(new))) if is_shrunk else None
