"""Delimited text as rows of cells, each with its line number."""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from spplus.errors import InputError
from spplus.tables.cells import tidy
from spplus.tables.headers import SAMPLE_ROWS, FileRow

_SEPARATORS = ["\t", ";", ",", "|", " "]
_SAMPLE_LETTERS = 1 << 16


@dataclass(frozen=True)
class Text:
    """UTF-8 text from some line of a file to its end."""

    data: bytes
    start: int = 0
    first_line: int = 1

    def from_line(self, line: int) -> "Text":
        """Return the part of the text that starts at a later line of the file."""
        stream = self.stream()
        for _ in range(min(line - self.first_line, len(self.data))):
            stream.readline()
        return Text(self.data, stream.tell(), line)

    def stream(self) -> io.BytesIO:
        """Return the text as a binary file object, without copying it."""
        stream = io.BytesIO(self.data)
        stream.seek(self.start)
        return stream

    def records(self, sep: str) -> Iterator[tuple[int, list[str]]]:
        """Yield every row, even a blank row, as the line that it starts on and its cells."""
        lines = (line.decode() for line in self.stream())
        if sep == " ":
            lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
        line = self.first_line
        try:
            for cells in reader:
                yield line, cells
                line = self.first_line + reader.line_num
        except csv.Error:
            raise unclosed_quote(line) from None

    def sample(self, sep: str, count: int = SAMPLE_ROWS) -> list[FileRow]:
        """Return the first `count` rows that are not blank, with their cells tidied."""
        rows = (FileRow(line, [tidy(cell) for cell in cells]) for line, cells in self.records(sep))
        return list(islice((row for row in rows if any(row.cells)), count))


def unclosed_quote(line: int) -> InputError:
    """Return the error for a quotation mark that is not closed, and swallows the rows below."""
    return InputError(
        f"A quotation mark on line {line} is not closed, so that its cell runs on into the "
        "rows below. Close it or remove it."
    )


def detect_separator(text: Text) -> str:
    """Return the separator that CleverCSV finds in the first lines, or else a comma."""
    from clevercsv import Sniffer

    sample = b"".join(islice(text.stream(), SAMPLE_ROWS)).decode()
    sample = sample[: sample.find("\n", _SAMPLE_LETTERS) + 1 or None]
    # A tab or a semicolon on every line wins, because commas and spaces also occur inside cells.
    lines = [line for line in sample.splitlines() if line.strip()]
    shares = {sep: sum(sep in line for line in lines) / max(len(lines), 1) for sep in _SEPARATORS}
    on_every_line = [sep for sep in "\t;" if shares[sep] == 1]
    offered = on_every_line or [sep for sep in shares if shares[sep] >= 1 / 3]
    dialect = Sniffer().sniff(sample, offered) if offered else None
    return str((dialect and dialect.delimiter) or ",")
