"""The running of an R script by the user's Rscript, with a record of each model that it fits."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from spplus.errors import InputError, SetupError
from spplus.errors.withholding import gathered
from spplus.migration.saved import SavedGam, read_gam
from spplus.tables.read import read_table
from spplus.tables.serialised import Kind, RValue, unserialise


@dataclass(frozen=True, eq=False)
class Recorded:
    """One call of a fitting function, as held in the files that record.R wrote."""

    stem: Path

    @property
    def model_file(self) -> Path:
        return self.stem.with_suffix(".model")

    @property
    def needed_file(self) -> Path:
        """The file with only those parts of the model that the printed script needs."""
        return self.stem.with_suffix(".needed")

    @property
    def data_file(self) -> Path:
        return self.stem.with_suffix(".rds")

    @cached_property
    def _about(self) -> RValue:
        return unserialise(self.stem.with_suffix(".about").read_bytes())

    @property
    def call(self) -> str:
        return " ".join(self._about["call"].first.split())

    @property
    def is_in_function(self) -> bool:
        """True if the call was made somewhere other than the top level of the R script."""
        return bool(self._about["in_function"].first)

    @property
    def env(self) -> dict[str, Any]:
        """The values of the names in the call that are not columns."""
        return {name: _plain(value) for name, value in self._about["env"].by_name().items()}

    def saved(self) -> SavedGam:
        try:
            return read_gam(self.model_file)
        except InputError as error:  # drop the name of a file that the user will never see
            raise InputError(str(error).removeprefix(f"{self.model_file}: ")) from None

    def data(self) -> pd.DataFrame | None:
        """Return the table of the model's variables, or None if it is unreadable or empty.

        It is empty if record.R could not tell which rows were fitted, or could gather no variable,
        as can happen when all are parts of other objects such as d$x.
        """
        try:
            with gathered():
                table = read_table(self.data_file)
        except InputError:
            return None
        return table if table.shape[1] else None


def _plain(value: RValue) -> Any:
    """Convert an R value to a Python scalar, list or dict."""
    if value.kind is Kind.LIST:
        return {name: _plain(entry) if entry else None for name, entry in value.by_name().items()}
    items = [bool(item) if value.kind is Kind.LOGICAL else item for item in value.items]
    items = [item.item() if hasattr(item, "item") else item for item in items]
    return items[0] if len(items) == 1 else items


@dataclass(frozen=True)
class Run:
    """The models that an R script fitted, and the problems that arose in running it."""

    models: list[Recorded]
    problems: list[str]  # why the script stopped, and which calls could not be recorded


def run_script(arguments: Sequence[str], folder: Path, *, cwd: Path | None = None) -> Run:
    """Run an R script, and return the models that it fitted, recorded in `folder`.

    `arguments` are passed to Rscript. The script's output goes to standard error.
    """
    if (rscript := shutil.which("Rscript")) is None:
        raise SetupError("--run needs Rscript on PATH. With no R here, migrate a saved model.")
    recorder = str(Path(__file__).with_name("record.R"))
    # R leaves its temporary files behind when it is killed, so they go inside our folder.
    (scratch := folder / "scratch").mkdir()
    variables = {
        "R_PROFILE_USER": recorder,
        "SPPLUS_RECORDER": recorder,
        "TMPDIR": str(scratch),
        "SPPLUS_OWN_PROFILE": os.environ.get("R_PROFILE_USER", ""),
        "SPPLUS_RECORD_FOLDER": str(folder),
    }
    output: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    command, env = [rscript, *arguments], os.environ | variables
    with subprocess.Popen(command, env=env, cwd=cwd, errors="replace", **output) as process:
        assert process.stdout is not None
        try:
            for line in process.stdout:
                print(line, end="", file=sys.stderr, flush=True)
        except BaseException:
            _kill(process.pid)
            raise
    if not (folder / "started").exists():
        raise SetupError("R did not read our start-up file. Take R_PROFILE_USER out of .Renviron.")
    problems = []
    if process.returncode:
        error = folder / "error"
        reason = error.read_text(errors="replace") if error.exists() else "See its output above."
        problems.append(
            f"The script stopped, with exit code {process.returncode}: {reason.strip()}"
        )
    for lost in sorted(folder.glob("*.lost")):
        problems.append(
            f"This fit could not be recorded: {lost.read_text(errors='replace').strip()}"
        )
    return Run([Recorded(about) for about in sorted(folder.glob("*.about"))], problems)


def _kill(pid: int) -> None:
    """Stop R, and the workers and programs that the script has started."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        for process in [parent := psutil.Process(pid), *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
