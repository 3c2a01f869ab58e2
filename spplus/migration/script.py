"""A Python script under construction. Each value is kept beside the text that would give it."""

import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors.refusals import Refused

WIDTH = 98  # of a comment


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
    remarks: list[str] = field(default_factory=list)  # comments on the model, for its owner
    needs_saved: bool = False
    is_on_frame: bool = False  # the saved model's, where expressions are columns already
    has_changed_columns: bool = False
    may_have_knots: bool = False  # where R did not save which of them it was given
    r_labels: dict[str, str] = field(default_factory=dict)  # where the formula's are not R's

    def saved_knots(self, knots: Mapping[str, Any]) -> dict[str, Written]:
        return {
            name: self.from_saved(own, f"knots[{_source(name)}]") for name, own in knots.items()
        }

    def from_saved(self, value: Any, text: str) -> Written:
        """A value that is too long to print, which the script reads from the saved model."""
        self.needs_saved = True
        return Written(value, f"saved.{text}")

    def set_column(self, name: str, values: Written) -> None:
        self.data[name] = values.value
        self.steps.append(f"data[{_source(name)}] = {values.text}")

    def allow(self, refusal: Refused) -> None:
        """R fitted it, so the script must too. Its owner is told what is wrong."""
        names = [*self.values().get("allow", ()), refusal.name]
        self.arguments["allow"] = Written(names, _source(names if names[1:] else names[0]))
        self.remarks.append(f"CHECK THIS MODEL: {refusal.problem} allow= keeps R's result.")

    def is_as_read(self, name: str) -> bool:
        """Whether a column is still that of the file, row for row."""
        changes = ("data = ", f"data[{_source(name)}] = ")
        return not self.is_on_frame and not any(step.startswith(changes) for step in self.steps)

    def keywords(self) -> dict[str, Written]:
        return self.arguments | ({"env": dictionary(self.env)} if self.env else {})

    def values(self) -> dict[str, Any]:
        return {name: entry.value for name, entry in self.keywords().items()}

    def lines(self, model_path: str, reads_data: str, result: str = "fit") -> list[str]:
        """`reads_data` is the Python expression that gives the table."""
        keywords = (f"{name}={entry.text}" for name, entry in self.keywords().items())
        return [
            *[f"saved = spplus.read_gam({_source(model_path)})"] * self.needs_saved,
            f"data = {'saved.frame.copy()' if self.is_on_frame else reads_data}",
            *self.steps,
            *comments("\n".join(textwrap.fill(remark, WIDTH) for remark in self.remarks)),
            f"{result} = spplus.{self.function}(",
            *(f"    {argument}," for argument in (_source(self.formula), "data", *keywords)),
            ")",
        ]


def comments(text: str) -> list[str]:
    """So that the whole output is a script, whatever the text holds."""
    lines = (line.replace("\0", "") for line in text.splitlines())
    return [f"# {line}".rstrip() for line in lines]


def with_imports(lines: list[str]) -> str:
    needs_pandas = any("pd." in line for line in lines if line.startswith("data["))
    return "\n".join([*["import pandas as pd"] * needs_pandas, "import spplus", "", *lines])
