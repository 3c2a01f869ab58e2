"""The reader of CSV and other delimited text.

The first rows decide the layout. pandas then reads the columns of plain numbers at full speed,
and hands over every other column as text.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain, dropwhile, islice, takewhile
from typing import Any

import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import option
from spplus.errors.withholding import silenced
from spplus.tables.assembly import assemble
from spplus.tables.cells import (
    EXACT_NUMBERS,
    MISSING_NUMBER,
    is_number,
    is_word,
    proven_marks,
    tidy,
)
from spplus.tables.decoding import to_utf8
from spplus.tables.headers import Heading, find_heading, name_columns, r_name
from spplus.tables.levels import LARGEST_EXACT
from spplus.tables.options import LoadedFrame, ReadOptions
from spplus.tables.r_vectors import with_coordinates, with_shapes_quoted
from spplus.tables.records import Text, detect_separator, unclosed_quote

_UNCLOSED = re.compile(rb'"(?<![^\t\n]")(?![^\t\n]*" *(\t|$))', re.MULTILINE)


def read_delimited(data: bytes, options: ReadOptions) -> LoadedFrame:
    """Read the table in a text file's bytes, and return it with the doubts about its columns."""
    data, guess = to_utf8(data, options.encoding)
    text, sep = _frame_text(quoted := with_shapes_quoted(data), options)
    heading = find_heading(text.sample(sep), options.skip)
    body = _Body(text.from_line(heading.data[0].line), sep, _headers(heading))
    for row in heading.data:
        body.check_row(row.line, row.cells)
    samples = [
        [row.cells[i] for row in heading.data if i < len(row.cells)]
        for i in range(len(body.headers))
    ]
    columns, marks = _read_columns(body, samples, options)
    table = assemble(body.headers, columns, options, body.line_of, marks, guess)
    frame = table.frame if quoted == data else with_coordinates(table.frame)
    return LoadedFrame(frame, heading.doubts + table.doubts)


def _frame_text(data: bytes, options: ReadOptions) -> tuple[Text, str]:
    """Return the table's text and its separator.

    Leading comments, skipped lines and a closing code fence are removed, and quotation marks are
    rewritten as CSV has them.
    """
    if data.startswith(b"```"):
        data = data.rstrip(b"\n ").removesuffix(b"```")
    for _ in range(min(options.skip_footer or 0, len(data))):
        data = data.rstrip(b" \t\n,;|").rpartition(b"\n")[0]
    hint = re.match(rb'"?sep=([,;\t|])"?[,;\t]*\n', data)
    first_line = 1 + max(options.skip or 0, bool(hint))
    text = Text(data).from_line(first_line)
    comments = [*takewhile(lambda line: line.lstrip(b'"')[:1] in b"#\n", text.stream())]
    body = text.from_line(first_line + len(comments))
    sep = options.sep or (hint[1].decode() if hint else detect_separator(body))
    if options.skip is None and comments:
        first_line += _comments_above_header(comments, body, sep)
    if _quotes_nothing(body, sep):
        data = re.sub(rb'(?<![^\t\n])"[^\t\n]*', lambda cell: _quoted(cell[0]), data)
    # write.table puts a backslash before a quotation mark in a cell, where CSV doubles it.
    elif b"\\" in data and re.search(rb'\\"[^\n"' + re.escape(sep.encode()) + b"]", data):
        data = data.replace(b'\\"', b'""')
    return Text(data).from_line(first_line), sep


def _comments_above_header(comments: list[bytes], body: Text, sep: str) -> int:
    """Return how many of the leading comment lines lie above the header, and so are skipped.

    If the data follow the comments at once, one of the comment lines is the header.
    """
    first, second = (
        line.decode().split(sep) for line in islice(chain(body.stream(), [b""] * 2), 2)
    )
    is_header = not any(is_number(tidy(cell)) for cell in first)
    if is_header and any(is_number(tidy(cell)) for cell in second):
        return len(comments)
    is_narrow = (line.count(sep.encode()) < len(first) - 1 for line in comments[:-1])
    return len([*takewhile(bool, is_narrow)])


def _quoted(cell: bytes) -> bytes:
    return b'"' + cell.replace(b'"', b'""') + b'"'


def _quotes_nothing(text: Text, sep: str) -> bool:
    """Return True if the quotation marks in tab-separated text are ordinary characters.

    The sign is that a cell's opening mark is not closed, yet every line has all its tabs.
    """
    if sep != "\t" or not _UNCLOSED.search(text.data, text.start):
        return False
    counts = (line.count(b"\t") for line in text.stream() if line.strip())
    return len({*dropwhile(lambda count: not count, counts)}) == 1


def _headers(heading: Heading) -> list[str]:
    """Return the header's cells, adding a blank above row names, where write.table leaves none."""
    cells, rows = heading.header.cells, [row.cells for row in heading.data]
    one_longer = 2 * sum(len(row) == len(cells) + 1 for row in rows) > len(rows)
    distinct = len({row[0] for row in rows}) == len(rows)
    if one_longer and distinct and any(row[-1] for row in rows):
        return ["", *cells]
    return cells


