"""A file of any supported format as a pandas frame."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path, PurePath, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any, Literal
from zipfile import ZipFile

import pandas as pd

from spplus.errors import InputError, warn
from spplus.errors.limits import require_memory
from spplus.tables.compression import decompressed
from spplus.tables.delimited import read_delimited
from spplus.tables.foreign import read_parquet, reading
from spplus.tables.headers import make_unique, r_name
from spplus.tables.maps import read_map
from spplus.tables.missing_codes import without_codes
from spplus.tables.options import LoadedFrame, ReadOptions, Severity, choose
from spplus.tables.r_files import read_r_file
from spplus.tables.signatures import extension_due, refuse_other_formats
from spplus.tables.statistical import SPSS_AND_SAS, read_spss_or_sas, read_stata
from spplus.tables.workbooks import read_workbook


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip: int | None = None,
    skip_footer: int | None = None,
    missing: str | float | Iterable[str | float] = (),
    text: str | Iterable[str] = (),
    numeric: str | Iterable[str] = (),
    table: str | None = None,
    r_names: bool = False,
) -> pd.DataFrame:
    """Read delimited text, a workbook, Parquet, a map, or a file of R, Stata, SPSS or SAS.

    The layout of a text file is worked out from the file. Where it has two readings, the error
    names the option that settles it. A column of numbers with a stray word stays text, with a
    warning that names the cell.

    Args:
        path: The file. Its extension gives the format; an unknown one means delimited text.
        encoding: The code page, such as "cp1250", of a file that is not Unicode.
        sep: The character between cells. " " stands for any run of spaces and tabs.
        decimal: "." or ",". The other mark may then stand between thousands.
        skip: The number of lines above the column names.
        skip_footer: The number of lines below the data, not counting blank ones.
        missing: More spellings of a missing value, such as -999 or "n.d.".
        text: Columns to keep as written, with "NA" and leading zeros.
        numeric: Columns that must be numbers, even with leading zeros or value labels.
        table: Which sheet, layer, zipped file, or R data frame or matrix to read.
        r_names: Rename the columns as R's read.csv does, so that "dist (m)" is dist..m.

    Returns:
        A pandas frame, or a GeoDataFrame for a map.

    Example:
        >>> with open("wells.csv", "w") as file:
        ...     print("well;depth", "A;1,5", "B;2,25", sep="\\n", file=file)
        >>> spplus.read_table("wells.csv")["depth"].tolist()
        [1.5, 2.25]
    """
    gaps, labels, numbers = map(_as_strings, (missing, text, numeric))
    options = ReadOptions(encoding, sep, decimal, skip, skip_footer, gaps, labels, numbers, table)
    loaded = load_table(path, options)
    for doubt in loaded.doubts:
        if doubt.severity is Severity.AMBIGUOUS:
            raise InputError(doubt.message)
    for doubt in loaded.doubts:
        warn(doubt.message)
    return with_r_names(loaded.frame) if r_names else loaded.frame


def with_r_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with the column names that R's read.csv would give it."""
    # Names that R leaves alone come first, so that they keep their spelling.
    names = sorted(frame, key=lambda name: r_name(str(name)) != name)
    renamed = make_unique([r_name(str(name)) for name in names])
    return frame.rename(columns=dict(zip(names, renamed, strict=True)))


def _as_strings(values: Any) -> tuple[str, ...]:
    """Return one value or several as a tuple of strings. None gives an empty tuple."""
    is_collection = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(map(str, values)) if is_collection else () if values is None else (str(values),)


def _read_text_file(path: Path, options: ReadOptions) -> LoadedFrame:
    data = path.read_bytes()
    with reading("a compressed file"):
        data = decompressed(data)
    refuse_other_formats(data)
    return read_delimited(data, options)


