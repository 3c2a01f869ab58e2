"""What a user can say about a file, and what the readers give back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import option


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`. None leaves the matter to the reader."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skip: int | None = None
    skip_footer: int | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    table: str | None = None
    labels: tuple[str, ...] = ()  # columns that a fit had as text, if the file has them

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.sep is not None and not _can_separate(self.sep):
            raise InputError(
                f"sep must be one punctuation mark, a space or a tab, not {self.sep!r}."
            )
        for name, count in (("skip", self.skip), ("skip_footer", self.skip_footer)):
            if count is not None and not (isinstance(count, int) and count >= 0):
                raise InputError(f"{name} must be a number of lines, 0 or more, not {count!r}.")
        for column in set(self.text) & set(self.numeric):
            raise InputError(f"Column {column!r} cannot be read both as text and as numbers.")


def _can_separate(sep: object) -> bool:
    return isinstance(sep, str) and len(sep) == 1 and sep in ",;\t |:!#$%&*/=@^~"


class Severity(Enum):
    """How much a doubt stands in the way."""

    NOTE = auto()  # the column is usable, but may not be what its owner meant
    NOT_NUMBERS = auto()  # meant as numbers, left as text
    AMBIGUOUS = auto()  # has two readings, and an option must choose


@dataclass(frozen=True)
class Doubt:
    """A possible fault in a file's column, which matters only to a model that uses the column."""

    column: str | None  # None where it concerns the whole table
    severity: Severity
    message: str


@dataclass(frozen=True, eq=False)
class LoadedFrame:
    """A file's frame, with the doubts about its columns."""

    frame: pd.DataFrame
    doubts: list[Doubt] = field(default_factory=list)


def choose(names: Sequence[str], wanted: str | None, kind: str) -> str:
    """Return the name of the sheet, layer or data frame to read: `wanted`, or the only name.

    If that does not settle it, the error lists the names to choose from.
    """
    if not names:
        raise InputError(f"The file holds no {kind} with data.")
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is not None and wanted in names:
        return wanted
    problem = f"several {kind}s" if wanted is None else f"no {kind} {wanted!r}"
    raise InputError(
        f"The file holds {problem}. Choose from {', '.join(map(repr, names))}, "
        f"as in {option('table', names[0])}."
    )
