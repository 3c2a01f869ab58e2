"""Threads: BLAS is held to one, and long work is spread over the cores in blocks of rows.

numpy and scipy each bring a pool of BLAS threads. On matrices of a few hundred columns the two
pools spin against each other, and a fit is slower than on one thread.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, reduce
from typing import Any, TypeVar

Result = TypeVar("Result")

_BLOCKS_WORTH_THREADS, _SUMMARIES_WORTH_THREADS = 8, 4
_FEWEST_TASKS = 16
_MOST_BLAS_THREADS = 4
_SECONDS_BEFORE_PROGRESS = 1.0

_is_reproducible = ContextVar("is_reproducible", default=False)
_is_in_block = ContextVar("is_in_block", default=False)
# Shows the bar of the work under way, so that it need not wait for a long first step to end.
_show_progress: ContextVar[Callable[[], None]] = ContextVar("show_progress", default=lambda: None)


@cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  (loads scipy's BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The limit of BLAS to one thread, with a count of the callers that hold it.

    The limit applies to the whole process, so the last caller to leave lifts it.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limiter: Any = None
        self.users_threads = 1

    def acquire(self) -> None:
        with self.lock:
            if self.holders == 0:
                counts = [library["num_threads"] for library in _blas_libraries().info()]
                self.users_threads = max(counts) if counts else os.cpu_count() or 1
                self.limiter = _blas_libraries().limit(limits=1)
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders == 0:
                self.limiter.restore_original_limits()


_limit = _BlasLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, and put the user's setting back afterwards."""
    _limit.acquire()
    try:
        yield
    finally:
        _limit.release()


@contextmanager
def whatever_the_threads() -> Iterator[None]:
    """Keep BLAS on one thread even for large steps, so that results are exactly reproducible.

    Within the block, not even rounding depends on the number of threads that the user allows.
    """
    token = _is_reproducible.set(True)
    try:
        with one_blas_thread():
            yield
    finally:
        _is_reproducible.reset(token)


@contextmanager
def some_blas_threads() -> Iterator[None]:
    """Let BLAS use a few of the user's threads, for a large step that calls only scipy's BLAS."""
    with one_blas_thread():
        threads = 1 if _is_reproducible.get() else min(_limit.users_threads, _MOST_BLAS_THREADS)
        with _blas_libraries().limit(limits=threads):
            yield


def map_blocks(
    function: Callable[[slice], Result],
    n_rows: int,
    block_rows: int,
    description: str | None = None,
) -> list[Result]:
    """Apply a function to each block of rows, on as many threads as the user allows BLAS."""
    blocks = [slice(row, min(row + block_rows, n_rows)) for row in range(0, n_rows, block_rows)]
    return map_tasks(function, blocks, len(blocks) >= _BLOCKS_WORTH_THREADS, description)


def map_tasks(
    function: Callable[[Any], Result],
    tasks: Sequence[Any],
    are_long: bool,
    description: str | None = None,
    threads: int | None = None,
) -> list[Result]:
    """Apply a function to each task, and return the results in order.

    Threads are used only if `are_long` says that the tasks together take long enough to repay them.
    """
    if not are_long or len(tasks) < 2 or _is_in_block.get():
        return [function(task) for task in tasks]
    _show_progress.get()()
    with one_blas_thread(), progress(description, len(tasks)) as advance:
        count = threads or _limit.users_threads
        pool = ThreadPoolExecutor(count, initializer=lambda: _is_in_block.set(True))
        try:
            results = []
            for result in pool.map(function, tasks):
                results.append(result)
                advance()
            return results
        finally:
            pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the queue


def reduce_blocks(
    summarise: Callable[[int], Result], combine: Callable[[Result, Result], Result], n_blocks: int
) -> Result:
    """Summarise each numbered block, and combine the summaries into one result.

    They are combined in a fixed order, whatever the number of threads.
    """

    def task(first: int) -> Result:
        return reduce(combine, map(summarise, range(n_blocks)[first : first + step]))

    step, is_long = max(1, n_blocks // _FEWEST_TASKS), n_blocks >= _SUMMARIES_WORTH_THREADS
    return reduce(combine, map_tasks(task, range(0, n_blocks, step), is_long))


_showing_progress = threading.Lock()


@contextmanager
def progress(description: str | None, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. Work that proves long gets a bar on a terminal."""
    started, done = time.monotonic(), 0
    bar: Any = None
    with ExitStack() as cleanup:

        def advance(steps: int = 1) -> None:
            nonlocal bar, done
            done += steps
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)
            elif (
                description is not None
                and not _is_in_block.get()
                and time.monotonic() - started > _SECONDS_BEFORE_PROGRESS
                and sys.stderr is not None
                and sys.stderr.isatty()
                and _showing_progress.acquire(blocking=False)
            ):
                cleanup.callback(_showing_progress.release)
                bar = cleanup.enter_context(_progress_bar(description, total))

        if description is not None:
            cleanup.callback(_show_progress.reset, _show_progress.set(lambda: advance(0)))
        yield advance


def _progress_bar(description: str, total: int | None) -> Any:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task(escape(description), total=total)
    return bar
