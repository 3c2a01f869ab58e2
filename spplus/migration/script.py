"""A Python script under construction. Each value is kept beside the text that would give it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Written:
    value: Any
    text: str


def literal(value: Any) -> Written:
    return Written(value, _source(value))


def dictionary(entries: Mapping[str, Written]) -> Written:
    text = ", ".join(f"{_source(key)}: {entry.text}" for key, entry in entries.items())
    return Written({key: entry.value for key, entry in entries.items()}, f"{{{text}}}")


def _source(value: Any) -> str:
    if isinstance(value, np.generic | np.ndarray):
        return _source(value.tolist())
    if isinstance(value, str):
        has_double_quotes = '"' in value and "'" not in value
        return repr(value) if has_double_quotes else json.dumps(value, ensure_ascii=False)
    if isinstance(value, dict):
        return dictionary({key: literal(item) for key, item in value.items()}).text
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_source, value))}]"
    if isinstance(value, float):
        return f'float("{value}")' if value - value != 0 else repr(float(value)).removesuffix(".0")
    return repr(value)


@dataclass
class Script:
    """The steps that prepare `data`, and the arguments of the call."""

    data: pd.DataFrame
    formula: str = ""
    function: str = "gam"
    steps: list[str] = field(default_factory=list)
    arguments: dict[str, Written] = field(default_factory=dict)
    env: dict[str, Written] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    needs_saved: bool = False

    def from_saved(self, value: Any, text: str) -> Written:
        """A value that is too long to print, which the script reads from the saved model."""
        self.needs_saved = True
        return Written(value, f"saved.{text}")

    def set_column(self, name: str, values: Written) -> None:
        self.data[name] = values.value
        self.steps.append(f"data[{_source(name)}] = {values.text}")

    def keywords(self) -> dict[str, Written]:
        return self.arguments | ({"env": dictionary(self.env)} if self.env else {})

    def values(self) -> dict[str, Any]:
        return {name: entry.value for name, entry in self.keywords().items()}

    def text(self, model_path: str, reads_data: str) -> str:
        """The script. `reads_data` is the Python expression that gives the table."""
        needs_pandas = any("pd." in step for step in self.steps)
        keywords = (f"{name}={entry.text}" for name, entry in self.keywords().items())
        lines = [
            *["import pandas as pd"] * needs_pandas,
            "import spplus",
            "",
            f"data = {reads_data}",
            *[f"saved = spplus.read_gam({_source(model_path)})"] * self.needs_saved,
            *self.steps,
            f"fit = spplus.{self.function}(",
            *(f"    {argument}," for argument in (_source(self.formula), "data", *keywords)),
            ")",
        ]
        return "\n".join(lines)
