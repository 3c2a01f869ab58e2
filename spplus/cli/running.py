"""What every command shares: warnings in plain words, no tracebacks, exit codes and JSON."""

import functools
import inspect
import io
import json
import math
import os
import shlex
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

import typer

from spplus.errors import SpplusError, SpplusWarning
from spplus.errors.messages import as_typed, in_command

DISAGREEMENT, BAD_INPUT, OUR_FAULT = 1, 2, 3
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE
TRACEBACK_VARIABLE = "SPPLUS_TRACEBACK"

# The running command's arguments and warnings, which its JSON and its report repeat.
given_arguments: list[str] = []
given_warnings: dict[str, Warning | str] = {}


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that any error ends in a message and an exit code, not a traceback.

    The wrapper also prints each distinct warning once, in plain words.
    """

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # for a terminal without β
        given_warnings.clear()
        token = in_command.set(inspect.signature(command).parameters)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", SpplusWarning)
                warnings.showwarning = _show_warning
                command(**arguments)
            sys.stdout.flush()
        except typer.Exit:
            raise
        except KeyboardInterrupt:
            _stop("Interrupted.", _INTERRUPTED)
        except BrokenPipeError:
            # Python flushes once more as it exits, and would complain then.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(_PIPE_CLOSED) from None
        except (SpplusError, OSError) as error:
            _stop(f"Error: {as_typed(str(error))}", BAD_INPUT)
        except MemoryError:
            _stop("Error: Memory ran out. Use a smaller k, fewer terms or fewer rows.", BAD_INPUT)
        except Exception as error:
            if os.environ.get(TRACEBACK_VARIABLE):
                _stop(traceback.format_exc(), OUR_FAULT)
            _stop(
                f"Error: spplus did not expect this {type(error).__name__}: {error}\n"
                f"Run `spplus doctor`. For a bug report, set {TRACEBACK_VARIABLE}=1 and run again.",
                OUR_FAULT,
            )
        finally:
            in_command.reset(token)

    return run


@contextmanager
def terminated_as_interrupted() -> Iterator[None]:
    """Make `kill` or a closed terminal unwind the block, as Ctrl-C does, so that clean-up runs."""

    def unwind(number: int, _: Any) -> NoReturn:
        raise SystemExit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    unhandled = [
        number for number in numbers if is_main and signal.getsignal(number) is signal.SIG_DFL
    ]
    for number in unhandled:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


def _stop(message: str, code: int) -> NoReturn:
    """Print a message on standard error, and exit with `code`."""
    print(message, file=sys.stderr)
    raise typer.Exit(code)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print and record a warning, with its advice as flags, unless it has been shown already."""
    if (text := as_typed(str(message))) not in given_warnings:
        given_warnings[text] = message
        print(f"Warning: {text}", file=sys.stderr)


def command_line() -> str:
    """Return the running command as text, quoted for a shell."""
    return shlex.join(["spplus", *given_arguments])


def print_json(content: Mapping[str, Any]) -> None:
    """Print `content` and the command's warnings as one JSON object.

    A number that is not finite becomes null.
    """
    print(
        json.dumps(_plain({**content, "warnings": list(given_warnings)}), indent=2, allow_nan=False)
    )


def records(frame: Any) -> list[dict[str, Any]]:
    """Return a table's rows as dicts, each of which includes the row's index."""
    return list(frame.reset_index().to_dict("records"))


def _plain(value: Any) -> Any:
    """Convert a value to the types that JSON can hold. A number that is not finite gives None."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):  # numpy's numbers and arrays
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
