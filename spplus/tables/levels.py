"""Factors as R holds them: integer codes, and text labels in a definite order."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Context, Decimal
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import listing
from spplus.matrices.arrays import IntArray

# The Unicode collation order, which puts these before digits, and digits before letters.
_PUNCTUATION = "\t\n\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_PRIMARY = {ord(mark): chr(rank) for rank, mark in enumerate(_PUNCTUATION)}
_PRIMARY |= str.maketrans({"ø": "o", "æ": "ae", "œ": "oe", "ł": "l", "đ": "d"})
_PRIMARY |= dict.fromkeys(range(0x300, 0x370), "")  # accents
LONG_NUMBER = 10**15  # from here on, R's and Excel's 15 digits cannot tell integers apart
LARGEST_EXACT = 2**53  # beyond this, a float cannot tell consecutive integers apart
_PLAIN_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})([eE][-+]?\d{1,2})?", re.ASCII)

# The contrasts that R gave a factor: the word "contrasts", the levels, and then either the name of
# a function, or the names of the columns and a row for each level. A plain tuple is safe in any
# pickle.
Contrasts = tuple[Any, ...]


def number_text(value: float, scipen: float = 0) -> str:
    """Write a number as R's `as.character` does: up to 15 digits, scientific only if shorter."""
    if math.isnan(value):
        return "NA"
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    if abs(value) < 1e5 and value == int(value) and scipen >= 0:
        return str(int(value))
    mantissa, exponent = f"{value:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = len(mantissa.partition(".")[2]) - int(exponent)
    fixed, scientific = f"{value:.{max(decimals, 0)}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + scipen else scientific


def level_label(value: Any) -> str:
    """Return a value as R's `as.character` writes it, so that 1, 1.0 and "1" are one level."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, numbers.Integral) and abs(int(value)) >= LONG_NUMBER:
        return str(value)
    if not isinstance(value, numbers.Real):
        return str(value)
    is_long = LONG_NUMBER <= abs(number := float(value)) <= LARGEST_EXACT
    return f"{number:.0f}" if is_long else number_text(number)


def plain_label(label: str) -> str:
    """Return a numeric label in one spelling, so that 01001, 1001.0 and 1.001e+03 give 1001.

    A label that is not a number is returned unchanged.
    """
    if not _PLAIN_NUMBER.fullmatch(label):
        return label
    return f"{Decimal(label).normalize(Context(prec=len(label))):f}"


def collate(labels: Iterable[str]) -> list[str]:
    """Sort as R does in an English locale: by letter, then accent, then lower case first."""

    def key(label: str) -> tuple[str, ...]:
        decomposed = unicodedata.normalize("NFD", label)
        folded = decomposed.casefold()
        return folded.translate(_PRIMARY), folded, decomposed.swapcase(), label

    return sorted(labels, key=key)


def levels_of(factor: pd.Categorical) -> list[str]:
    return list(factor.categories.tolist())


def make_factor(
    codes: IntArray,
    labels: Sequence[str],
    levels: Sequence[str] | None = None,
    ordered: bool = False,
) -> pd.Categorical:
    """Return the factor of `labels[codes]`. A code of -1 or a label outside `levels` is missing."""
    places = {
        level: i for i, level in enumerate(dict.fromkeys(labels if levels is None else levels))
    }
    lookup = np.array([*(places.get(label, -1) for label in labels), -1], dtype=np.int32)
    dtype = pd.CategoricalDtype(pd.Index(list(places), dtype=object), ordered)
    return pd.Categorical.from_codes(lookup[codes], dtype=dtype, validate=False)


def as_factor(values: Any) -> pd.Categorical:
    """Return values as a factor, with numbers in numerical order and booleans as FALSE and TRUE."""
    if isinstance(values, pd.Categorical):
        return values
    if values.dtype == bool:
        return make_factor(values.astype(np.int8), ["FALSE", "TRUE"])
    codes, distinct = pd.factorize(values, sort=True)
    return make_factor(codes, [number_text(value) for value in distinct.tolist()])


def used_levels(factor: pd.Categorical) -> list[str]:
    counts = np.bincount(factor.codes[factor.codes >= 0], minlength=len(factor.categories))
    return [level for level, count in zip(levels_of(factor), counts, strict=True) if count]


def with_levels(factor: pd.Categorical, levels: Sequence[str], ordered: bool) -> pd.Categorical:
    """Return the factor with its levels set to `levels`, followed by any others that occur."""
    if levels_of(factor) == list(levels) and factor.ordered == ordered:
        return factor
    return make_factor(factor.codes, levels_of(factor), [*levels, *used_levels(factor)], ordered)


def with_known_levels(
    factor: pd.Categorical, levels: Sequence[str], ordered: bool, label: str
) -> pd.Categorical:
    """Return the factor with exactly the fit's `levels`, and refuse a value of any new level."""
    recoded = with_levels(factor, levels, ordered)
    if len(recoded.categories) > len(levels):
        raise InputError(
            f"`{label}` has a new level that the model was not fitted to: "
            f"{listing(levels_of(recoded)[len(levels) :])}. Its levels are {listing(levels)}. "
            "Recode those rows, or leave them out."
        )
    return recoded


def with_contrasts(factor: pd.Categorical, contrasts: Contrasts | None) -> pd.Categorical:
    """Return the factor with R's contrasts attached.

    The contrasts are stored as the name of the categories, which pandas keeps through any subset or
    merge.
    """
    dtype = pd.CategoricalDtype(factor.categories.set_names([contrasts]), factor.ordered)
    return pd.Categorical.from_codes(factor.codes, dtype=dtype, validate=False)


def contrasts_of(factor: Any) -> Contrasts | None:
    """Return the contrasts that `with_contrasts` attached to a factor, or None."""
    name = factor.categories.name if isinstance(factor, pd.Categorical) else None
    return name if isinstance(name, tuple) and name[:1] == ("contrasts",) else None


def whole_numbers(values: Sequence[int | None]) -> Any:
    """Return the values as a pandas array of 64-bit integers, or None if they do not fit.

    A None among the values becomes a missing value.
    """
    present = [value for value in values if value is not None]
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(present) and max(present) <= np.iinfo(dtype).max:
            gaps = np.array([value is None for value in values])
            return pd.arrays.IntegerArray(np.array([v or 0 for v in values], dtype), gaps)
    return None
