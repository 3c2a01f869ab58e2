"""Pickles of results, read with only the classes that they need.

A pickle can call anything that it names, and has no checksum. So our classes get no arguments,
another library's name must be listed here, and whatever compiled code would trust is checked first:
sizes, positions and the codes of levels.
"""

import io
import math
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from spplus.errors import SetupError
from spplus.storage.earlier import class_named, set_attributes
from spplus.storage.parts import check_size

# The names that a pickle may use. They are listed by package, since modules move between releases.
_NEEDED = {
    "builtins": "slice range set frozenset bytearray",
    "datetime": "date datetime timedelta timezone",
    "decimal": "Decimal",
    "numpy": "dtype ndarray _reconstruct _frombuffer scalar",
    "pandas": """DataFrame Series BlockManager SingleBlockManager _unpickle_block Categorical
        CategoricalDtype __pyx_unpickle_NDArrayBacked _new_Index _new_DatetimeIndex _new_PeriodIndex
        _new_IntervalIndex _new_TimedeltaIndex
        Index RangeIndex MultiIndex CategoricalIndex DatetimeIndex PeriodIndex
        TimedeltaIndex IntervalIndex DatetimeArray PeriodArray TimedeltaArray IntervalArray
        DatetimeTZDtype PeriodDtype IntervalDtype StringDtype StringArray ArrowStringArray
        BooleanArray BooleanDtype
        ArrowDtype ArrowExtensionArray IntegerArray FloatingArray Int32Dtype Int64Dtype Float64Dtype
        NA _unpickle_timestamp Second Minute Hour Day BusinessDay Week MonthBegin MonthEnd
        QuarterBegin QuarterEnd YearBegin YearEnd""",
    "pyarrow": "_restore_array py_buffer type_for_alias",
    "pytz": "_UTC _p",
    "zoneinfo": "ZoneInfo",
    "scipy.sparse": "csr_array csr_matrix csc_array",
    "geopandas": "GeoSeries GeometryArray",
    "pyproj": "CRS",
}


class Refusal(Exception):
    """The reason for not opening a file that may be undamaged.

    The message is worded to follow the file's name.
    """


def read_pickle(content: bytes, unpickled: Callable[..., Any]) -> Any:
    """Return what a pickle holds. `unpickled` is the one function of ours that it may call."""
    reader = _CheckedUnpickler(io.BytesIO(content))
    reader.n_bytes, reader.unpickled = len(content), unpickled
    return reader.load()


# This extends the unpickler that is written in Python, since only its steps can be checked.
class _CheckedUnpickler(pickle._Unpickler):
    stack: list[Any]
    n_bytes: int
    unpickled: Callable[..., Any]
    dispatch: ClassVar[dict[int, Callable[[Any], None]]] = dict(pickle._Unpickler.dispatch)

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("builtins", "getattr"):
            return _zone_reader
        if (module, name) == (self.unpickled.__module__, self.unpickled.__name__):
            return self.unpickled
        if cls := class_named(module, name, in_pickle=True):
            return cls
        package = next((p for p in _NEEDED if f"{module}.".startswith(f"{p}.")), None)
        if package is None or name not in _NEEDED[package].split():
            raise Refusal(
                f"is a pickle that names {f'{module}.{name}':.80}, which load() does not accept. "
                "If you trust the file, open it with pickle.load() in the release of spplus that "
                "wrote it, and save() the result."
            )
        try:
            __import__(package)
        except ImportError:
            raise SetupError(f"This pickle needs the package {package}. Install it.") from None
        target = super().find_class(module, name)
        return partial(_CHECKED[name], target) if name in _CHECKED else target

    def load_build(self) -> None:
        """Give the newest object its pickled state, and check its size and consistency."""
        state = self.stack.pop()
        instance = self.stack[-1]
        if isinstance(instance, type | partial) or not hasattr(instance, "__setstate__"):
            _require(not isinstance(instance, type | partial) and hasattr(instance, "__dict__"))
            _require(type(instance).__module__ != "builtins")
            set_attributes(instance, state)
        elif type(instance).__module__.startswith("spplus."):
            set_attributes(instance, state)
        else:
            _check_state(instance, state)
            instance.__setstate__(state)
        check_size(instance, self.n_bytes)
        if isinstance(instance, pd.Categorical):
            pd.Categorical.from_codes(instance.codes, dtype=instance.dtype)
        elif hasattr(instance, "check_format"):
            instance.check_format()

    def load_reduce(self) -> None:
        """Make a call that the pickle asks for. Our classes and scipy's may get no arguments."""
        arguments, function = self.stack.pop(), self.stack.pop()
        is_only_filled = (function.__module__ or "").startswith(("spplus.", "scipy."))
        _require(not (is_only_filled and arguments and isinstance(function, type)))
        self.stack.append(function(*arguments))
        check_size(self.stack[-1], self.n_bytes)

    def load_bytearray8(self) -> None:
        """Read a bytearray without trusting the length that the pickle claims.

        Python's version of this step allocates the claimed length before it reads any bytes.
        """
        read = vars(self)["read"]
        self.stack.append(bytearray(read(int.from_bytes(read(8), "little"))))

    dispatch[pickle.BUILD[0]] = load_build
    dispatch[pickle.REDUCE[0]] = load_reduce
    del dispatch[pickle.INST[0]], dispatch[pickle.OBJ[0]]  # Python 2's ways to call a class
    dispatch[pickle.BYTEARRAY8[0]] = load_bytearray8


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("its parts do not fit together")


def _check_state(instance: Any, state: Any) -> None:
    """Refuse the pickled state of a numpy dtype or array if it is inconsistent or unsafe."""
    if isinstance(instance, np.dtype):
        _require(instance.kind != "V" and state[2:5] == (None,) * 3)
        _require(state[5] in (-1, instance.itemsize) and state[7] == instance.flags)
    elif isinstance(instance, np.ndarray):
        _, shape, dtype, _, values = state
        _require(len(values) == math.prod(shape) * (1 if dtype.hasobject else dtype.itemsize))


def _zone_reader(owner: Any, name: str) -> Any:
    """Stand in for `getattr` in a pickle, allowing only the lookup that restores a time zone."""
    _require(getattr(owner, "__name__", "") == "ZoneInfo" and name == "_unpickle")
    return lambda key, _: owner(key)


def _manager(make: Any, blocks: Any, axes: list[pd.Index], *_: Any) -> Any:
    """Make a frame's BlockManager, after checking that its blocks cover each column once."""
    positions = [position for block in blocks for position in block.mgr_locs.as_array]
    _require(sorted(positions) == list(range(len(axes[0]))))
    return make(blocks, axes)


def _arrow_array(make: Any, data: Any) -> Any:
    """Make a pyarrow array, and validate it in full."""
    array = make(data)
    array.validate(full=True)
    return array


def _bytes(make: Any, content: Any = b"") -> Any:
    """Make a bytearray from bytes. A number, which would allocate that much memory, is refused."""
    _require(isinstance(content, bytes))
    return make(content)


_CHECKED: dict[str, Callable[..., Any]] = {
    "ndarray": lambda *_: _require(False),  # a true pickle only passes it to _reconstruct
    "_reconstruct": lambda *_: np.empty(0, np.int8),
    "bytearray": _bytes,
    "BlockManager": _manager,
    "_restore_array": _arrow_array,
}
