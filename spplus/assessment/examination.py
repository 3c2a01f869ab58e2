"""The run of all the checks of `assess`, with the tables of scales, bounds and comparisons."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from spplus.assessment import bounds, effect_checks, measurement, moving, noise_checks, scale_check
from spplus.assessment.adoption import time_since_adoption
from spplus.assessment.check import Check
from spplus.assessment.comparisons import Comparisons, comparison_table
from spplus.assessment.controls import straight_controls
from spplus.assessment.ladder import Ladder, varied_smooths
from spplus.assessment.period_maps import PeriodMaps
from spplus.assessment.periods import Period
from spplus.assessment.scales import Scales, fit_scales
from spplus.assessment.targets import estimates
from spplus.assessment.unpenalised import UnpenalisedFit
from spplus.assessment.varying_effect import constant_in_space
from spplus.assessment.working import WorkingModel
from spplus.errors import FitError, InputError
from spplus.matrices.threads import progress
from spplus.models.analysis import Analysis
from spplus.results.inference import critical_value

_OF_ONE_COLUMN = ("linearity", "varying effect", "adoption", "measurement error")


class Examination:
    """All that the checks find in a fit of `analysis`, whose targets have these `effects`.

    The targets in `lagged` stand for a distributed lag, whose shape is not checked.
    """

    def __init__(
        self,
        analysis: Analysis,
        model: WorkingModel,
        effects: pd.DataFrame,
        period: Period | None,
        lagged: Sequence[str] = (),
    ) -> None:
        self._lagged = lagged
        self._analysis, self._model, self._period = analysis, model, period
        self._errors = effects["std_error"]
        self.unchecked: dict[str, str] = {}
        self.scales, self.k, self.distance_unit = pd.DataFrame(), 0, ""
        self._comparisons: Comparisons | None = None
        self._scales: Scales | None = None
        self._maps: PeriodMaps | None = None
        self._by_period: list[UnpenalisedFit] = []
        most_bias: dict[str, float] = {}
        with self._attempt("comparison"):
            self._comparisons = self._compare()
        with self._attempt("scale"):
            scales = self._climb()
            most_bias = {name: scale_check.most_bias(model, scales, name) for name in model.targets}
            self._scales = scales
        with self._attempt("moving confounder"):
            if maps := self._maps_by_period():
                rung = moving.rung_in_formula(model, maps)
                for name in most_bias:
                    most_bias[name] += maps.most_bias(name, rung, model.influence(name))
        self.bounds = bounds.bounds_table(model, effects, most_bias)
        self.checks = self._run()
        self.comparisons = comparison_table(self._comparisons.rows if self._comparisons else [])

    def rename(self, names: dict[str, str], lead: str) -> None:
        """Give the terms the names that they have in a larger model, and lead each doubt."""
        self.bounds = self.bounds.rename(index=names)
        for table in (table for table in (self.scales, self.comparisons) if len(table)):
            table["term"] = table["term"].map(names)
        self.checks = [
            replace(check, term=names.get(check.term, check.term), wording=lead + check.wording)
            for check in self.checks
        ]
        self.unchecked = {name: lead + reason for name, reason in self.unchecked.items()}

    def _run(self) -> list[Check]:
        """Return the result of every check. A term's checks come with the causes first."""
        model, period, errors = self._model, self._period, self._errors
        model_checks: dict[str, Callable[[WorkingModel], Check | None]]
        model_checks = {"convergence": noise_checks.convergence}
        if not model.request.meaning.survey:  # whose intervals assume nothing of the noise
            model_checks |= {
                "overdispersion": noise_checks.dispersion,
                "residual pattern": noise_checks.residual_pattern,
                "shared sites": noise_checks.shared_sites,
            }
        term_checks: dict[str, Callable[[str], Check | None]] = {
            "variation left": partial(effect_checks.variation_left, model),
            "patches": partial(measurement.steps_between_patches, model, period=period),
            "measurement error": partial(measurement.effect_of_error, model),
            "adoption": partial(time_since_adoption, model, period=period),
            "moving confounder": self._moving_confounder,
            "curved controls": lambda name: straight_controls(model, name, errors[name]),
            "comparison": self._comparison,
            "varying effect": partial(constant_in_space, model),
            "linearity": partial(effect_checks.linear, model),
            "scale": self._scale,
            "decisive rows": partial(effect_checks.decisive_rows, model),
        }
        steps = [(title, partial(check, model)) for title, check in model_checks.items()]
        steps += [
            (title, partial(check, name))
            for name in model.targets
            for title, check in term_checks.items()
            if name not in self._lagged or title not in _OF_ONE_COLUMN
        ]
        results = []
        with progress("Checks", len(steps)) as advance:
            for title, step in steps:
                with self._attempt(title):
                    results.append(step())
                advance()
        return [*filter(None, results)]

    def _moving_confounder(self, name: str) -> Check | None:
        if self._maps is None:
            return None
        return moving.moving_confounder(self._model, name, self._maps, self._by_period)

    def _comparison(self, name: str) -> Check | None:
        if self._comparisons is None:
            return None
        return self._comparisons.check(name, self._errors[name], self._period)

    def _scale(self, name: str) -> Check | None:
        if self._scales is None:
            return None
        return scale_check.dependence_on_scale(self._model, self._scales, name, self._errors[name])

    def _compare(self) -> Comparisons | None:
        """Return the comparisons within and between sites or groups, or None if none repeats."""
        model = across = self._model
        if model.has_repeats:
            unit, noun = model.places.site, "site" if model.places.points is not None else "area"
        elif model.groups is not None and model.groups.max() + 1 < len(model.groups):
            unit, noun = model.groups, "group"
        else:
            return None
        if (analysis := self._analysis.with_smaller_stages()) is not self._analysis:
            across = WorkingModel(analysis.fit(model.fit.model), model.intervals)
        return Comparisons(model, across, unit, noun)

    def _climb(self) -> Scales:
        """Fit the effects at each size of the ladder, and keep their table."""
        model, period = self._model, self._period
        null = estimates(self._analysis.fit("null"), model.targets, model.intervals)
        ladder = Ladder(model.request, varied_smooths(model.request)[0])
        is_map = not ladder.spec.by and {*ladder.spec.variables} == {*model.places.names}
        maps = PeriodMaps(model, period) if period and is_map else None
        scales = fit_scales(model, ladder, maps=maps)
        self._maps, self._by_period = maps, scales.by_period
        # With no adjustment, the null model's own effects are the ones to show.
        scales.fits[0] = replace(scales.fits[0], **null[["estimate", "std_error"]].to_dict())
        is_clustered = model.clusters is not None
        critical = model.critical if is_clustered else critical_value(model.asked.level, np.inf)
        self.scales, self.distance_unit = scales.table(critical), scales.unit
        self.k = ladder.formula_k
        return scales

    def _maps_by_period(self) -> PeriodMaps | None:
        """Return the maps for each period, or None if there are none or the ladder's are such."""
        model, period, spatial = self._model, self._period, self._model.request.spatial
        if (
            period is None
            or spatial is None
            or (spatial.by and moving.uses_period(spatial, period))
        ):
            return None
        if self._maps is None:
            maps = PeriodMaps(model, period)
            self._by_period, self._maps = moving.fits_on_own_ladder(model, maps), maps
        if not self._by_period:
            raise InputError("The periods have too few sites for a map in each.")
        return self._maps

    @contextmanager
    def _attempt(self, check: str) -> Iterator[None]:
        """Record why a check was not made, if its block raises InputError or FitError."""
        try:
            yield
        except (InputError, FitError) as error:
            self.unchecked[check] = str(error)
