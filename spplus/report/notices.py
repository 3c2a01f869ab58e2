"""Findings and warnings, each under a heading in plain words."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from spplus import errors

# A subclass comes before its base.
_HEADINGS: dict[type[Warning], str] = {
    errors.DroppedRowsWarning: "Some rows were left out",
    errors.ConvergenceWarning: "A fit did not converge, so its numbers cannot be trusted",
    errors.LocalMinimumWarning: "Another amount of smoothing fits better than the one used",
    errors.TiedEigenvaluesWarning: "The answer depends on an arbitrary choice of basis",
    errors.BasisWarning: "A smooth's basis was changed, or is open to doubt",
    errors.NoTrendWarning: "No trend term was needed",
    errors.ConfoundingWarning: "A covariate is hard to tell apart from location",
    errors.ExtrapolationWarning: "A prediction lies far outside the data",
    errors.MgcvVersionWarning: "Releases of mgcv differ on this model",
    errors.NarrowBandWarning: "A curve's band may be too narrow",
    errors.RWarning: "R gave a warning",
}


@dataclass(frozen=True)
class Notice:
    """A finding or a warning under a heading. `mood` sets how the page styles it."""

    heading: str
    text: str
    mood: Literal["doubt", "caution", "fine", "unknown"] = "doubt"


def notices_of(warnings: Iterable[Any]) -> list[Notice]:
    """Return a notice for each distinct warning, given as a text, a warning or its record."""
    notices = []
    for item in warnings:
        warning = getattr(item, "message", item)
        headings = (text for kind, text in _HEADINGS.items() if isinstance(warning, kind))
        is_fine = isinstance(warning, errors.NoTrendWarning)
        notices.append(
            Notice(next(headings, "Warning"), str(warning), "fine" if is_fine else "doubt")
        )
    return list(dict.fromkeys(notices))
