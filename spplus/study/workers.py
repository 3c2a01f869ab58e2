"""The running of replicates: in this process, on the local cores, or on a Dask cluster."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from spplus.errors import InputError, SetupError, checks, warn
from spplus.study.plan import Plan
from spplus.study.replicate import Outcome, run_replicate

_SECONDS_TO_CONNECT = 10
_SECONDS_OF_SILENCE = 5


def count_jobs(n_jobs: Any, scheduler: Any) -> int:
    """Return the number of local processes to use. None and -1 mean a process for each core."""
    import joblib

    if scheduler is not None and n_jobs is not None:
        raise InputError("Give `n_jobs` or `scheduler`, not both: a cluster has its own workers.")
    if n_jobs is None or (isinstance(n_jobs, int) and n_jobs == -1):
        return int(joblib.cpu_count())
    return checks.whole_number(n_jobs, "n_jobs", least=1)


def run_replicates(
    plan: Plan, replicates: Sequence[int], n_jobs: int, scheduler: Any
) -> Generator[Outcome, None, None]:
    """Run the replicates, and yield their outcomes in the order in which they finish.

    Closing the generator stops the work.
    """
    if scheduler is not None:
        yield from _on_cluster(plan, replicates, scheduler)
    elif (n_jobs := min(n_jobs, len(replicates))) <= 1:
        yield from (run_replicate(plan, replicate) for replicate in replicates)
    else:
        import joblib

        # loky starts fresh processes, because R can be neither forked nor shared between threads.
        pool = joblib.Parallel(n_jobs, backend="loky", return_as="generator_unordered")
        yield from pool(joblib.delayed(run_replicate)(plan, replicate) for replicate in replicates)


def _on_cluster(
    plan: Plan, replicates: Sequence[int], scheduler: Any
) -> Generator[Outcome, None, None]:
    """Run the replicates on a Dask cluster, and yield their outcomes as they finish."""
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
        # The scheduler gives a lost worker's replicates to the other workers.
        futures = client.map(partial(run_replicate, plan), replicates, pure=False)
        cleanup.callback(client.cancel, futures)
        for future in _as_completed(client, futures):
            try:
                outcome = future.result()
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise SetupError(
                    f"The cluster did not finish the study: {error} Run it again to resume."
                ) from None
            yield outcome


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
                    f"The Dask scheduler at {address} has no workers, so the study is waiting. "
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
