"""Factors as R holds them: integer codes, and text labels in a definite order."""

import math
import numbers
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spplus.arrays import IntArray
from spplus.errors import InputError
from spplus.messages import listing

# The Unicode collation order, which puts these before digits, and digits before letters.
_PUNCTUATION = "\t\n\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_PRIMARY = {ord(mark): chr(rank) for rank, mark in enumerate(_PUNCTUATION)}
_PRIMARY |= str.maketrans({"ø": "o", "æ": "ae", "œ": "oe", "ł": "l", "đ": "d"})
_PRIMARY |= dict.fromkeys(range(0x300, 0x370), "")  # accents
_EXACT_IN_15_DIGITS = 10**15


def number_text(value: float) -> str:
    """R's `as.character`: up to 15 digits, in fixed notation unless scientific is shorter."""
    if math.isnan(value):
        return "NA"
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    if abs(value) < 1e5 and value == int(value):
        return str(int(value))
    mantissa, exponent = f"{value:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = len(mantissa.partition(".")[2]) - int(exponent)
    return min(f"{value:.{max(decimals, 0)}f}", f"{mantissa}e{exponent}", key=len)


def level_label(value: Any) -> str:
    """A category as R's `as.character` writes it, so that 1, 1.0 and "1" are one level."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, numbers.Integral) and abs(int(value)) >= _EXACT_IN_15_DIGITS:
        return str(value)
    return number_text(float(value)) if isinstance(value, numbers.Real) else str(value)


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
    """The factor of `labels[codes]`. A code of -1, or a label outside `levels`, is a gap."""
    places = {
        level: i for i, level in enumerate(dict.fromkeys(labels if levels is None else levels))
    }
    lookup = np.array([*(places.get(label, -1) for label in labels), -1], dtype=np.int32)
    dtype = pd.CategoricalDtype(pd.Index(list(places), dtype=object), ordered)
    return pd.Categorical.from_codes(lookup[codes], dtype=dtype, validate=False)


def as_factor(values: Any) -> pd.Categorical:
    """Numbers get their levels in numerical order, and booleans FALSE and TRUE."""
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
    """The same values under `levels`, followed by any other levels that occur."""
    if levels_of(factor) == list(levels) and factor.ordered == ordered:
        return factor
    return make_factor(factor.codes, levels_of(factor), [*levels, *used_levels(factor)], ordered)


def with_known_levels(
    factor: pd.Categorical, levels: Sequence[str], ordered: bool, label: str
) -> pd.Categorical:
    """The same values under exactly `levels`."""
    recoded = with_levels(factor, levels, ordered)
    if len(recoded.categories) > len(levels):
        raise InputError(
            f"`{label}` has a new level that the model was not fitted to: "
            f"{listing(levels_of(recoded)[len(levels) :])}. Its levels are {listing(levels)}. "
            "Recode those rows, or leave them out."
        )
    return recoded
