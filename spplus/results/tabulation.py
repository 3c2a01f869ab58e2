"""What the package maketables asks of a model, to set it beside others in Word, LaTeX or HTML."""

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import pandas as pd

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
_COLUMNS |= {"conf_low": "ci95l", "conf_high": "ci95u"}
_STATISTICS = {"N": "nobs", "adj_r2": "r_squared", "ll": "llf"}
_STATISTICS |= {name: name for name in ("aic", "bic", "edf", "deviance", "deviance_explained")}


def hide_from_maketables() -> None:
    """It takes whatever has `bse` for a model of statsmodels, and would list the basis too."""
    if sys._getframe(2).f_globals.get("__name__") == "maketables.extractors":
        raise AttributeError("maketables is to use its plug-in attributes")


class Tabulated(ABC):
    """Something that `maketables.ETable` takes."""

    @abstractmethod
    def _as_column(self) -> "TableColumn": ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._as_column().effects.rename(columns=_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        fit = self._as_column().fit
        request = fit._request
        if fit.model == "first_stage":
            return str(request.treated[0])
        is_factor = isinstance(request.design.response, pd.Categorical)
        return str(request.meaning.event if is_factor else request.design.response_label)

    def __maketables_stat__(self, key: str) -> Any:
        column = self._as_column()
        if key == "se_type":
            return column.note
        return getattr(column.fit, _STATISTICS[key]) if key in _STATISTICS else None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"edf": "Total edf", "deviance_explained": "Deviance explained"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "edf", "deviance_explained", "se_type"]


@dataclass(frozen=True, eq=False)
class TableColumn(Tabulated):
    """A fit's effects with chosen intervals, for `maketables.ETable`."""

    fit: Any
    effects: pd.DataFrame
    note: str

    @classmethod
    def of(
        cls, fit: Any, effects: pd.DataFrame, level: float, cov_type: str, groups: Any
    ) -> "TableColumn":
        name = groups if isinstance(groups, str) else getattr(groups, "name", None)
        notes = {"bayes": "Bayesian", "cluster": "clustered", "spatial": "spatial blocks"}
        note = notes.get(cov_type, cov_type)
        note += f" by {name}" if name else ""
        return cls(fit, effects, note + ("" if level == 0.95 else f", {100 * level:g}% intervals"))

    def _as_column(self) -> "TableColumn":
        return self
