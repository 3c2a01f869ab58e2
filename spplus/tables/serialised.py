"""R's files ("R Internals", section 1.8), read without R and without running what they hold.

Saved models, and the workspaces that they lie in, hold closures and environments, at which the
rdata library stops.
"""

import codecs
import io
import re
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from spplus.errors.limits import require_memory
from spplus.tables.compression import decompressed
from spplus.tables.levels import number_text


class Kind(IntEnum):
    """R's codes for what an item is."""

    SYMBOL = 1
    PAIRLIST = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    CHARACTER = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTE_CODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    ALTREP = 238
    PAIRLIST_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    BASE_ENVIRONMENT = 241
    EMPTY_ENVIRONMENT = 242
    REPEATED_CELL = 243
    SHARED_CELL = 244
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    MISSING = 251
    UNBOUND = 252
    GLOBAL_ENVIRONMENT = 253
    NULL = 254
    REFERENCE = 255


@dataclass(eq=False)
class RValue:
    """An R object. Numbers and logicals are floats, with NaN for NA."""

    kind: Kind
    items: Any = ()
    names: list[str | None] = field(default_factory=list)
    attributes: dict[str, "RValue"] = field(default_factory=dict)

    def __getitem__(self, name: str) -> "RValue":
        """Return R's `[[name]]` of a list, a call or an environment, or NULL if there is none."""
        return self.items[self.names.index(name)] if name in self.names else NULL

    def __bool__(self) -> bool:
        return self.kind is not Kind.NULL

    @property
    def first(self) -> Any:
        """The first item, or None if there are no items."""
        return self.items[0] if len(self.items) else None

    @property
    def classes(self) -> list[str]:
        return list(self.attribute("class").items)

    def attribute(self, name: str) -> "RValue":
        return self.attributes.get(name, NULL)

    def by_name(self) -> dict[str, Any]:
        """Return the items that have names, as a dict."""
        return {name: item for name, item in zip(self.names, self.items, strict=False) if name}


NULL = RValue(Kind.NULL)
VECTORS = (Kind.LOGICAL, Kind.INTEGER, Kind.DOUBLE, Kind.CHARACTER)

_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN_1, _IS_UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_MISSING_INTEGER = -(2**31)
_LINKED = (Kind.PAIRLIST, Kind.CALL, Kind.DOTS)
_WITHOUT_CONTENT = (
    *(Kind.BASE_ENVIRONMENT, Kind.EMPTY_ENVIRONMENT, Kind.GLOBAL_ENVIRONMENT),
    *(Kind.BASE_NAMESPACE, Kind.MISSING, Kind.UNBOUND, Kind.NULL),
)
_CELLS_WITH_ATTRIBUTES = (Kind.CALL_WITH_ATTRIBUTES, Kind.PAIRLIST_WITH_ATTRIBUTES)


def unserialise(content: bytes, encoding: str | None = None) -> RValue:
    """Return the object in an .rds file, or the objects in a workspace as a named pairlist."""
    content = decompressed(content)
    header = re.match(rb"(?:RD[XA][23]\r?\n)?([XA])\r?\n", content)
    if header is None:
        raise ValueError("it is not in a format that saveRDS() or save() writes")
    reader = _Reader if header[1] == b"X" else _AsciiReader
    return reader(content[header.end() :], encoding).item()


