"""The labels of a table's rows, and what stands for them where they were not saved."""

import hashlib
from typing import NamedTuple

import pandas as pd


class Unlabelled(NamedTuple):
    """The marker that a saved file holds in place of the rows' labels."""

    n_rows: int


def stand_in_labels(n_rows: int) -> pd.Index:
    """Return the labels "unlabelled 1", "unlabelled 2" and so on, for rows saved without labels.

    They are text, since pandas would align positions with the numeric labels of a user's table.
    """
    return pd.Index([f"unlabelled {row}" for row in range(1, n_rows + 1)], dtype=object)


def is_default(index: pd.Index) -> bool:
    """Return True if the index is pandas's default of 0, 1, 2 and so on."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def digest_of(index: pd.Index) -> str:
    """Return a short hash of all the labels in their order, which reveals no single label."""
    text = "\n".join(map(str, index.tolist()))
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:12]
