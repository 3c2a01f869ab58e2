"""The handling of Ctrl-C while R is at work."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The C variable that R polls, to learn of an interrupt.
_FLAG = "UserBreak" if os.name == "nt" else "R_interrupts_pending"


@contextmanager
def handler_kept() -> Iterator[None]:
    """Restore the caller's Ctrl-C handler after the block.

    This is needed because rpy2 installs Python's default handler as it starts R.
    """
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)


@contextmanager
def interruptible(*, stop_r: bool = True) -> Iterator[None]:
    """Make Ctrl-C in the block ask R to stop, and raise KeyboardInterrupt once R has returned.

    With `stop_r=False`, R finishes its work first. Python's default handler would raise inside one
    of rpy2's callbacks, where the exception is printed and lost, and R would go on.
    """
    from rpy2.rinterface_lib.openrlib import rlib

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def note(*_: Any) -> None:
        nonlocal pressed
        pressed = True
        setattr(rlib, _FLAG, int(stop_r))

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            setattr(rlib, _FLAG, 0)
            raise KeyboardInterrupt
