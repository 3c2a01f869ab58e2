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
    """Return the text of some bytes, and their code page if it was guessed, or else None."""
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
    """Return the distinct words with letters beyond ASCII, from which to guess an encoding.

    A table's numbers would drown these words. Plain ASCII is returned whole, and so is UTF-16,
    which is recognised by its zero bytes.
    """
    if b"\0" in data[:100] or data.isascii():
        return data
    lines = islice((line for line in io.BytesIO(data) if not line.isascii()), _LINES_READ)
    return b" ".join(dict.fromkeys(word for line in lines for word in _WORD.findall(line)))


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, str | None]:
    """Return a file's bytes in UTF-8, and its code page if that was guessed, or else None."""
    text, guess = decoded(data.rstrip(b"\x1a"), encoding)  # DOS ends a file with this byte
    plain = text.encode(errors="replace").replace(b"\0", b"")
    return plain.replace(b"\r\n", b"\n").replace(b"\r", b"\n"), guess


def about_guess(code_page: str) -> str:
    """Return the end of a message that says which code page was guessed, and how to confirm it.

    The text follows the mention of a cell that the guess affects. The user must check, because a
    few letters cannot tell cp1250 from cp1252.
    """
    advice = option("encoding", code_page)
    return (
        f". The file is not UTF-8, and was read as {code_page}. Give {advice} to confirm, or "
        "another code page, such as cp1250, if the letters are wrong."
    )


def from_latin_1(
    frame: pd.DataFrame, encoding: str | None, says_western: bool = False
) -> LoadedFrame:
    """Return a frame with its names and text decoded again, after it was read as Latin-1.

    A file that names no encoding is first read as Latin-1, which keeps every byte. If the code page
    is guessed, each affected column gets a doubt, unless the file `says_western` and the guess is
    cp1252.
    """
    cells = {name: [str(name)] for name in frame}
    for name, values in frame.items():
        if values.dtype.kind == "O" and not holds_shapes(values.dtype):
            cells[name] += [cell for cell in values.dropna().unique() if isinstance(cell, str)]
    beyond_ascii = {
        name: [cell for cell in cells[name] if _is_beyond_ascii(cell)] for name in cells
    }
    texts = list(dict.fromkeys(cell for odd_cells in beyond_ascii.values() for cell in odd_cells))
    guess = decoded("\n".join(texts).encode("latin-1"), encoding)[1]
    recoded = {text: text.encode("latin-1").decode(encoding or guess or "utf-8") for text in texts}
    doubts = []
    for name, odd_cells in beyond_ascii.items():
        if odd_cells and frame[name].dtype == "category":
            frame[name] = frame[name].cat.rename_categories(recoded)
        elif odd_cells and frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name].isin(odd_cells), frame[name].map(recoded))
        if odd_cells and guess and not (says_western and guess == "cp1252"):
            new_name = recoded.get(name, name)
            message = f"Column {new_name!r} has {shown(recoded[odd_cells[0]])}{about_guess(guess)}"
            doubts.append(Doubt(new_name, Severity.NOTE, message))
    return LoadedFrame(frame.rename(columns=recoded), doubts)


def _is_beyond_ascii(text: str) -> bool:
    return not text.isascii() and max(text) <= "\xff"
