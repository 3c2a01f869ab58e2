"""The R session embedded in this process. R starts on first use and serves a thread at a time."""

import gzip
import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from spplus.bridge.convert import RObject, discarded, from_r, to_r
from spplus.bridge.interrupts import handler_kept, interruptible
from spplus.bridge.names import restore
from spplus.errors import FitError, InputError, RWarning, SetupError, SpplusError, warn
from spplus.errors.withholding import silenced

Result = TypeVar("Result")

_lock = threading.RLock()


def reference_folder() -> Path:
    """Return the path of the folder `reference_r/`, which holds the R code.

    The folder is inside the package when installed, and beside the package in a checkout.
    """
    package = Path(__file__).parents[1]
    installed = package / "reference_r"
    return installed if installed.is_dir() else package.parent / "reference_r"


def run(function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
    """Call a Python function that uses rpy2, with R started and no other thread inside it."""
    with _lock:
        _functions()
        discarded.clear()
        with interruptible():
            return function(*arguments, **keywords)


def call(function: str, /, *arguments: Any, **keywords: Any) -> Any:
    """Call an R function by name, and return its value converted to Python.

    R's warnings are given as `RWarning`, and R's errors are raised as `FitError`.
    """
    return _call(from_r, function, arguments, keywords)


def keep(function: str, /, *arguments: Any, **keywords: Any) -> RObject:
    """Call an R function by name, and return a handle to its value, which stays in R."""
    return _call(RObject, function, arguments, keywords)


def to_bytes(value: RObject) -> bytes:
    """Return an R object as the bytes of an RDS file.

    No temporary file is used, since a full disk could cut that file short.
    """
    return gzip.compress(call("serialize", value, None), 6, mtime=0)


def from_bytes(saved: bytes) -> RObject:
    """Load into R the object that `to_bytes` saved, and return a handle to the object."""
    return keep("unserialize", gzip.decompress(saved))


def is_available() -> bool:
    """Return True if R with mgcv can be used. Finding out starts R."""
    try:
        return run(lambda: True)
    except SetupError:
        return False


def versions() -> dict[str, str]:
    """Return the versions of R, mgcv and rpy2, and the BLAS library that R uses, by name."""
    from_session = {name: text for name, (text,) in call("versions").items()}
    return {**from_session, "rpy2": version("rpy2")}


@cache
def mgcv_version() -> str:
    return versions()["mgcv"]


def r_dataset(package: str, name: str) -> Any:
    """Load a data set from an installed R package. `name` is the name of the R object.

    Tables become frames, with the coordinates of sp's classes as columns. Neighbour lists become
    mappings between region ids, and matrices arrays.
    """
    try:
        return call("package_data", package, name)
    except FitError as error:
        raise InputError(f"Cannot load {name!r} from the R package {package!r}. {error}") from None


def _call(
    convert: Callable[[Any], Result],
    function: str,
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
) -> Result:
    """Call an R function by name, pass on its warnings and errors, and return `convert(value)`."""

    def in_r() -> tuple[Result, tuple[str, ...], tuple[str, ...]]:
        r_arguments = to_r([*arguments, *keywords.values()])
        if keywords:
            r_arguments.do_slot_assign("names", to_r(("",) * len(arguments) + tuple(keywords)))
        value, errors, notes = _functions()["guarded"](to_r(function), r_arguments)
        return convert(value), from_r(errors), from_r(notes)

    value, errors, notes = run(in_r)
    for note in notes:
        warn(f"R warned: {restore(note).strip()}", RWarning)
    if errors:
        raise FitError(f"R stopped: {restore(errors[0]).strip()}")
    return value


def _functions() -> Any:
    """Return the R environment that holds our functions, or raise SetupError if R cannot start."""
    started = _start()
    if isinstance(started, str):
        raise SetupError(
            f"R with mgcv is needed here, and it cannot be used: {started}. "
            "Run `spplus doctor` to see how to mend it."
        )
    return started


@cache
def _start() -> Any:
    """Start R, and return the R environment that holds our functions, or the reason for failure.

    A failure is returned as text, and not raised, so that it is cached: R can start only once.
    """
    logger = logging.getLogger("rpy2")
    level = logger.level
    # rpy2 logs and warns about choices that it makes while loading, which need no action.
    logger.setLevel(logging.CRITICAL)
    try:
        with silenced(), _library_path_kept():
            return _load()
    except SpplusError as error:
        return str(error)
    except Exception as error:  # a broken rpy2 or R fails with errors of any kind
        return " ".join(f"{type(error).__name__}: {error}".split()).rstrip(".")
    finally:
        logger.setLevel(level)


@contextmanager
def _library_path_kept() -> Iterator[None]:
    """Restore LD_LIBRARY_PATH after the block.

    rpy2 exports R's library path, with which a child Python can load the wrong libpython.
    """
    before = os.environ.get("LD_LIBRARY_PATH")
    try:
        yield
    finally:
        os.environ["LD_LIBRARY_PATH"] = before or ""  # so that the deletion reaches C's copy too
        if before is None:
            del os.environ["LD_LIBRARY_PATH"]


def _load() -> Any:
    """Initialise R, load mgcv and our R files, and return the environment of our functions."""
    from rpy2 import rinterface as r

    with handler_kept():
        r.initr()
    with interruptible(stop_r=False):  # half-loaded packages would be of no use later
        if not r.baseenv["requireNamespace"]("mgcv", quietly=True)[0]:
            raise SetupError("R lacks the package mgcv")
        # The parent is the stats namespace, so that a user's R workspace cannot mask stats or base.
        functions = r.baseenv["new.env"](parent=r.baseenv["asNamespace"]("stats"))
        for path in (reference_folder() / "spplus.R", Path(__file__).with_name("glue.R")):
            r.baseenv["source"](str(path), local=functions)
    return functions
