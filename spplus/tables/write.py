"""Result tables written so that nothing is lost, and no cell runs in a spreadsheet."""

import os
import shutil
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from spplus.errors import InputError
from spplus.errors.withholding import silenced
from spplus.tables.cells import to_number
from spplus.tables.typed_files import WRITERS, require_writer

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)  # in seconds, between tries to replace a file


class FileHeld(InputError):
    """A file could not be replaced, as on Windows while another program has it open."""


def check_targets(targets: Iterable[Path], inputs: Iterable[Path], force: bool) -> None:
    """Refuse, before any work is done, to write where something would be lost."""
    earlier: list[Path] = []
    inputs = list(inputs)
    for target in targets:
        if any(_same_file(target, source) for source in inputs):
            raise InputError(f"{target} is one of the inputs, and is never overwritten.")
        if any(_same_file(target, other) for other in earlier):
            raise InputError(f"{target} is named for two outputs. Give each its own file.")
        if not os.path.isdir(os.path.dirname(os.path.realpath(target))):
            raise InputError(f"{target} cannot be written: its folder does not exist.")
        if os.path.exists(target) and not os.path.isfile(target):
            raise InputError(f"{target} is a folder or a device. Name a file to write.")
        if os.path.lexists(target) and not force:
            raise InputError(f"{target} exists. Choose another name, or give --force.")
        earlier.append(target)


def check_table_name(target: Path) -> None:
    """Refuse a file name whose extension is not a format that spplus can write tables in."""
    if (suffix := target.suffix.lower()) in WRITERS:
        require_writer(suffix)
    elif suffix not in _SEPARATORS:
        raise InputError(f"{target} must end in .csv or .tsv, or in {', '.join(WRITERS)}.")


def _same_file(first: Path, second: Path) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def table_bytes(frame: pd.DataFrame, target: Path) -> bytes:
    """Return a frame as a file's bytes, in the format of the target's extension.

    Row names are included if the frame has any.
    """
    if target.suffix.lower() not in WRITERS:
        return _delimited(frame, target)
    try:
        with silenced(UserWarning, "'crs' was not provided"):
            return bytes(WRITERS[target.suffix.lower()][0](frame, target))
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{target} cannot hold this table ({error!s:.150}). Use .csv.") from error


def _delimited(frame: pd.DataFrame, target: Path) -> bytes:
    """Return a frame as CSV or TSV in UTF-8, with every digit of its numbers."""
    safe = pd.DataFrame(
        {
            name: values if values.dtype.kind in "iufbmM" else values.astype(object).map(_escape)
            for name, values in frame.items()
        }
    )
    has_row_names = not isinstance(safe.index, pd.RangeIndex)
    if has_row_names:
        safe = safe.rename(index=_escape).rename_axis(index=_escape)
    sep = _SEPARATORS[target.suffix.lower()]
    # With both characters in the line end, a cell that holds either is quoted.
    text = safe.rename(columns=_escape).to_csv(sep=sep, index=has_row_names, lineterminator="\r\n")
    return text.encode(errors="replace")


def _escape(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if not isinstance(cell, str) or to_number(cell, ".") is not None:
        return cell
    runs = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if runs else cell


def write_files(
    contents: Mapping[Path, bytes | Callable[[Path], None]],
    inputs: Iterable[Path],
    force: bool,
    companions: Sequence[str] = (),
) -> None:
    """Write every file in full beside its place, and only then move them into place.

    A file that is too large for memory comes as a function, which writes it to a path.
    `companions` are the endings of files that belong to a target, and are replaced with it.
    """
    drafts: dict[Path, Path] = {}
    try:
        with ExitStack() as stack:
            for target, content in contents.items():
                final = Path(os.path.realpath(target))
                folder = stack.enter_context(TemporaryDirectory(".tmp", ".spplus-", final.parent))
                drafts[target] = draft = Path(folder, target.name)
                if callable(content):
                    content(draft)
                else:
                    draft.write_bytes(content)
                for written in draft.parent.iterdir():
                    with written.open("ab") as file:
                        os.fsync(file.fileno())
                if final.exists():
                    draft.chmod(final.stat().st_mode)
            # A fit takes time, in which a file of the same name may have appeared.
            check_targets(contents, inputs, force)
            for target, draft in drafts.items():
                _replace(draft, Path(os.path.realpath(target)))
                for ending in companions:
                    Path(f"{target}{ending}").unlink(missing_ok=True)
                for written in draft.parent.iterdir():
                    shutil.move(written, target.with_name(written.name))
    except OSError as error:
        reason = error.strerror or f"{error}; is the disk full?"
        raise InputError(f"{target} cannot be written ({reason}).") from None


def _replace(draft: Path, target: Path) -> None:
    """Move a draft over its target, and try again for about two seconds if the target is held.

    A reader or a virus scanner mostly lets go of a file within a moment.
    """
    for pause in (0, *_PAUSES):
        time.sleep(pause)
        try:
            return os.replace(draft, target)
        except PermissionError as error:
            reason = error.strerror
    raise FileHeld(f"{target} cannot be replaced ({reason}). Close any program that has it open.")
