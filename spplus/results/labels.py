"""The labels of a table's rows, and what stands for them where they were not saved."""

import hashlib
from typing import NamedTuple

import pandas as pd


class Unlabelled(NamedTuple):
    """A saved file holds this in place of the rows' labels."""

    n_rows: int


def stand_in_labels(n_rows: int) -> pd.Index:
    """Return text, since pandas would align positions with a table's own numbers."""
    return pd.Index([f"unlabelled {row}" for row in range(1, n_rows + 1)], dtype=object)


def is_default(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def digest_of(index: pd.Index) -> str:
    """Return a mark of all the labels in their order, which tells nothing of any one."""
    text = "\n".join(map(str, index.tolist()))
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:12]
