"""A file's text, in whatever encoding, as UTF-8 with plain line ends."""

import codecs
import io
import re
from itertools import islice

import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import option, shown
from spplus.tables.frames import holds_shapes
from spplus.tables.options import Doubt, LoadedFrame, Severity

# With no list to choose from, chardet takes many Western tables for rarer code pages.
_UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_CODE_PAGES = ["cp1252", "cp1251", "gb18030", "cp932"]
_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][0-9\x40-\xff]*")
_LINES_READ = 2_000


def decoded(data: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and its code page if that had to be guessed."""
    import chardet

    among = _UNICODE + _CODE_PAGES
    used = encoding or chardet.detect(_words(data), include_encodings=among)["encoding"]
    if used is None:
        raise InputError(
            "This is not a text file, nor a binary format that spplus knows. Save it as CSV, "
            f"Parquet or a workbook, or name its encoding, as in {option('encoding', 'utf-8')}."
        )
    try:
        text = data.decode(used).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not valid {used}. Name the file's encoding, "
            f"as in {option('encoding', 'cp1252')}, or save it as UTF-8."
        ) from None
    except (LookupError, ValueError, TypeError):
        raise InputError(
            f"{used!r} is not a text encoding. Examples: utf-8, cp1252, cp1251, gbk."
        ) from None
    name = codecs.lookup(used).name
    return text, name if not encoding and name in _CODE_PAGES else None


def _words(data: bytes) -> bytes:
    """Return those beyond ASCII, which a table's numbers would drown. UTF-16 needs its zeros."""
    if b"\0" in data[:100] or data.isascii():
        return data
    lines = islice((line for line in io.BytesIO(data) if not line.isascii()), _LINES_READ)
    return b" ".join(dict.fromkeys(word for line in lines for word in _WORD.findall(line)))


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, str | None]:
    """Return the file in UTF-8, and its code page if that had to be guessed."""
    text, guess = decoded(data.rstrip(b"\x1a"), encoding)  # with which DOS ends a file
    plain = text.encode(errors="replace").replace(b"\0", b"")
    return plain.replace(b"\r\n", b"\n").replace(b"\r", b"\n"), guess


def about_guess(code_page: str) -> str:
    """Return what follows a cell that it bears on. A few letters cannot tell cp1250 from cp1252."""
    given = option("encoding", code_page)
    return (
        f". The file is not UTF-8, and was read as {code_page}. Give {given} to confirm, or "
        "another code page, such as cp1250, if the letters are wrong."
    )


def from_latin_1(
    frame: pd.DataFrame, encoding: str | None, says_western: bool = False
) -> LoadedFrame:
    """Decode a file that names no encoding, and was read as Latin-1, which keeps every byte."""
    cells = {name: [str(name)] for name in frame}
    for name, values in frame.items():
        if values.dtype.kind == "O" and not holds_shapes(values.dtype):
            cells[name] += [cell for cell in values.dropna().unique() if isinstance(cell, str)]
    odd = {name: [cell for cell in own if _is_beyond_ascii(cell)] for name, own in cells.items()}
    texts = list(dict.fromkeys(cell for own in odd.values() for cell in own))
    guess = decoded("\n".join(texts).encode("latin-1"), encoding)[1]
    new = {own: own.encode("latin-1").decode(encoding or guess or "utf-8") for own in texts}
    doubts = []
    for name, own in odd.items():
        if own and frame[name].dtype == "category":
            frame[name] = frame[name].cat.rename_categories(new)
        elif own and frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name].isin(own), frame[name].map(new))
        if own and guess and not (says_western and guess == "cp1252"):
            message = f"Column {new.get(name, name)!r} has {shown(new[own[0]])}{about_guess(guess)}"
            doubts.append(Doubt(new.get(name, name), Severity.NOTE, message))
    return LoadedFrame(frame.rename(columns=new), doubts)


def _is_beyond_ascii(text: str) -> bool:
    return not text.isascii() and max(text) <= "\xff"
