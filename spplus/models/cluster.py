"""Tasks on a Dask cluster: a study's replicates, folds, resamples or imputed tables."""

from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from spplus.errors import InputError, SetupError, warn
from spplus.errors.messages import in_command
from spplus.errors.withholding import silenced
from spplus.matrices.threads import progress

Result = TypeVar("Result")

_SECONDS_TO_CONNECT = 10
_SECONDS_OF_SILENCE = 5


def refuse_both(n_jobs: Any, scheduler: Any) -> None:
    """Refuse a number of local jobs beside a scheduler."""
    if scheduler is not None and n_jobs is not None:
        raise InputError("Give `n_jobs` or `scheduler`, not both: a cluster has its own workers.")


def map_on_cluster(
    function: Callable[[Any], Result], tasks: Sequence[Any], scheduler: Any, description: str
) -> list[Result]:
    """Apply a function to each task on a cluster, and return the results in order."""
    results, finished = {}, as_finished(function, tasks, scheduler)
    with closing(finished), progress(description, len(tasks)) as advance:
        for number, result in finished:
            results[number] = result
            advance()
    return [results[number] for number in range(len(tasks))]


def as_finished(
    function: Callable[[Any], Result], tasks: Sequence[Any], scheduler: Any
) -> Generator[tuple[int, Result], None, None]:
    """Apply a function to each task on a cluster, and yield each position and result when it ends.

    `scheduler` is an address or a client. Closing the generator stops the work.
    """
    try:
        import distributed
    except ImportError:
        raise SetupError(
            'A `scheduler` needs Dask. In the folder of spplus, run: pip install ".[dask]"'
        ) from None

    with ExitStack() as cleanup:
        client = scheduler
        if not isinstance(client, distributed.Client):
            client = cleanup.enter_context(_connect(scheduler))
        # The function holds the data, so it travels once to each worker. Unlike scattered data, it
        # outlives a lost worker, whose tasks the scheduler gives to the others.
        with silenced(UserWarning, "Sending large graph"):
            shared = client.submit(partial(_given, function), pure=False)
            sealed = [partial(_given, task) for task in tasks]  # so that Dask looks into none
            futures = client.map(
                _applied, sealed, function=shared, flags=in_command.get(), pure=False
            )
        cleanup.callback(client.cancel, [shared, *futures])
        numbers = {future.key: number for number, future in enumerate(futures)}
        for future in _as_completed(client, futures):
            try:
                result = future.result()
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise SetupError(
                    f"The cluster did not finish: {error} Run the call again. A study resumes."
                ) from None
            yield numbers[future.key], result


def _given(value: Any) -> Any:
    return value


def _applied(
    task: Callable[[], Any], function: Callable[[Any], Result], flags: Collection[str]
) -> Result:
    """Run a task on a worker, with advice worded for a command if the caller is one."""
    token = in_command.set(flags)
    try:
        return function(task())
    finally:
        in_command.reset(token)


def _as_completed(client: Any, futures: Sequence[Any]) -> Iterator[Any]:
    """Yield Dask futures as they finish.

    If the cluster has no workers, warn and keep waiting, since workers may be queueing to start.
    """
    finished: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    left, was_staffed = len(futures), True
    while left:
        try:
            future = finished.get(timeout=_SECONDS_OF_SILENCE)
        except Empty:
            is_staffed = bool(client.nthreads())
            if was_staffed and not is_staffed:
                address = client.scheduler.address
                warn(
                    f"The Dask scheduler at {address} has no workers, so the work is waiting. "
                    f"Start one with `dask worker {address}`, or stop with Ctrl-C."
                )
            was_staffed = is_staffed
        else:
            left -= 1
            yield future


def _connect(address: Any) -> Any:
    """Return a Dask client for the scheduler at `address`, or raise an error if none answers."""
    import distributed

    if not isinstance(address, str) or not address.strip():
        raise InputError(
            "`scheduler` must be a Dask scheduler's address, such as tcp://127.0.0.1:8786, or a "
            f"distributed.Client, not {address!r:.60}."
        )
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SetupError(
            f"No Dask scheduler answers at {address}: {error}. Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
