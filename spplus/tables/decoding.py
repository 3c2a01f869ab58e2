"""A file's text, in whatever encoding, as UTF-8 with plain line ends."""

import codecs
import io
import re
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from spplus.errors import InputError
from spplus.errors.messages import option, shown
from spplus.tables.frames import holds_shapes
from spplus.tables.headers import SAMPLE_ROWS
from spplus.tables.options import Doubt, LoadedFrame, Severity

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_SAMPLE_BYTES = 1 << 16
_HIGH_RUN = re.compile(rb"[\x80-\xff]+")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# "surrogateescape" leaves the byte b, where it is not UTF-8, as the character 0xDC00 + b.
_ESCAPED_TO_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


@dataclass(frozen=True)
class Guess:
    """A code page that the file does not declare, and how far to doubt it."""

    encoding: str
    severity: Severity

    @property
    def advice(self) -> str:
        """To follow a cell that it bears on."""
        given = option("encoding", self.encoding)
        if self.severity is Severity.NOTE:
            return (
                f". The file is not UTF-8, and was read as Western European. Give {given} to "
                "confirm, or another code page, such as cp1250, if the letters are wrong."
            )
        return (
            ". The file is not UTF-8, and does not say which code page it is in. "
            f"Name it, perhaps {given}, or save the file as UTF-8."
        )


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, Guess | None]:
    """The file in UTF-8, and the code page if it had to be guessed."""
    guess = None
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data.removeprefix(codecs.BOM_UTF8), None
    if known := marked or encoding or _unmarked_utf16(data):
        data = _recode(data, known)
    elif not data.isascii():
        data, guess = _recode_unknown(data)
    sample = data[:_SAMPLE_BYTES]
    if len(_CONTROL.findall(sample)) > max(2, len(sample) // 100):
        raise InputError(
            "This is not a text file, nor a binary format that spplus knows. Save it as CSV, "
            "Parquet or a workbook."
        )
    if b"\0" in data:
        data = data.replace(b"\0", b"")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, guess


def from_latin_1(
    frame: pd.DataFrame, encoding: str | None, says_western: bool = False
) -> LoadedFrame:
    """Of a file that names no encoding, and was read as Latin-1, which keeps every byte."""
    cells = {name: [str(name)] for name in frame}
    for name, values in frame.items():
        if values.dtype.kind == "O" and not holds_shapes(values.dtype):
            cells[name] += [cell for cell in values.dropna().unique() if isinstance(cell, str)]
    odd = {name: [cell for cell in own if _is_beyond_ascii(cell)] for name, own in cells.items()}
    texts = list(dict.fromkeys(cell for own in odd.values() for cell in own))
    joined = "\0\n".join(texts).encode("latin-1")
    try:
        data, guess = (_recode(joined, encoding), None) if encoding else _recode_unknown(joined)
    except InputError as error:
        raise InputError(re.sub(r"^Line \d+", "Its text", str(error))) from None
    new = dict(zip(texts, data.decode().split("\0\n"), strict=False))
    doubts = []
    for name, own in odd.items():
        if own and frame[name].dtype == "category":
            frame[name] = frame[name].cat.rename_categories(new)
        elif own and frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name].isin(own), frame[name].map(new))
        if own and guess and not (says_western and guess.severity is Severity.NOTE):
            message = f"Column {new.get(name, name)!r} has {shown(new[own[0]])}{guess.advice}"
            doubts.append(Doubt(new.get(name, name), Severity.NOTE, message))
    return LoadedFrame(frame.rename(columns=new), doubts)


def as_western(data: bytes) -> str:
    """CP1252, with Latin-1 for the five bytes that it leaves out."""
    return data.decode("ascii", "surrogateescape").translate(_ESCAPED_TO_WESTERN)


def _is_beyond_ascii(text: str) -> bool:
    return not text.isascii() and max(text) <= "\xff"


def _unmarked_utf16(data: bytes) -> str | None:
    sample = data[:400]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if abs(even - odd) <= len(sample) // 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).removeprefix("\ufeff").encode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not valid {encoding}. Name the file's encoding, "
            f"as in {option('encoding', 'cp1252')}, or save it as UTF-8."
        ) from None
    except (LookupError, ValueError, TypeError):
        raise InputError(
            f"{encoding!r} is not a text encoding. Examples: utf-8, cp1252, cp1251, gbk."
        ) from None


def _recode_unknown(data: bytes) -> tuple[bytes, Guess | None]:
    try:
        data.decode()
    except UnicodeDecodeError:
        lines = (line for line in io.BytesIO(data) if not line.isascii())
    else:
        return data, None
    sample = b"".join(islice(lines, SAMPLE_ROWS))[:_SAMPLE_BYTES]
    runs = _HIGH_RUN.findall(sample)
    valid = [run for run in runs if run.decode(errors="ignore").encode() == run]
    if 2 * len(valid) >= len(runs):
        # UTF-8, with the odd letter pasted in from a Windows program.
        text = data.decode(errors="surrogateescape").translate(_ESCAPED_TO_WESTERN)
        return text.encode(), Guess("cp1252", Severity.NOTE)
    # Western accents stand alone among plain letters; other scripts come in runs.
    western = sum(map(len, runs)) < 1.5 * len(runs)
    text = as_western(data)
    if western:
        return text.encode(), Guess("cp1252", Severity.NOTE)
    return text.encode(), Guess(_likely_code_page(sample), Severity.AMBIGUOUS)


def _likely_code_page(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    cells = re.split(rb"[,;\t\r\n\"]", sample)[:-1] or [sample]
    words = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
