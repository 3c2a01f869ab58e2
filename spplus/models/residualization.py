"""The first stage of spatial+ alone, for a second stage that is fitted elsewhere."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from spplus.formula.design import Predictors
from spplus.matrices.arrays import FloatArray
from spplus.models.analysis import Analysis, analyse
from spplus.request.arguments import with_keywords
from spplus.request.model_table import MODELS
from spplus.request.new_rows import check_new_rows
from spplus.request.options import SpatialOptions
from spplus.request.stages import chosen_stage
from spplus.results.about_rows import about_rows
from spplus.results.fit import internals
from spplus.results.layout import Lines, Note, Summary
from spplus.results.prediction import linear_predictor
from spplus.results.rows import as_frame
from spplus.results.saving import Savable
from spplus.results.summary import first_stage_table, stage_notes


@with_keywords
def residualize(formula: str, data: Any, **options: Unpack[SpatialOptions]) -> "Residualization":
    """Run only the first stage of spatial+, which takes each covariate's spatial trend out of it.

    The residual is r = x - f(location). The formula must still have the response, because the
    response decides which rows are complete, and for most families the rows' weights too.

    Args:
        formula, data: As in `gam`.
        options: The other arguments of `spatial_plus`.

    Returns:
        A `Residualization`, with the `residuals` that spatial+ would use.

    Example:
        >>> boston = spplus.load_dataset("boston")
        >>> first = spplus.residualize("log(CMEDV) ~ NOX + RM + s(x, y, k=50)", boston)
        >>> print(first.residuals.std().round(3).to_dict())
        {'NOX': 0.044, 'RM': 0.562}
    """
    return Residualization(analyse(formula, data, **options))


class Residualization(Savable):
    """The result of `residualize`: the regression of each treated covariate on location.

    Attributes:
        fits: Each treated column's `Fit`, under the column's name in the model matrix.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.fits = analysis.first_stages()
        self._request = analysis.request

    @property
    def residuals(self) -> pd.DataFrame:
        """The covariates less their trends, on the index of the data. Dropped rows are NaN."""
        return self._less_trends(self._fitted_trends(), self._request.design.shown_rows)

    @property
    def trends(self) -> pd.DataFrame:
        """The fitted spatial trends, with a column for each treated covariate."""
        return as_frame(self._fitted_trends(), self._request.design.shown_rows, list(self.fits))

    def transform(self, newdata: Any) -> pd.DataFrame:
        """Return the covariates of `newdata` less the trends that were fitted.

        The trends are not fitted again, and `newdata` does not need the response.
        """
        design = self._request.design
        inputs = [internals(fit).inputs(location_only=True) for fit in self.fits.values()]
        rows = design.evaluate(newdata)
        specs = [spec for stage_specs, _ in inputs for spec in stage_specs]
        check_new_rows(self._request, specs, rows, list(rows.table), newdata)
        trends = [
            linear_predictor(internals(fit).solution, rows, None).values
            for fit in self.fits.values()
        ]
        return self._less_trends(np.column_stack(trends), rows)

    def summary(self) -> Summary:
        """Return a summary that shows how much of each treated column location explains."""
        inner = replace(internals(next(iter(self.fits.values()))), model=MODELS["spatial_plus"])
        about = [f"First stage of: {self._request.design.formula.text}", *about_rows(inner)]
        notes = map(Note, stage_notes(chosen_stage(self._request)))
        return Summary([Lines(about), first_stage_table(list(self.fits.items())), *notes])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _fitted_trends(self) -> FloatArray:
        return np.column_stack([internals(fit).solution.fitted for fit in self.fits.values()])

    def _less_trends(self, trends: FloatArray, rows: Predictors) -> pd.DataFrame:
        """Return the treated columns of the rows, less the given trends."""
        treated = [self._request.design.parametric_names.index(name) for name in self.fits]
        return as_frame(rows.parametric[:, treated] - trends, rows, list(self.fits))
