"""The package's errors and warnings."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path

from spplus.errors.withholding import gathered, gathering

__all__ = (  # noqa: RUF022
    "SpplusError", "InputError", "FormulaError", "SetupError", "FitError", "SpplusWarning",
    "BasisWarning", "ConfoundingWarning", "ConvergenceWarning", "DroppedRowsWarning",
    "ExtrapolationWarning", "LocalMinimumWarning", "MgcvVersionWarning", "RWarning",
    "TiedEigenvaluesWarning", "AliasingWarning", "NarrowBandWarning", "LittleVariationWarning",
    "NoTrendWarning",
)  # fmt: skip
_NOT_THE_USERS = str(Path(__file__).parents[1]), contextlib.__file__


class SpplusError(Exception):
    """The base of every error that spplus raises."""


class InputError(SpplusError, ValueError):
    """An argument, or the data, cannot be used as given."""


class FormulaError(InputError):
    """The formula cannot be read, or asks for something that spplus lacks."""


class NoVariationLeft(InputError):
    """A regression on location left no residual. Models that need none can still be fitted."""


class SetupError(SpplusError):
    """R, or an optional package, is missing or does not work."""


class FitError(SpplusError):
    """The model could not be fitted."""


class SpplusWarning(UserWarning):
    """The base of every warning that spplus gives."""

    subject = ""


class DroppedRowsWarning(SpplusWarning):
    """Rows with missing values were left out."""


class ConvergenceWarning(SpplusWarning):
    """An iteration stopped before it converged, or the estimates run to infinity."""


class LocalMinimumWarning(SpplusWarning):
    """The criterion has a clearly lower minimum than the one that mgcv's search reaches."""


class BasisWarning(SpplusWarning):
    """A basis was changed to fit the data, or is open to doubt."""


class TiedEigenvaluesWarning(BasisWarning):
    """Rounding cannot tell some eigenvalues apart, so mgcv's basis may differ from spplus's."""


class AliasingWarning(SpplusWarning):
    """Some terms are collinear, so their separate coefficients and tests mean nothing."""


class MgcvVersionWarning(SpplusWarning):
    """The model differs between releases of mgcv, and the call does not say which to follow."""


class ConfoundingWarning(SpplusWarning):
    """The adjustment for spatial confounding is unreliable, or a part of it was left out.

    Location explains nearly all of a covariate, or the augmented model omits a covariate's spatial
    trend because the spatial smooth already adjusts for it, or `compare` omits a model.
    """


class LittleVariationWarning(ConfoundingWarning):
    """A covariate's regression on location leaves little variation, or shrinks the residuals."""


class NoTrendWarning(ConfoundingWarning):
    """The augmented model omits a covariate's trend, which the spatial smooth fully adjusts for."""


class NarrowBandWarning(SpplusWarning):
    """The confidence band of a curve is known to cover the true curve too seldom."""


class ExtrapolationWarning(SpplusWarning):
    """New data lie far outside the data that the model was fitted to."""


class RWarning(SpplusWarning):
    """A warning that R gave."""


def warn(message: str, category: type[SpplusWarning] = SpplusWarning, subject: str = "") -> None:
    """Give a warning that points at the first line outside spplus, which the user can change.

    `subject` is the part of the message that names the regression concerned. Inside `gathered`, the
    warning is collected and not shown.
    """
    if (caught := gathering.get()) is not None:
        caught.append(warning := category(message))
        warning.subject = subject
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Hold back the warnings raised in the block, and give each distinct warning once at its end.

    Warnings that differ only in the regression that they name become one, which names them all.
    """
    try:
        with gathered() as caught:
            yield
    finally:
        subjects: dict[tuple[type[SpplusWarning], str, str], dict[str, None]] = {}
        for warning in caught:
            before, subject, after = str(warning).partition(warning.subject or "\0")
            subjects.setdefault((type(warning), before, after), {})[subject] = None
        for (category, before, after), (*others, last) in subjects.items():
            together = f"{', '.join(others)} and {last}" if others else last
            warn(before + together + after, category, together)
