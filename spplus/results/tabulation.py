"""The interface through which the package maketables puts a fit in Word, LaTeX or HTML tables."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
_COLUMNS |= {"conf_low": "ci95l", "conf_high": "ci95u"}
_STATISTICS = {"N": "nobs", "adj_r2": "r_squared", "ll": "llf"}
_STATISTICS |= {name: name for name in ("aic", "bic", "edf", "deviance", "deviance_explained")}


@dataclass(frozen=True, eq=False)
class TableColumn:
    """A fit's effects with chosen intervals, for `maketables.ETable`."""

    fit: Any
    effects: pd.DataFrame
    note: str

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.effects.rename(columns=_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        fit = self.fit
        request = fit._request
        if fit.model == "first_stage":
            return str(request.treated[0])
        is_factor = isinstance(request.design.response, pd.Categorical)
        return str(request.meaning.event if is_factor else request.design.response_label)

    def __maketables_stat__(self, key: str) -> Any:
        if key == "se_type":
            return self.note
        return getattr(self.fit, _STATISTICS[key]) if key in _STATISTICS else None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"edf": "Total edf", "deviance_explained": "Deviance explained"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "edf", "deviance_explained", "se_type"]