def _read_zip(path: Path, options: ReadOptions) -> LoadedFrame:
    """Read the only table or map in a zip archive, or the member that `options.table` names."""
    with reading("a zip archive"), ZipFile(path) as archive, TemporaryDirectory() as folder:
        members = {PurePosixPath(m.filename): m for m in archive.infolist() if not m.is_dir()}
        tables = {
            str(name): name
            for name in members
            if format_of(name) is not _TEXT or name.suffix.lower() in (".csv", ".tsv")
            if not name.name.startswith(".") and name.suffix.lower() != ".zip"
            if name.suffix.lower() == ".shp" or name.with_suffix(".shp") not in members
        }
        is_named = len(tables) > 1 or options.table in tables
        chosen = tables[choose(list(tables), options.table if is_named else None, "table")]
        for name in (
            member for member in members if member.with_suffix("") == chosen.with_suffix("")
        ):
            require_memory(members[name].file_size, f"Unpacking {name.name}")
            # The file gets a fixed name, because a member's name may lead out of the folder.
            with open(Path(folder, "zipped").with_suffix(name.suffix), "wb") as file:
                file.write(archive.read(members[name]))
        inner = Path(folder, "zipped").with_suffix(chosen.suffix)
        return _read(inner, replace(options, table=None) if is_named else options)


@dataclass(frozen=True)
class Format:
    """A kind of file, its reader, and the options that mean something to it."""

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, ReadOptions], LoadedFrame]
    options: tuple[str, ...]


_ABOUT_CELLS = ("decimal", "skip", "skip_footer", "missing", "text", "numeric")
_OF_SEVERAL = ("table", "encoding", "missing")
_TEXT = Format("a text file", (), _read_text_file, ("encoding", "sep", *_ABOUT_CELLS))
_FORMATS = (
    Format(
        "a workbook",
        (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
        read_workbook,
        ("table", *_ABOUT_CELLS),
    ),
    Format("a Parquet file", (".parquet", ".pq"), read_parquet, ("missing",)),
    Format("a map", (".gpkg", ".shp", ".dbf", ".geojson"), read_map, _OF_SEVERAL),
    Format("an R data file", (".rds", ".rdata", ".rda"), read_r_file, _OF_SEVERAL),
    Format("a Stata file", (".dta",), read_stata, ("missing", "numeric", "encoding")),
    Format(
        "an SPSS or SAS file", SPSS_AND_SAS, read_spss_or_sas, ("missing", "numeric", "encoding")
    ),
    Format("a zip archive", (".zip",), _read_zip, ("table", *_TEXT.options)),
)


def format_of(path: PurePath) -> Format:
    """Return the format that a file's extension names. An unknown extension means text."""
    suffix = path.suffix.lower()
    if suffix == ".json" and isinstance(path, Path) and path.is_file():
        with path.open("rb") as file:
            suffix = extension_due(file.read(4096)) or suffix
    return next((kind for kind in _FORMATS if suffix in kind.suffixes), _TEXT)


def _read(file: Path, options: ReadOptions) -> LoadedFrame:
    """Read a file with its format's reader, and refuse options that do not apply to that format."""
    kind = format_of(file)
    allowed = (*kind.options, "labels")
    for field in fields(options):
        if field.name not in allowed and getattr(options, field.name) != field.default:
            raise InputError(f"The option {field.name!r} does not apply to {kind.name}.")
    table = kind.read(file, options)
    if not options.missing or kind is _TEXT or kind.read is _read_zip:
        return table
    return replace(table, frame=without_codes(table.frame, options.missing, options.text))


def load_table(path: str | os.PathLike[str], options: ReadOptions) -> LoadedFrame:
    """Read a file, and return its frame with the doubts about its columns.

    The doubts are not raised or shown, so that the caller can report only those on the columns that
    it uses.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must name a file, and not be a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    try:
        if not os.path.exists(file) or file.is_dir():
            raise InputError(
                "This is a folder." if os.path.isdir(file) else "There is no such file."
            )
        table = _read(file, options)
    except OSError as error:
        raise InputError(f"{file}: The file cannot be read ({error.strerror}).") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from error.__cause__
    doubts = [replace(doubt, message=f"{file}: {doubt.message}") for doubt in table.doubts]
    return LoadedFrame(table.frame, doubts)
