"""The running of replicates: in this process, on the local cores, or on a Dask cluster."""

from collections.abc import Generator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from spplus.errors import checks
from spplus.models.cluster import as_finished, refuse_both
from spplus.study.plan import Plan
from spplus.study.replicate import Outcome, run_replicate


def count_jobs(n_jobs: Any, scheduler: Any) -> int:
    """Return the number of local processes to use. None and -1 mean a process for each core."""
    import joblib

    refuse_both(n_jobs, scheduler)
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
        with closing(as_finished(partial(run_replicate, plan), replicates, scheduler)) as finished:
            yield from (outcome for _, outcome in finished)
    elif (n_jobs := min(n_jobs, len(replicates))) <= 1:
        yield from (run_replicate(plan, replicate) for replicate in replicates)
    else:
        import joblib

        # loky starts fresh processes, because R can be neither forked nor shared between threads.
        pool = joblib.Parallel(n_jobs, backend="loky", return_as="generator_unordered")
        yield from pool(joblib.delayed(run_replicate)(plan, replicate) for replicate in replicates)