class _Reader:
    """A reader of R's binary serialisation, which takes one item after another from a stream."""

    def __init__(self, content: bytes, encoding: str | None) -> None:
        self.stream, self.given_encoding = io.BytesIO(content), encoding
        self.seen: list[RValue] = []  # symbols and environments are written once, then cited
        format_version, _, _ = self.integer(), self.integer(), self.integer()
        self.writers_encoding = self.text(self.integer()).decode() if format_version == 3 else ""

    def text(self, size: int) -> bytes:
        """Read the next `size` bytes."""
        content = self.stream.read(size)
        if len(content) != size:
            raise ValueError("it ends too soon")
        return content

    def integer(self) -> int:
        return int.from_bytes(self.text(4), "big", signed=True)

    def numbers(self, count: int, dtype: str) -> Any:
        return np.frombuffer(self.text(count * np.dtype(dtype).itemsize), dtype)

    def decode(self, text: bytes, flags: int) -> str:
        """Decode a string by the user's encoding, or else by what its flags or the file state."""
        stated = "" if flags & _IS_UTF_8 else self.writers_encoding
        if self.given_encoding:
            return text.decode(self.given_encoding)
        if flags & _IS_LATIN_1 or stated.lower() in ("latin1", "iso-8859-1", "iso8859-1"):
            return text.decode("cp1252", "replace")  # R takes Latin-1 for this extension of it
        for encoding in (stated, "utf-8"):
            with suppress(UnicodeDecodeError, LookupError):
                return text.decode(encoding)
        return text.decode("cp1252", "replace")  # R on Windows, before version 4.2

    def item(self, flags: int | None = None) -> RValue:
        """Read the next R object. `flags` is its first integer, if that has been read already."""
        flags = self.integer() if flags is None else flags
        kind = Kind(flags & 0xFF)
        if kind in _WITHOUT_CONTENT:
            return RValue(kind)
        if kind in _LINKED:
            return self.linked_list(flags)
        match kind:
            case Kind.REFERENCE:
                return self.seen[(flags >> 8 or self.integer()) - 1]
            case Kind.SYMBOL:
                return self.remember(RValue(kind, self.item().items))
            case Kind.NAMESPACE | Kind.PACKAGE:
                self.integer()
                return self.remember(RValue(kind, self.content(Kind.CHARACTER, flags)))
            case Kind.ENVIRONMENT:
                return self.environment()
            case Kind.CLOSURE | Kind.PROMISE:
                return self.function_or_promise(kind, flags)
            case Kind.ALTREP:
                return self.compact_vector()
        value = RValue(kind)
        if kind in (Kind.POINTER, Kind.WEAK_REFERENCE):
            self.remember(value)
        value.items = self.content(kind, flags)
        value = _with_attributes(value, self.item()) if flags & _HAS_ATTRIBUTES else value
        if kind is Kind.DOUBLE and "integer64" not in value.classes:
            value.items[np.isnan(value.items)] = np.nan  # numpy would warn of R's signalling NaN
        return value

    def remember(self, value: RValue) -> RValue:
        """Record an object so that later references in the file can cite it, and return it."""
        self.seen.append(value)
        return value

    def content(self, kind: Kind, flags: int) -> Any:
        """Read the elements of a vector or list. Other kinds are skipped, and give no elements."""
        match kind:
            case Kind.STRING:
                length = self.integer()
                return [None if length == -1 else self.decode(self.text(length), flags)]
            case Kind.LOGICAL | Kind.INTEGER:
                integers = self.numbers(self.integer(), ">i4")
                return np.where(integers == _MISSING_INTEGER, np.nan, integers)
            case Kind.DOUBLE:
                return self.numbers(self.integer(), ">f8").astype(float)
            case Kind.CHARACTER:
                return [self.item().first for _ in range(self.integer())]
            case Kind.LIST | Kind.EXPRESSION:
                return [self.item() for _ in range(self.integer())]
            case Kind.COMPLEX:
                self.numbers(2 * self.integer(), ">f8")
            case Kind.RAW:
                self.numbers(self.integer(), "u1")
            case Kind.SPECIAL | Kind.BUILTIN:
                self.text(self.integer())
            case Kind.POINTER:
                self.item(), self.item()
            case Kind.BYTE_CODE:
                self.integer()
                self.skip_byte_code()
        return ()

    def linked_list(self, flags: int) -> RValue:
        """Read a pairlist or a call as one object, with its items and their names."""
        value = RValue(Kind(flags & 0xFF), [])
        while flags & 0xFF in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                value.attributes = self.item().by_name() | value.attributes
            value.names.append(self.item().first if flags & _HAS_TAG else None)
            value.items.append(self.item())
            flags = self.integer()
        if tail := self.item(flags):
            value.items.append(tail)
        return value

    def environment(self) -> RValue:
        """Read an environment's variables, and discard its parent and its attributes."""
        value = self.remember(RValue(Kind.ENVIRONMENT, []))
        self.integer()  # whether it is locked
        _parent, bindings, hash_table, _attributes = (self.item() for _ in range(4))
        for chain in (bindings, *hash_table.items):
            value.names += chain.names
            value.items += chain.items
        return value

    def function_or_promise(self, kind: Kind, flags: int) -> RValue:
        """Read a function, keeping only its environment, or a promise, keeping only its value."""
        if flags & _HAS_ATTRIBUTES:
            self.item()
        environment = self.item() if flags & _HAS_TAG else NULL
        head, _code = self.item(), self.item()
        return head if kind is Kind.PROMISE else RValue(kind, [environment])

    def compact_vector(self) -> RValue:
        """Read a vector that R stored in a compact form (ALTREP), such as 1:n, and expand it."""
        description, state, attributes = self.item(), self.item(), self.item()
        name = description.first.first
        if name in ("compact_intseq", "compact_realseq"):
            length, start, step = state.items
            require_memory(64 * length, f"A vector of {length:,.0f} numbers")
            kind = Kind.INTEGER if name == "compact_intseq" else Kind.DOUBLE
            value = RValue(kind, start + step * np.arange(length))
        elif name == "deferred_string":
            value = RValue(Kind.CHARACTER, _as_text(*state.items))
        elif name.startswith("arrow::") and state.kind in VECTORS:  # arrow saves a plain vector
            value = RValue(state.kind, state.items)
            return _with_attributes(value, attributes) if attributes else state
        elif name.startswith("wrap_"):
            value = RValue(state.first.kind, state.first.items)
        else:
            value = RValue(Kind.ALTREP)
        return _with_attributes(value, attributes)

    def skip_byte_code(self) -> None:
        self.item()
        for _ in range(self.integer()):
            code = self.integer()
            if code == Kind.BYTE_CODE:
                self.skip_byte_code()
            else:
                self.skip_cells(code)

    def skip_cells(self, code: int) -> None:
        """Read past one constant of byte code, in which calls are written cell by cell."""
        while code in (Kind.CALL, Kind.PAIRLIST, Kind.SHARED_CELL, *_CELLS_WITH_ATTRIBUTES):
            if code == Kind.SHARED_CELL:
                _, code = self.integer(), self.integer()
            if code in _CELLS_WITH_ATTRIBUTES:
                self.item()
            self.item()  # the tag
            self.skip_cells(self.integer())
            code = self.integer()
        if code == Kind.REPEATED_CELL:
            self.integer()
        else:
            self.item()