@dataclass(frozen=True)
class _Body:
    """The rows below the header."""

    text: Text
    sep: str
    headers: list[str]

    def line_of(self, row: int) -> int:
        """Return the line of the file on which a row starts. Rows are counted from 0."""
        if b'"' not in self.text.data:
            return self.text.first_line + row
        return next(islice(self.text.records(self.sep), row, None), (self.text.first_line,))[0]

    def check_row(self, line: int, cells: list[str]) -> None:
        """Refuse a row of the wrong length, whose values may be under the wrong names."""
        width = len(self.headers)
        if len(cells) == width or not "".join(cells).strip():
            return
        if not "".join(cells[width:] + self.headers[len(cells) :]).strip():
            return
        if any(self.swallows_rows(cell) for cell in cells):
            raise unclosed_quote(line)
        raise InputError(
            f"Line {line} has {len(cells)} cells separated by {self.sep!r}, but the header has "
            f"{width}. Mend that line: a missing value needs an empty cell, and a cell that "
            f"holds {self.sep!r} needs quotation marks. Lines that are not data can be left out, "
            f"as in {option('skip', 1)} above the header or {option('skip_footer', 1)} at the end."
        )

    def swallows_rows(self, cell: str) -> bool:
        """Return True if a cell seems to hold whole rows, as after a stray quotation mark."""
        return (
            "\n" in cell
            and cell.count(self.sep) >= max(1, len(self.headers) - 1)
            and (self.sep != " " or cell.endswith("\n"))
        )

    def check_all_rows(self) -> int:
        """Check the length of every row, which is slow, and return the last row's first line."""
        line = self.text.first_line
        for line, cells in self.text.records(self.sep):
            self.check_row(line, cells)
        return line

    def parse(self, gaps: dict[int, list[str]], as_text: Collection[int], **more: Any) -> Any:
        """Return the rows as pandas reads them, with no check of their lengths.

        `gaps` has each column's spellings of a missing value, and `as_text` the positions of the
        columns to keep as text.
        """
        # pandas's warnings are not needed: columns of mixed types are read again as text, and
        # `check_row` checks the lengths of rows.
        with silenced():
            return pd.read_csv(
                self.text.stream(),
                sep=r"\s+" if self.sep == " " else self.sep,
                header=None,
                names=range(len(self.headers)),
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=gaps,
                dtype=dict.fromkeys(as_text, str),
                **EXACT_NUMBERS,
                **more,
            )

    def read(self, gaps: dict[int, list[str]], as_text: Collection[int], decimal: str) -> Any:
        """Return a frame of every column, after checking that no row is too short or too long."""
        width = len(self.headers)
        try:
            frame = self.parse(gaps, as_text, decimal=decimal)
        except (ValueError, OverflowError):
            last_line = self.check_all_rows()
            try:
                return self.parse(gaps, range(width), usecols=range(width))
            except ValueError:
                raise unclosed_quote(last_line) from None
        # pandas pads a short row with gaps, in silence. Counting separators usually rules it out.
        if frame[width - 1].hasnans:
            separators = self.text.data.count(self.sep.encode(), self.text.start)
            for i in as_text:
                cells = frame[i].value_counts()
                separators -= sum(cell.count(self.sep) * count for cell, count in cells.items())
            if self.sep == " " or separators != len(frame) * (width - 1):
                self.check_all_rows()
        return frame


def _read_columns(
    body: _Body, samples: list[list[str]], options: ReadOptions
) -> tuple[list[pd.Series], set[str]]:
    """Return the columns, and the set of decimal marks that the file's first rows prove.

    A column is numbers only where that is beyond doubt, and is otherwise left as text.
    """
    names, _ = name_columns(body.headers)
    wordy = {i for i, cells in enumerate(samples) if any(map(is_word, cells))}
    proven = [set() if i in wordy else proven_marks(cells) for i, cells in enumerate(samples)]
    marks = set().union(*proven)
    decimal = options.decimal or ("," if marks == {","} else ".")
    as_text = wordy | {i for i, name in enumerate(names) if name in options.text}
    as_text |= {i for i, name in enumerate(names) if {name, r_name(name)} & set(options.labels)}
    if decimal == body.sep:
        as_text, decimal = set(range(len(names))), "."
    gaps = {
        i: [""] if i in as_text else [*MISSING_NUMBER, *options.missing] for i in range(len(names))
    }
    frame = body.read(gaps, as_text, decimal)
    # Where semicolons or tabs separate, 1.234 may be a thousand and more.
    is_mark_settled = options.decimal or marks == {decimal} or (not marks and body.sep in ", ")

    def needs_text(i: int) -> bool:
        """Return True if pandas's reading of a column is in doubt, so that its text is needed."""
        if frame[i].dtype.kind not in "if" or _may_be_codes(frame[i], samples[i]):
            return True
        is_mark_unclear = not is_mark_settled and decimal not in proven[i]
        is_float = frame[i].dtype.kind == "f"
        return bool(is_float and (frame[i].abs().max() > LARGEST_EXACT or is_mark_unclear))

    doubtful = [i for i in set(frame) - as_text if needs_text(i)]
    if doubtful:
        # pandas cannot pick columns where the header ends in blanks that no row has.
        picked = doubtful if frame[len(names) - 1].notna().any() else None
        reread = body.parse({i: [""] for i in doubtful}, doubtful, usecols=picked)
        frame[doubtful] = reread[doubtful]
    if b'"' in body.text.data:
        _refuse_swallowed_rows(body, frame)
    return [frame[i] for i in frame], marks


def _may_be_codes(numbers: pd.Series, sample: list[str]) -> bool:
    """Return True if a column read as numbers may be fixed-width codes that lost leading zeros."""
    present = [cell for cell in sample if cell not in MISSING_NUMBER]
    width = len(present[0]) if present else 0
    if width < 2 or not all(cell.isdigit() and len(cell) == width for cell in present):
        return False
    return bool(numbers.min() < 10.0 ** min(width - 1, 300))


def _refuse_swallowed_rows(body: _Body, frame: pd.DataFrame) -> None:
    """Refuse a file in which two stray quotation marks make one cell of the rows between them."""
    for i in frame:
        if frame[i].dtype.kind in "if":
            continue
        for cell in frame[i].dropna().unique().tolist():
            if body.swallows_rows(cell):
                raise unclosed_quote(body.line_of(int((frame[i] == cell).argmax())))
