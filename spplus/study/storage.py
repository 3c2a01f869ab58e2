"""A study's file: netCDF 3, which xarray reads with scipy alone."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spplus.errors import InputError
from spplus.study.replicate import number_names
from spplus.study.results import FORMAT, FORMAT_VERSION, plan_of
from spplus.tables.write import check_targets, write_files

if TYPE_CHECKING:
    import xarray


def open_study(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Read into memory the results that `run_study(store=path)` has saved so far.

    Args:
        path: The netCDF file.

    Returns:
        The dataset that `run_study` returns.

    Example:
        >>> scenario = spplus.Scenario(n=100, k=15)
        >>> study = spplus.run_study(scenario, replicates=2, store="a.nc", n_jobs=1)
        >>> spplus.open_study("a.nc").sizes["replicate"]
        2
    """
    import xarray

    path = as_path("path", path)
    if not os.path.isfile(path):
        raise InputError(f"There is no file {path}.")
    try:
        study = xarray.load_dataset(io.BytesIO(path.read_bytes()), engine="scipy")
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}).") from None
    except Exception:  # a damaged file fails with errors of any kind
        raise InputError(f"{path} is not a stored study, or it is damaged.") from None
    if study.attrs.get("format") != FORMAT:
        raise InputError(f"{path} is a netCDF file, but not a study that spplus stored.")
    if (version := study.attrs.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has the format version {version}, and this release of spplus reads versions "
            f"up to {FORMAT_VERSION}. Upgrade spplus."
        )
    try:
        plan = plan_of(study)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} describes its study in a way that this release cannot read ({error})."
        ) from None
    needed = [*number_names(plan.cov_types), "converged", "warned", "failed", "checksum"]
    if absent := [name for name in needed if name not in study.variables]:
        raise InputError(f"{path} is only part of a study: it lacks {', '.join(absent)}.")
    return study.drop_encoding().assign_coords(
        replicate=study["replicate"].values.astype(int),
        model=list(plan.models),
        engine=list(plan.engines),
    )


def save_study(study: "xarray.Dataset", path: Path) -> None:
    """Write a study to a netCDF file.

    The file is replaced in one step, so a killed process leaves the old file or the new file whole.
    """
    write_files({path: bytes(study.to_netcdf(engine="scipy"))}, inputs=(), force=True)


@contextmanager
def claim(path: Path) -> Iterator[None]:
    """Lock a study's file for the block, and refuse if another run has locked it.

    The operating system lifts the lock of a process that is killed.
    """
    from filelock import FileLock, Timeout

    check_targets([path], inputs=(), force=True)
    final = Path(os.path.realpath(path))
    lock = FileLock(final.with_name(f".{final.name}.lock"), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is writing to {path}. Wait for it to end, or name another file."
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}).") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and removes the file itself
            os.unlink(lock.lock_file)
        lock.release()


def as_path(name: str, path: Any) -> Path:
    """Return a file's name as a path with ~ expanded, and refuse a value of any other type."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`{name}` must be the name of a file, not {path!r:.60}.")
    return Path(os.path.expanduser(path))