class _AsciiReader(_Reader):
    """A reader of files saved with ascii=TRUE, which have each value on a separate line."""

    def text(self, size: int) -> bytes:
        if not (line := self.stream.readline()):
            raise ValueError("it ends too soon")
        return codecs.decode(line.strip().replace(b"\\?", b"?"), "unicode_escape").encode("latin-1")

    def integer(self) -> int:
        return _MISSING_INTEGER if (word := self.text(0)) == b"NA" else int(word)

    def numbers(self, count: int, dtype: str) -> Any:
        if dtype == ">i4":
            return np.array([self.integer() for _ in range(count)])
        words = [self.text(0).decode().replace("NA", "nan") for _ in range(count)]
        return np.array(
            [float.fromhex(w) if "x" in w or dtype == "u1" else float(w) for w in words]
        )


def _with_attributes(value: RValue, attributes: RValue) -> RValue:
    """Set an object's attributes and names from a pairlist, and return the object."""
    value.attributes = attributes.by_name()
    # A one-dimensional array keeps its names among the names of its dimensions.
    names = value.attribute("names") or value.attribute("dimnames").first or NULL
    value.names = list(names.items)
    return value


def _as_text(numbers: RValue, scipen: RValue) -> list[str | None]:
    """Return numbers as the text of as.character(), a conversion that R stored without doing.

    Integers are written in full, and NA becomes None.
    """
    penalty = np.inf if numbers.kind is Kind.INTEGER else scipen.first
    return [None if np.isnan(x) else number_text(x, penalty) for x in numbers.items.tolist()]
