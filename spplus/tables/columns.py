"""A column of text cells as numbers, truth values or labels, with the doubts about it."""

import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import option, shown
from spplus.tables.cells import (
    LOGICAL,
    MISSING,
    MISSING_NUMBER,
    OTHER_MARK,
    is_number,
    proven_marks,
    tidy,
    to_number,
    with_sign_first,
)
from spplus.tables.dates import look_like_dates
from spplus.tables.headers import r_name
from spplus.tables.levels import LARGEST_EXACT, whole_numbers
from spplus.tables.options import Doubt, ReadOptions, Severity

_MANY_NUMBERS = 10
_MOST_LEVELS = 1000  # beyond this a column holds names, among which near-twins are normal
_DECORATION = " \xa0%$€£¥<>()"

LineOf = Callable[[int], int]


class TextColumn:
    """The cells of one column. Each distinct cell is examined once."""

    def __init__(self, name: str, cells: pd.Series, options: ReadOptions, line_of: LineOf) -> None:
        self.name, self.options, self._line_of = name, options, line_of
        codes, distinct = pd.factorize(cells)
        # A gap has the code -1, and so finds the blank at the end.
        self.labels = [*map(tidy, distinct.tolist()), ""]
        self.codes = np.where(codes < 0, len(distinct), codes)
        self.counts = np.bincount(self.codes, minlength=len(self.labels))
        self.doubts: list[Doubt] = []

    def convert(self, file_marks: Collection[str]) -> Any:
        """Return the column as booleans, numbers or text, and record any doubts about it.

        `file_marks` are the decimal marks in use elsewhere in the file.
        """
        if self.name in self.options.text:
            return self._as_text({"", *self.options.missing})
        if {self.name, r_name(self.name)} & set(self.options.labels):
            return self._as_text(MISSING.union(self.options.missing))
        gaps = MISSING_NUMBER.union(self.options.missing)
        present = [label for label in self.labels if label not in gaps]
        forced = self.name in self.options.numeric
        if present and not forced and all(label in LOGICAL for label in present):
            values = self._spread(pd.array([LOGICAL.get(x) for x in self.labels], "boolean"))
            return values if values.isna().any() else values.to_numpy(bool)
        if not forced and self._are_codes(present):
            return self._as_text(gaps)
        if (numbers := self._as_numbers(present, file_marks)) is not None:
            return numbers
        if forced:
            raise InputError(self.doubts[0].message)
        self._check_dates(present)
        self._check_labels(present)
        return self._as_text(MISSING.union(self.options.missing))

    def where(self, label: str) -> str:
        """Return a phrase for a message, with the column and line of this text's first cell."""
        first = int(np.argmax(self.codes == self.labels.index(label)))
        return f"Column {self.name!r} has {shown(label)} on line {self._line_of(first)}"

    def doubt(self, severity: Severity, label: str, rest: str) -> None:
        """Record a doubt about the first cell with this text."""
        self.doubts.append(Doubt(self.name, severity, self.where(label) + rest))

    def _spread(self, distinct: Any) -> Any:
        """Expand an array with a value for each distinct cell to a value for each row."""
        return distinct.take(self.codes)

    def _as_text(self, gaps: Collection[str]) -> Any:
        """Return the column as text, with NaN for each cell that is among `gaps`."""
        labels = pd.Series([np.nan if label in gaps else label for label in self.labels])
        return self._spread(labels.array)

    def _are_codes(self, present: list[str]) -> bool:
        """Return True, and record a doubt, if the cells are codes such as 01001 and 37009.

        Digits of one width, some with leading zeros, are labels and not numbers.
        """
        padded = next((label for label in present if re.fullmatch(r"0\d+", label)), None)
        if padded is None or not all(x.isdigit() and len(x) == len(padded) for x in present):
            return False
        advice = option("numeric", self.name)
        self.doubt(
            Severity.NOTE,
            padded,
            f", so it is kept as text, where R's read.csv would drop the zeros. "
            f"Give {advice} for numbers, or {option('text', self.name)} to confirm.",
        )
        return True

    def _as_numbers(self, present: list[str], file_marks: Collection[str]) -> Any:
        """Return the column as numbers, or None if a cell or the decimal mark is in doubt."""
        marks = [self.options.decimal] if self.options.decimal else list(OTHER_MARK)
        readings = {mark: _read_all(present, mark) for mark in marks}
        whole = {mark: numbers for mark, numbers in readings.items() if numbers is not None}
        if not whole:
            self._check_strays(present, marks)
            return None
        mark = self._choose_mark(whole, file_marks)
        if mark is None:
            return None
        if len(present) > 1 and all(with_sign_first(label) != label for label in present):
            rest = (
                f", and all its cells are negative. For labels, give {option('text', self.name)}."
            )
            self.doubt(Severity.NOTE, present[0], rest)
        values = np.array([whole[mark].get(label, np.nan) for label in self.labels])
        sentinels = [to_number(cell, mark) for cell in self.options.missing]
        # A long code was matched as text, because nearby integers round to the same float.
        short = [n for n in sentinels if n is not None and not LARGEST_EXACT < abs(n) < 2**64]
        values[np.isin(values, short)] = np.nan
        return self._spread(self._exact(values))

    def _exact(self, values: np.ndarray) -> Any:
        """Return the floats, or an exact form if they are identifiers that a float would round.

        The exact form is 64-bit integers, or text if the identifiers are too long for those.
        """
        present = {x for x, value in zip(self.labels, values, strict=True) if not np.isnan(value)}
        is_long = (np.abs(values) > LARGEST_EXACT).any()
        if not is_long or not all(re.fullmatch(r"[-+]?[0-9]{1,30}", x) for x in present):
            return values
        exact = whole_numbers([int(x) if x in present else None for x in self.labels])
        if exact is None:
            text = pd.Series([label if label in present else np.nan for label in self.labels])
            return values if self.name in self.options.numeric else text.array
        return exact

    def _choose_mark(
        self, readings: dict[str, dict[str, float]], file_marks: Collection[str]
    ) -> str | None:
        """Return the column's decimal mark, or record a doubt and return None if it is unclear.

        A mark may stand between thousands only where the file has no other use for it.
        """
        if self.options.decimal:
            return self.options.decimal
        if len(readings) == 1:
            ((mark, numbers),) = readings.items()
            grouped = next((label for label in numbers if OTHER_MARK[mark] in label), None)
            has_both = any(mark in label and OTHER_MARK[mark] in label for label in numbers)
            if grouped is None or has_both or OTHER_MARK[mark] not in file_marks:
                return mark
        else:
            grouped = next((x for x, n in readings["."].items() if n != readings[","][x]), None)
            if grouped is None or len(file_marks) == 1:
                return next(iter(file_marks), ".")
        self.doubt(
            Severity.AMBIGUOUS,
            grouped,
            ", and the file does not show whether the mark in it is a decimal mark or stands "
            f"between thousands. Give {option('decimal', '.')} or {option('decimal', ',')}.",
        )
        return None

    def _check_strays(self, present: list[str], marks: list[str]) -> None:
        """Record a doubt if the column seems meant as numbers, but some cell is not a number."""
        amounts = {label for label in present if is_number(label.strip(_DECORATION + "-"))}
        words = set(present) - amounts
        count = dict.fromkeys(self.labels, 0)
        for label, times in zip(self.labels, self.counts.tolist(), strict=True):
            count[label] += times
        mostly = sum(map(count.__getitem__, amounts)) >= sum(map(count.__getitem__, words))
        varied = len(amounts) >= _MANY_NUMBERS and len(amounts) > 3 * len(words)
        if not (mostly or varied or self.name in self.options.numeric):
            return
        strays = min(
            ([label for label in present if to_number(label, mark) is None] for mark in marks),
            key=lambda labels: sum(map(count.__getitem__, labels)),
        )
        others = sum(map(count.__getitem__, set(strays))) - 1
        more = f" (and {others} more such cells)" if others else ""
        reason = "has the wrong decimal mark" if proven_marks(strays[:1]) else "is not a number"
        self.doubt(
            Severity.NOT_NUMBERS,
            strays[0],
            f", which {reason}{more}. Correct it, "
            f"or give {option('missing', strays[0][:40])} if it means a missing value, "
            f"or {option('text', self.name)} if the column holds labels.",
        )

    def _check_dates(self, present: list[str]) -> None:
        """Record a doubt if the column is mostly dates, with a few other cells.

        Those cells would hide the dates from a model's check for dates that are text.
        """
        if self.doubts or len(present) < _MANY_NUMBERS:
            return
        sample = present[:_MOST_LEVELS]
        others = [label for label in sample if not look_like_dates([label])]
        if 0 < len(others) < len(sample) / 4:
            advice = option("missing", others[0][:40])
            rest = f" among dates, so it is kept as text. Correct that, or give {advice}."
            self.doubt(Severity.NOT_NUMBERS, others[0], rest)

    def _check_labels(self, present: list[str]) -> None:
        """Record a doubt if "NA" may be a code, or two labels differ only in case or the like."""
        levels = list(dict.fromkeys(present))
        if self.doubts or len(levels) > _MOST_LEVELS:
            return
        advice = option("text", self.name)
        if "NA" in self.labels and all(re.fullmatch("[A-Z]{2}", level) for level in levels):
            rest = f", read as missing, as R reads it. If it is a code, give {advice}."
            self.doubt(Severity.NOTE, "NA", rest)
        first_spelling: dict[str, str] = {}
        for level in levels:
            key = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
            if (twin := first_spelling.setdefault(key, level)) != level:
                rest = f", and {shown(twin)} above it. They count as two levels: correct one, "
                self.doubt(Severity.NOTE, level, f"{rest}or give {advice} to confirm.")
                return


def _read_all(labels: list[str], mark: str) -> dict[str, float] | None:
    """Return each label's number under a decimal mark, or None if any label is not a number."""
    numbers = {}
    for label in labels:
        if (number := to_number(label, mark)) is None:
            return None
        numbers[label] = number
    return numbers
