"""Which of a table's first rows holds the column names, and what the columns are then called."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from spplus.errors import InputError
from spplus.errors.messages import option, shown
from spplus.tables.cells import is_number, is_word
from spplus.tables.options import Doubt, Severity

SAMPLE_ROWS = 200

_R_RESERVED = {"if", "else", "repeat", "while", "function", "for", "next", "break", "in"}
_R_RESERVED |= {"TRUE", "FALSE", "NULL", "Inf", "NaN", "NA"}


@dataclass(frozen=True)
class FileRow:
    """The tidied cells of a row, and the line of the file that it starts on."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Heading:
    """The first rows of a table, split into the header and the data, with any doubts about that."""

    header: FileRow
    data: list[FileRow]
    doubts: list[Doubt]


def find_heading(rows: Sequence[FileRow], skip: int | None) -> Heading:
    """Split a table's first non-blank rows into header and data, omitting titles and units."""
    if not rows:
        raise InputError("The file is empty." if not skip else f"Nothing follows line {skip}.")
    numeric = _numeric_positions(rows[len(rows) // 2 :])
    start = _header_position(rows, numeric) if skip is None else 0
    header, data, doubts = rows[start], list(rows[start + 1 :]), []
    if not data:
        raise InputError(f"There are no rows of data below the names on line {header.line}.")
    if skip is None and _is_data(header, numeric):
        raise InputError(
            f"Line {header.line} holds numbers where the column names should be. Add a row of "
            f"names, or, if these are the names, give {option('skip', header.line - 1)}."
        )
    if len(data) > 2 and _is_units(data[0], numeric):
        units = data.pop(0)
        words = ", ".join(shown(cell) for cell in _at(units, numeric)[:3])
        message = f"Line {units.line} ({words}) was taken for a row of units, and left out."
        doubts.append(Doubt(None, Severity.NOTE, message))
    return Heading(header, data, doubts)


def _at(row: FileRow, positions: Iterable[int]) -> list[str]:
    """Return a row's cells at the given positions, as far as the row reaches."""
    return [row.cells[i] for i in positions if i < len(row.cells)]


def _numeric_positions(rows: Sequence[FileRow]) -> list[int]:
    """Return the positions of the columns that hold more numbers than words."""
    balance: dict[int, int] = {}
    for row in rows:
        for i, cell in enumerate(row.cells):
            balance[i] = balance.get(i, 0) + is_number(cell) - is_word(cell)
    return [i for i, surplus in balance.items() if surplus > 0]


def _header_position(rows: Sequence[FileRow], numeric: list[int]) -> int:
    """Return the position of the row that holds the column names.

    This is the row with the most names, from the first wide row down to the data.
    """
    filled = sorted(sum(map(bool, row.cells)) for row in rows[len(rows) // 2 :])
    width = filled[len(filled) // 2]

    def is_wide(row: FileRow) -> bool:
        is_comment = row.cells[0].startswith("#") and len(row.cells) != len(rows[-1].cells)
        # The corner above row names is blank, and still belongs to the header.
        return not is_comment and 2 * (1 + sum(map(bool, row.cells[1:]))) > width

    def is_above_data(position: int) -> bool:
        cells = _at(rows[position], numeric)
        return any(map(is_word, cells)) and 2 * sum(map(is_number, cells)) <= len(cells)

    first = next((i for i, row in enumerate(rows) if is_wide(row)), 0)
    if first > 0 and _is_data(rows[first], numeric):
        return first - 1
    below = takewhile(is_above_data, range(first + 1, len(rows) - 1))
    names = {i: set(filter(is_word, rows[i].cells)) for i in below}
    # A data row of odd cells must not displace a header that names every column.
    names = {first: set(rows[first].cells) - {""}} | names
    blank_corner = 1 if rows[first].cells[0] == "" else 0
    if len(names[first]) + blank_corner >= len(rows[-1].cells):
        return first
    return max(names, key=lambda i: len(names[i]) if i == first or _has_no_number(rows[i]) else 0)


def _has_no_number(row: FileRow) -> bool:
    return not any(map(is_number, row.cells))


def _is_data(row: FileRow, numeric: list[int]) -> bool:
    """Return True if a row has numbers and no words in the numeric columns. Years may be names."""
    cells = _at(row, numeric)
    are_years = all(re.fullmatch(r"(19|20)\d\d", cell) for cell in cells)
    return any(map(is_number, cells)) and not any(map(is_word, cells)) and not are_years


def _is_units(row: FileRow, numeric: list[int]) -> bool:
    """Return True if a row looks like units, with words and no amounts in the numeric columns."""
    cells = _at(row, numeric)
    has_amount = any(re.match(r"[<>~\s]*[-+]?[.,]?\d", cell) for cell in cells)
    return sum(map(is_word, cells)) >= 2 and not has_amount


def name_columns(headers: Sequence[str]) -> tuple[list[str], list[Doubt]]:
    """Return unique column names, and a doubt for each column that had to be renamed.

    The names are as R gives them: X for a blank, and x, x.1 for repeats.
    """
    named = make_unique([*filter(None, headers), *("X" for header in headers if not header)])
    count = sum(map(bool, headers))
    from_headers, for_blanks = iter(named[:count]), iter(named[count:])
    names = [next(from_headers if header else for_blanks) for header in headers]
    doubts = [
        Doubt(
            header,
            Severity.NOTE,
            f"Several columns are headed {header!r}. The first keeps the name, "
            f"and column {position} is {name!r}.",
        )
        for position, (header, name) in enumerate(zip(headers, names, strict=True), 1)
        if header and header != name
    ]
    return names, doubts


def make_unique(names: Sequence[str]) -> list[str]:
    """Return the names, with .1, .2 and so on after repeats."""
    taken, result = set(names), []
    repeats: dict[str, int] = {}
    for name in names:
        unique = name
        while name in repeats and unique in taken:
            repeats[name] += 1
            unique = f"{name}.{repeats[name]}"
        repeats.setdefault(name, 0)
        taken.add(unique)
        result.append(unique)
    return result


def r_name(header: str) -> str:
    """Return the name that R's read.csv gives a column: "dist (m)" is dist..m., "2020" is X2020."""
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", header) else "X"
    name = prefix + re.sub(r"[^\w.]", ".", header)
    return name + "." if name in _R_RESERVED else name
