"""The effects from no adjustment to the finest, with one map and with a map for each period."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from spplus.assessment.bandwidth import bandwidths
from spplus.assessment.ladder import Ladder
from spplus.assessment.period_maps import PeriodMaps
from spplus.assessment.spectrum import PatternByScale, spectra
from spplus.assessment.unpenalised import Regression, UnpenalisedFit, kept_columns
from spplus.assessment.working import WorkingModel
from spplus.matrices.arrays import FloatArray
from spplus.matrices.threads import progress
from spplus.matrices.tiled import BasisMatrix
from spplus.smooths import Smooth


@dataclass(frozen=True, eq=False)
class Scales:
    """The unpenalised regression at each size of a ladder, and the spectra of what each leaves."""

    ladder: Ladder
    fits: list[UnpenalisedFit]
    spectra: list[PatternByScale]
    unit: str  # the unit in which the fits' distances are measured
    by_period: list[UnpenalisedFit] = field(default_factory=list)

    def most_bias(self, name: str, rung: int, influence: FloatArray) -> float:
        """Return the largest bias in influence'z from pattern finer than `fits[rung]`'s basis."""
        return sum(spectrum.most_bias(name, rung, influence) for spectrum in self.spectra)

    def table(self, critical: float) -> pd.DataFrame:
        """Return the table of `Assessment.scales`, whose intervals reach `critical` errors."""
        table, distances = _rows(self.fits, critical), {fit.k: fit.distance for fit in self.fits}
        table.insert(0, "distance", [distances[k] for k, _ in table.index])
        if self.by_period:
            table = table.join(_rows(self.by_period, critical).add_prefix("by_period_"))
        return table.reset_index()


def _rows(fits: list[UnpenalisedFit], critical: float) -> pd.DataFrame:
    rows = [(f.k, name, f.estimate[name], f.std_error[name]) for f in fits for name in f.estimate]
    table = pd.DataFrame(rows, columns=["k", "term", "estimate", "std_error"])
    estimate, reach = table["estimate"], critical * table["std_error"]
    return table.assign(conf_low=estimate - reach, conf_high=estimate + reach).set_index(
        ["k", "term"]
    )


def fit_scales(
    model: WorkingModel,
    ladder: Ladder,
    bases: Iterable[Sequence[Smooth]] = (),
    maps: PeriodMaps | None = None,
) -> Scales:
    """Fit the unpenalised regression with no spatial basis, and then at each size of the ladder.

    `bases` holds the smooths for the ladder's sizes, if they have been built already. With `maps`,
    each size is also tried as a map for each period, beside one map at the formula's k.
    """
    ks, regression, (bandwidth, unit) = ladder.sizes(), Regression(model), bandwidths(model, ladder)
    scales, smaller = Scales(ladder, [], spectra(model, ladder), unit), []
    growing = iter(bases or ladder.smooths([*map(ladder.at, ks)]))
    with progress("The effects by scale", len(ks) + 1) as advance:
        for k in (1, *ks):
            basis = [*map(kept_columns, next(growing))] if k > 1 else []
            fit, projection = regression.beyond(basis, k, bandwidth)
            scales.fits.append(fit)
            for spectrum in scales.spectra:
                spectrum.add(basis, projection)
            smaller += [(k, basis)] if maps and k > 1 else []
            if maps and k >= min(ladder.formula_k, ks[-1]):  # those below waited for the fixed map
                scales.by_period.extend(fits_by_period(regression, maps, smaller))
                smaller = []
            advance()
    return scales


def fits_by_period(
    regression: Regression, maps: PeriodMaps, bases: Sequence[tuple[int, Sequence[BasisMatrix]]]
) -> Iterable[UnpenalisedFit]:
    """Yield the fit with each basis in every period, beside the last basis as one fixed map."""
    last_k, last = bases[-1]
    for k, basis in bases:
        fixed = last if k < last_k else ()
        others = regression.n_columns + sum(part.shape[1] for part in fixed)
        if by_period := maps.add(k, basis, others):
            yield regression.by_period(fixed, by_period, k)
