"""What the package maketables asks of a model, to set it beside others in Word, LaTeX or HTML."""

import sys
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


class Tabulated:
    """A part of `Fit`."""

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        return self.tidy().drop(self._inner.not_effects).rename(columns=_COLUMNS)

    @property
    def __maketables_depvar__(self: Any) -> str:
        is_stage = self.model == "first_stage"
        return str(self._request.treated[0] if is_stage else self._request.design.response_label)

    def __maketables_stat__(self, key: str) -> Any:
        return getattr(self, _STATISTICS[key]) if key in _STATISTICS else None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"edf": "Total edf", "deviance_explained": "Deviance explained"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "edf", "deviance_explained"]
