"""The option `missing=`, applied to columns that have their types already."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spplus.tables.cells import to_number
from spplus.tables.frames import holds_shapes
from spplus.tables.levels import LARGEST_EXACT, plain_label


def without_codes(frame: pd.DataFrame, codes: Sequence[str], kept: Sequence[str]) -> pd.DataFrame:
    """Replace the `codes` for missing values by NaN, in place, and return the frame.

    A text column that is all numbers once the codes are gone becomes numbers, unless it is named in
    `kept`.
    """
    readings = (to_number(code, ".") for code in codes)
    numbers = np.array([number for number in readings if number is not None])
    for position, (name, values) in enumerate(list(frame.items())):
        if values.dtype.kind == "f" and values.dtype.itemsize == 4:  # float32 rounds -999.9
            is_code = values.isin(numbers.astype(np.float32))
        elif values.dtype.kind in "iu" and (values.abs() > LARGEST_EXACT).any():
            values = values.convert_dtypes()  # so that a gap does not make floats of them
            is_code = values.astype(str).isin([plain_label(code) for code in codes])
        elif values.dtype.kind in "iuf":
            is_code = values.isin(numbers)
        elif values.dtype.kind == "O" and not holds_shapes(values.dtype):
            is_code = values.astype(str).isin(codes) & values.notna()
        else:
            continue
        if not is_code.any():
            continue
        masked = values.mask(is_code)
        if isinstance(values.dtype, pd.CategoricalDtype):
            masked = masked.cat.remove_categories(values[is_code].unique().tolist())
        elif values.dtype.kind == "O" and name not in kept:
            converted = pd.to_numeric(masked, errors="coerce")
            is_exact = not (converted.abs() > LARGEST_EXACT).any()
            masked = converted if is_exact and converted.count() == masked.count() else masked
        frame.isetitem(position, masked)
    return frame
