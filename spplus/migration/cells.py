"""The cells of a column of the user's, beside those that R saved."""

import numpy as np
import pandas as pd

from spplus.tables.levels import level_label


def difference(ours: pd.Series, theirs: pd.Series) -> str | None:
    """The first cell that differs by more than a text file's rounding would explain."""
    if ours.dtype.kind in "iuf" and theirs.dtype.kind == "f":
        is_same = np.isclose(ours.to_numpy(float, na_value=np.nan), theirs, rtol=1e-13, atol=0)
    else:
        is_same = np.array(labels_of(ours)) == np.array(labels_of(theirs))
    if is_same.all():
        return None
    row = int(is_same.argmin())
    shown = (level_label(column.iloc[row]) for column in (ours, theirs))
    return "in R's row {}, the data have {} and the model {}".format(row + 1, *shown)


def labels_of(column: pd.Series) -> list[str]:
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    labels = [level_label(value) for value in distinct]
    return [labels[code] for code in codes]
