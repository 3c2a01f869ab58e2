"""The running of a study: resuming from a file, fitting what is left, and saving on the way."""

import json
import os
import secrets
import time
from collections.abc import Iterable
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spplus.errors import InputError, checks, warn
from spplus.errors.limits import MAX_REPLICATES
from spplus.matrices.threads import progress
from spplus.request.options import EngineName
from spplus.study.plan import Plan, StudyCovType, make_plan
from spplus.study.replicate import Outcome, analyse_replicate
from spplus.study.results import as_dataset, combine, plan_of, same_data, select
from spplus.study.scenario import Scenario
from spplus.study.simulation import checksum, draw
from spplus.study.storage import as_path, claim, open_study, save_study
from spplus.study.workers import count_jobs, run_replicates
from spplus.tables.write import FileHeld

if TYPE_CHECKING:
    import xarray

_WORK_PER_SAVE = 20  # the least time between saves, as a multiple of the time that a save takes


def run_study(
    scenario: Scenario,
    *,
    replicates: int = 100,
    seed: int = 0,
    models: str | Iterable[str] | None = None,
    engines: EngineName | Iterable[EngineName] = ("native",),
    store: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    scheduler: Any = None,
    cov_types: StudyCovType | Iterable[StudyCovType] = ("bayes",),
) -> "xarray.Dataset":
    """Fit the models to simulated replicates.

    Args:
        scenario: How the data are simulated.
        replicates, seed: The number of data sets to simulate, and the random seed. A replicate's
            data depend only on the scenario, its number and the seed.
        models: The names of the models to fit, by default all that apply. The name of an
            unpenalised model ends in "_fx".
        engines: "native", "mgcv" or both.
        store: A netCDF file that is saved as the study runs. Running again resumes the study, or
            extends it to more replicates. A file that holds anything else is never overwritten.
        n_jobs: The number of processes, by default one for each core.
        scheduler: A Dask scheduler's address, or a `distributed.Client`, in place of `n_jobs`.
        cov_types: More kinds of interval to record, as in ("robust",). "bayes" is always
            recorded.

    Returns:
        An xarray dataset over replicate, model and engine.

    Example:
        >>> scenario = spplus.Scenario(n=100, k=15)
        >>> study = spplus.run_study(scenario, replicates=3, n_jobs=1)
        >>> study.sizes["replicate"]
        3
    """
    plan = make_plan(scenario, seed, models, engines, cov_types)
    replicates = checks.whole_number(replicates, "replicates", 1, MAX_REPLICATES)
    n_jobs = count_jobs(n_jobs, scheduler)
    path = None if store is None else as_path("store", store)

    with nullcontext() if path is None else claim(path):
        stored = _resume(plan, path) if path is not None and path.exists() else None
        done = set() if stored is None else set(stored["replicate"].values.tolist())
        missing = [replicate for replicate in range(replicates) if replicate not in done]
        ledger = _Ledger(plan, stored, path)
        if missing:
            _rehearse(plan, stored, path)
            outcomes = run_replicates(plan, missing, n_jobs, scheduler)
            try:
                with closing(outcomes), progress("Replicates", len(missing)) as advance:
                    for outcome in outcomes:
                        ledger.add(outcome)
                        advance()
            finally:
                ledger.close()
    assert ledger.study is not None
    study = select(ledger.study, plan, replicates)
    _warn_of_failures(study)
    return study


class _Ledger:
    """The results of a study so far, saved only so often that saving takes little of the time."""

    def __init__(self, plan: Plan, stored: "xarray.Dataset | None", path: Path | None) -> None:
        self.study = stored
        self._plan = plan if stored is None else plan_of(stored)
        self._path = path
        self._unsaved: list[Outcome] = []
        self._next_save = time.monotonic()

    def add(self, outcome: Outcome) -> None:
        """Record a replicate's outcome, and save the study if a save is due."""
        self._unsaved.append(outcome)
        if self._path is not None and time.monotonic() >= self._next_save:
            with suppress(FileHeld):  # the results wait for the next save
                self._save()

    def close(self) -> None:
        """Save the study for the last time.

        If another program holds the file, save to a new file beside it and raise an error that
        names the new file.
        """
        try:
            self._save()
        except FileHeld as error:
            assert self._path is not None
            spare = self._path.with_stem(f"{self._path.stem}-{secrets.token_hex(4)}")
            save_study(self._whole(), spare)
            raise InputError(
                f"{error} All the results are in {spare}: rename that to {self._path.name}."
            ) from None

    def _whole(self) -> "xarray.Dataset":
        """Return the dataset of all results so far, both saved and unsaved."""
        new = as_dataset(self._plan, self._unsaved)
        return new if self.study is None else combine([self.study, new], "replicate")

    def _save(self) -> None:
        """Merge the new outcomes into the study, write any file, and set the next save's time."""
        if not self._unsaved:
            return
        import xarray  # noqa: F401  (so that its slow import does not count as saving)

        started = time.monotonic()
        whole = self._whole()
        try:
            if self._path is not None:
                save_study(whole, self._path)
        finally:
            self._next_save = started + _WORK_PER_SAVE * (time.monotonic() - started)
        self.study, self._unsaved = whole, []


def _resume(plan: Plan, path: Path) -> "xarray.Dataset":
    """Return the study stored at `path`, and refuse a file that is not a study with this plan."""
    try:
        stored = open_study(path)
    except InputError as error:
        raise InputError(f"{error} It was left as it is. Name another file.") from None
    if differences := plan.differences(plan_of(stored)):
        raise InputError(
            f"{path} holds a different study, with {'; '.join(differences)}. It was left as it "
            "is. Name another file, or give the stored settings to resume it."
        )
    return stored


def _rehearse(plan: Plan, stored: "xarray.Dataset | None", path: Path | None) -> None:
    """Draw one replicate in this process, so that a faulty scenario fails before workers start.

    Also refuse to continue a stored study if its seed no longer gives the same data.
    """
    first = 0 if stored is None else int(stored["replicate"][0])
    frame, region = draw(plan.scenario, plan.seed, first)
    _ = region.smooths
    if plan.scenario.first_stage is not None:
        analyse_replicate(frame, plan.scenario, "native", region)
    if stored is not None and not same_data(checksum(frame), stored["checksum"][0]):
        raise InputError(
            f"The seed no longer gives the data that {path} was fitted to, so it cannot be "
            f"continued. Use the versions that made it, {stored.attrs['versions']}, or name "
            "another file."
        )


def _warn_of_failures(study: "xarray.Dataset") -> None:
    if failures := json.loads(study.attrs["failures"]):
        replicate, model, engine, why = failures[0]
        warn(
            f"{len(failures):,} of {study['failed'].size:,} fits failed, and are marked in "
            f"`failed`. The first was {model} in replicate {replicate} ({engine}): {why}"
        )
