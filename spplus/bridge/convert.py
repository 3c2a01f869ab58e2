"""Conversions of Python's values to R's and back.

Call these functions only while holding the session's lock. They use rpy2's low-level interface, so
they neither need nor change rpy2's global conversion rules.
"""

import re
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spplus.formula.syntax import Call, Constant, Name
from spplus.tables.levels import contrasts_of, levels_of

_NA_INTEGER = np.iinfo(np.int32).min

# rpy2 frees an R object in whichever thread drops it, even while another thread is inside R.
# So dropped objects wait in this queue, which the session's next call empties under its lock.
discarded: deque[Any] = deque()


class RObject:
    """A handle that keeps an R object alive, so that the object can be handed back to R."""

    def __init__(self, sexp: Any) -> None:
        self._held = [sexp]

    @property
    def sexp(self) -> Any:
        """The R object, as rpy2's low-level interface represents it."""
        return self._held[0]

    def __del__(self, discard: Any = discarded.append) -> None:
        discard(self._held.pop())


def to_r(value: Any) -> Any:
    """Convert a Python value to an R object.

    Mappings and lists become R lists, tuples and arrays become vectors, and the nodes of a formula
    become language objects. Tables become data frames, and categoricals become factors.
    """
    from rpy2 import rinterface as r

    match value:
        case None:
            return r.NULL
        case RObject():
            return value.sexp
        case r.Sexp():
            return value
        case bytes():
            return r.ByteSexpVector.from_memoryview(memoryview(value))
        case Name():
            return r.baseenv["as.name"](value.name)
        case Constant(value=int(number)) if not isinstance(number, bool):
            return r.IntSexpVector([number])
        case Constant():
            return to_r(value.value)
        case Call():
            package, _, name = value.function.partition("::")
            in_package = Call("::", (Name(package), Name(name)), (None, None))
            parts = [in_package if name else Name(value.function), *value.arguments]
            keywords = ("", *(keyword or "" for keyword in value.keywords))
            call = _with(to_r(parts), names=keywords) if any(keywords) else to_r(parts)
            return r.baseenv["as.call"](call)
        case pd.DataFrame():
            columns = to_r({str(name): column.array for name, column in value.items()})
            return r.baseenv["list2DF"](columns, len(value))
        case pd.Categorical():
            codes = np.where(value.codes < 0, _NA_INTEGER, value.codes.astype(np.int32) + 1)
            factor = r.IntSexpVector.from_memoryview(codes.astype(np.int32).data)
            classes = ("ordered", "factor") if value.ordered else ("factor",)
            levels = r.StrSexpVector([str(level) for level in value.categories])
            return _with(factor, levels=levels, contrasts=_contrasts(value), **{"class": classes})
        case Mapping():
            items = to_r(list(value.values()))
            return r.baseenv["names<-"](items, to_r(tuple(value))) if value else items
        case list():
            return r.ListSexpVector([to_r(item) for item in value])
    return _vector(value)


def _contrasts(factor: pd.Categorical) -> Any:
    """Return the contrasts that a factor declares, as an R matrix or a function's name.

    Return None if the factor declares none, if they were declared for other levels, or if the
    function is not one of R's standard five.
    """
    from rpy2 import rinterface as r

    if (declared := contrasts_of(factor)) is None or list(declared[1]) != levels_of(factor):
        return None
    _, levels, names, *rows = declared
    if not rows:  # `names` is a function's name, which the design has checked if a term uses it
        return names if re.fullmatch(r"contr\.(treatment|SAS|sum|helmert|poly)", names) else None
    size = r.IntSexpVector([len(levels), len(names)])
    return _with(_vector(np.array(rows)), dim=size, dimnames=[levels, names])


def _vector(value: Any) -> Any:
    """Convert a scalar, tuple or array to an R vector or array of text, logicals or doubles."""
    from rpy2 import rinterface as r

    array = np.asarray(value)
    flat = array.ravel(order="F")
    if array.dtype.kind in "OU":
        items = [None if pd.isna(item) else item for item in flat.tolist()]
        if any(isinstance(item, str) for item in items):
            return r.StrSexpVector([r.NA_Character if i is None else str(i) for i in items])
        if all(item is None or isinstance(item, bool) for item in items):
            return r.BoolSexpVector([r.NA_Logical if item is None else item for item in items])
        flat = np.array(items, dtype=float)
    if array.dtype.kind == "b":
        vector: Any = r.BoolSexpVector(flat.tolist())
    elif flat.size == 0:
        vector = r.FloatSexpVector([])
    else:
        vector = r.FloatSexpVector.from_memoryview(flat.astype(np.float64).data)
    return _with(vector, dim=r.IntSexpVector(array.shape)) if array.ndim > 1 else vector


def _with(sexp: Any, **attributes: Any) -> Any:
    """Return an R object with its attributes set to `attributes`.

    R does the setting, because rpy2's setter gives a class that R's methods do not see.
    """
    from rpy2 import rinterface as r

    return r.baseenv["attributes<-"](sexp, to_r(attributes))


def from_r(sexp: Any) -> Any:
    """Convert an R object to a Python value.

    Numbers become arrays, text becomes a tuple, factors become categoricals and NULL becomes None.
    Lists become lists, dicts or tables. A type with no Python form is wrapped in an `RObject`.
    """
    from rpy2 import rinterface as r

    kind = sexp.typeof
    if kind == r.RTYPES.NILSXP:
        return None
    if kind == r.RTYPES.STRSXP:
        return tuple(None if text is r.NA_Character else text for text in sexp)
    if kind == r.RTYPES.RAWSXP:  # rpy2 gives no view of bytes
        return np.array(r.baseenv["as.integer"](sexp).memoryview()).astype(np.uint8).tobytes()
    if kind == r.RTYPES.VECSXP:
        return _from_list(sexp)
    if kind not in (r.RTYPES.REALSXP, r.RTYPES.INTSXP, r.RTYPES.LGLSXP):
        return RObject(sexp)
    numbers = r.baseenv["as.double"](sexp)
    values = np.array(numbers.memoryview()) if len(numbers) else np.empty(0)
    # R's NA is a signalling NaN, on which numpy would warn.
    values[np.isnan(values)] = np.nan
    if "factor" in sexp.rclass:
        codes = np.nan_to_num(values).astype(int) - 1
        levels = list(sexp.do_slot("levels"))
        return pd.Categorical.from_codes(codes, levels, ordered="ordered" in sexp.rclass)
    if kind != r.RTYPES.REALSXP and not np.isnan(values).any():
        values = values.astype(bool if kind == r.RTYPES.LGLSXP else np.int64)
    shape = tuple(sexp.do_slot("dim")) if "dim" in sexp.list_attrs() else (len(values),)
    return values.reshape(shape, order="F")


def _from_list(sexp: Any) -> Any:
    """Convert an R list to a table if it is a data frame, a dict if it has names, or a list."""
    from rpy2 import rinterface as r

    items = [from_r(item) for item in sexp]
    if "names" not in sexp.list_attrs():
        return items
    named = dict(zip(sexp.do_slot("names"), items, strict=True))
    if "data.frame" not in sexp.rclass:
        return named
    row_names = from_r(r.baseenv["attr"](sexp, "row.names"))
    return pd.DataFrame(named, index=list(row_names) if isinstance(row_names, tuple) else None)
