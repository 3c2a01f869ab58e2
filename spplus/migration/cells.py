"""The comparison of a column of the user's data with the column that R saved."""

import numpy as np
import pandas as pd

from spplus.tables.levels import level_label


def difference(in_data: pd.Series, in_r: pd.Series) -> str | None:
    """Describe the first cell in which two columns differ, or return None if none does.

    Numbers may differ by as much as a text file's rounding would explain.
    """
    if in_data.dtype.kind in "iuf" and in_r.dtype.kind == "f":
        is_same = np.isclose(in_data.to_numpy(float, na_value=np.nan), in_r, rtol=1e-13, atol=0)
    else:
        is_same = np.array(labels_of(in_data)) == np.array(labels_of(in_r))
    if is_same.all():
        return None
    row = int(is_same.argmin())
    shown = (level_label(column.iloc[row]) for column in (in_data, in_r))
    return "in R's row {}, the data have {} and the model {}".format(row + 1, *shown)


def labels_of(column: pd.Series) -> list[str]:
    """Return each cell of a column as the text that would label it as a level."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    labels = [level_label(value) for value in distinct]
    return [labels[code] for code in codes]
