"""The one R process, embedded in this one. It starts on first use and serves a thread at a time."""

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
    """`reference_r/`: inside the package when installed, and beside it in a checkout."""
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
    """Call an R function by name, and convert its value. R's warnings and errors become ours."""
    return _call(from_r, function, arguments, keywords)


def keep(function: str, /, *arguments: Any, **keywords: Any) -> RObject:
    """Like `call`, but the value stays in R."""
    return _call(RObject, function, arguments, keywords)


def to_bytes(value: RObject) -> bytes:
    """An R object in R's RDS format. It goes through no file, which a full disk could cut."""
    return gzip.compress(call("serialize", value, None), 6, mtime=0)


def from_bytes(saved: bytes) -> RObject:
    """The object that `to_bytes` saved."""
    return keep("unserialize", gzip.decompress(saved))


def is_available() -> bool:
    """Whether R with mgcv can be used. Finding out starts it."""
    try:
        return run(lambda: True)
    except SetupError:
        return False


def versions() -> dict[str, str]:
    """Of R, mgcv and rpy2, and the BLAS library that R uses."""
    found = {name: text for name, (text,) in call("versions").items()}
    return {**found, "rpy2": version("rpy2")}


@cache
def mgcv_version() -> str:
    return versions()["mgcv"]


def r_dataset(package: str, name: str) -> Any:
    """A data set of an installed R package, under the name of its R object.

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
    def in_r() -> tuple[Result, tuple[str, ...], tuple[str, ...]]:
        given = to_r([*arguments, *keywords.values()])
        if keywords:
            given.do_slot_assign("names", to_r(("",) * len(arguments) + tuple(keywords)))
        value, errors, notes = _functions()["guarded"](to_r(function), given)
        return convert(value), from_r(errors), from_r(notes)

    value, errors, notes = run(in_r)
    for note in notes:
        warn(f"R warned: {restore(note).strip()}", RWarning)
    if errors:
        raise FitError(f"R stopped: {restore(errors[0]).strip()}")
    return value


def _functions() -> Any:
    started = _start()
    if isinstance(started, str):
        raise SetupError(
            f"R with mgcv is needed here, and it cannot be used: {started}. "
            "Run `spplus doctor` to see how to mend it."
        )
    return started


@cache
def _start() -> Any:
    """The R environment that holds our functions, or why there is none: R can start only once."""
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
    """rpy2 exports R's library path, with which a child Python can load the wrong libpython."""
    before = os.environ.get("LD_LIBRARY_PATH")
    try:
        yield
    finally:
        os.environ["LD_LIBRARY_PATH"] = before or ""  # so that the deletion reaches C's copy too
        if before is None:
            del os.environ["LD_LIBRARY_PATH"]


def _load() -> Any:
    from rpy2 import rinterface as r

    with handler_kept():
        r.initr()
    with interruptible(stop_r=False):  # half-loaded packages would be of no use later
        if not r.baseenv["requireNamespace"]("mgcv", quietly=True)[0]:
            raise SetupError("R lacks the package mgcv")
        # Below the stats namespace, so that nothing in a user's R workspace masks stats or base.
        functions = r.baseenv["new.env"](parent=r.baseenv["asNamespace"]("stats"))
        for path in (reference_folder() / "spplus.R", Path(__file__).with_name("glue.R")):
            r.baseenv["source"](str(path), local=functions)
    return functions
