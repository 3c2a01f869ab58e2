"""What the text of one cell can mean."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"})
# In a column of text these may be real labels, as "None" is for a treatment.
MISSING_NUMBER = MISSING | {
    *(".", "..", "-", "--", "–", "\N{EM DASH}", "?", "na", "Na", "N/a", "n.a.", "N.A.", "NAN"),
    *("Null", "None", "none", "missing", "Missing", "MISSING"),
}
LOGICAL = dict.fromkeys(("TRUE", "True", "true", "T"), True) | dict.fromkeys(
    ("FALSE", "False", "false", "F"), False
)
OTHER_MARK = {".": ",", ",": "."}

_INVISIBLE = "\ufeff\u200b\x1a"
# Minus signs, full-width digits and the spaces and apostrophes that stand between thousands.
_PLAIN = str.maketrans(
    "−–\uff0d\uff0b\uff0e\uff0c\xa0\u202f\u2009’'" + "".join(map(chr, range(0xFF10, 0xFF1A))),
    "---+.,     0123456789",
)

# Before pandas 3.1 the default parser can miss the nearest double by a unit in the last place.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
EXACT_NUMBERS: dict[str, Any] = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), re.escape(OTHER_MARK[decimal])
    plain = rf"(?:\d+(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?: \d{{3}})+)(?:{point}\d*)?"
    return re.compile(rf"[-+]?(?:{plain}|{grouped}|inf|infinity)", re.ASCII | re.IGNORECASE)


_NUMBER = {decimal: _number_pattern(decimal) for decimal in OTHER_MARK}


def tidy(cell: str) -> str:
    """Return a cell's text without padding, and with its accents in one Unicode form (NFC)."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell).strip().strip(_INVISIBLE).strip()


def to_number(cell: str, decimal: str) -> float | None:
    """Return the float nearest to a cell's text, or None if it is no number under `decimal`."""
    if not cell.isascii() or "'" in cell:
        cell = cell.translate(_PLAIN)
    if not _NUMBER[decimal].fullmatch(cell := with_sign_first(cell)):
        return None
    return float(cell.replace(OTHER_MARK[decimal], "").replace(" ", "").replace(",", "."))


def with_sign_first(cell: str) -> str:
    """Rewrite a negative number as -1.8, from the accountants' (1.8) or some databases' 1.8-."""
    if cell.endswith("-") and len(cell) > 1:
        return f"-{cell[:-1].strip()}"
    return f"-{cell[1:-1].strip()}" if cell.startswith("(") and cell.endswith(")") else cell


def is_number(cell: str) -> bool:
    """Return True if the cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_word(cell: str) -> bool:
    """Return True if the cell is neither a number nor a spelling of a missing number."""
    return cell not in MISSING_NUMBER and not is_number(cell)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves, as 0,5 proves a comma and 1,234 does not."""
    marks = set()
    for cell in cells:
        fitting = [mark for mark in OTHER_MARK if to_number(cell, mark) is not None]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks
