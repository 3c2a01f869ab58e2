"""`spplus migrate` on every fit in the examples of mgcv's help pages.

The examples are under the GPL, so they are run from the installed mgcv, and nothing is kept.
"""

import io
import json
import subprocess
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import joblib

from spplus.cli import main
from spplus.cli.running import BAD_INPUT, DISAGREEMENT
from validation.store import AGREES, FAILED

REFUSED = "refused"
_R = ["Rscript", str(Path(__file__).with_suffix(".R"))]


class Migration(NamedTuple):
    name: str
    verdict: str  # or the cause of a disagreement
    detail: str


def pages() -> list[str]:
    return subprocess.run(_R, capture_output=True, text=True, check=True).stdout.split()


def migrations(names: list[str], jobs: int) -> Iterator[Migration]:
    pool = joblib.Parallel(jobs, backend="loky", batch_size=1, return_as="generator")
    for of_page in pool(map(joblib.delayed(_of_page), names)):
        yield from of_page


def _of_page(page: str) -> list[Migration]:
    with TemporaryDirectory() as folder:
        run = subprocess.run([*_R, page, folder], capture_output=True, text=True, cwd=folder)
        found = [_migrated(path) for path in sorted(Path(folder).glob("*.env"))]
    return found + [Migration(page, FAILED, run.stderr[-500:])] * bool(run.returncode)


def _migrated(values: Path) -> Migration:
    files = [str(values.with_suffix(f".{kind}.rds")) for kind in ("model", "data")]
    env = [f"--env={pair}" for pair in values.read_text().split()]
    out, err = io.StringIO(), io.StringIO()
    try:
        with redirect_stdout(out), redirect_stderr(err):
            main(["migrate", *files, *env, "--json"])
    except SystemExit as ending:
        if ending.code not in (0, DISAGREEMENT):
            verdict = REFUSED if ending.code == BAD_INPUT else FAILED
            return Migration(values.stem, verdict, " ".join(err.getvalue().split())[-300:])
    result = json.loads(out.getvalue())
    return Migration(values.stem, result["cause"] or AGREES, result["explanation"])
