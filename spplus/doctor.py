"""The check of an installation: what is there, what is missing or mismatched, and the remedy."""

import json
import os
import platform
import shutil
import subprocess
import sys
from dataclasses import dataclass
from enum import StrEnum
from importlib import metadata
from pathlib import Path

from spplus.releases.mgcv import OLD_RULE, nesting_rule, numbers, untested


class State(StrEnum):
    """The verdict on one part of an installation."""

    OK = "ok"
    ABSENT = "absent"  # optional, and not installed
    BROKEN = "broken"
    DISAGREES = "differs"


@dataclass(frozen=True)
class Finding:
    """The state of one part of an installation, with details and any remedy."""

    subject: str
    state: State
    detail: str
    remedy: str = ""


_EXTRAS = {
    "dask": ("studies on a cluster", ("distributed",)),
    "excel": ("Excel workbooks", ("python-calamine", "xlsxwriter")),
    "spss": ("SPSS and SAS files", ("pyreadstat",)),
    "parquet": ("Parquet files", ("pyarrow",)),
    "geo": ("maps and GeoDataFrames", ("geopandas", "libpysal")),
    "raster": ("GeoTIFF and netCDF files", ("rioxarray", "netCDF4")),
}
_INSTALL_R = (
    "On Debian or Ubuntu: sudo apt-get install r-base-core r-cran-mgcv\n"
    "Elsewhere, install R from https://www.r-project.org, and put it on PATH or set R_HOME."
)
# rpy2-rinterface 3.6.6 calls functions that came with R 4.5.
_NEW_R, _NEW_RINTERFACE = (4, 5), (3, 6, 6)
_RPY2 = 'rpy2 "rpy2-rinterface<3.6.6"'
_CROSSCHECK = 'spplus crosscheck boston "log(CMEDV) ~ NOX + s(x, y, k=20)"'
_CRASHED = "exit status"
_SECONDS_TO_WAIT = 300
_ASK_R = """cat(format(getRversion()), R.home(),
  if (requireNamespace("mgcv", quietly = TRUE)) packageDescription("mgcv")$Version else "",
  "", sep = "\\n")"""
_TRIAL = """
import json, sys, spplus
model = "log(CMEDV) ~ NOX + s(x, y, k=20)", spplus.load_dataset("boston")
if sys.argv[1] == "native":
    print(json.dumps(spplus.spatial_plus(*model).converged))
else:
    print(json.dumps(spplus.crosscheck(*model).agrees))
"""


def examine() -> list[Finding]:
    """Check every part of the installation, and return a finding for each part.

    Trial fits run in other processes, because a broken library may crash them.
    """
    about = f"{_version('spplus')}, on Python {platform.python_version()} at {sys.executable}"
    r, mgcv, r_version = _r_and_mgcv()
    needed = [part for part in (_native_engine(), r, mgcv, _rpy2(r_version)) if part]
    return [Finding("spplus", State.OK, about), *needed, _bridge(needed), *_extras()]


def _version(distribution: str) -> str | None:
    """Return the installed version of a Python distribution, or None if it is not installed."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _install(extra: str) -> str:
    """Return the instruction for installing one of spplus's extras."""
    return f'In the folder of spplus\'s source: pip install ".[{extra}]"'


def _run(*command: str) -> tuple[list[str], str]:
    """Run a command, and return the lines that it printed and the reason for any failure.

    The reason is "" after success, and there are no lines after a failure.
    """
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_SECONDS_TO_WAIT
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return [], str(error)
    if done.returncode == 0:
        return done.stdout.splitlines(), ""
    last_words = done.stderr.strip().splitlines()[-1:]
    if done.returncode != 1 or not last_words:  # 1 is an exception, and anything else a crash
        return [], ": ".join([f"{_CRASHED} {done.returncode}", *last_words])
    # The bridge's message ends by advising `spplus doctor`, which its reader has just run.
    return [], last_words[0].partition(" Run `spplus doctor`")[0].removeprefix("spplus.errors.")


def _trial(engine: str) -> tuple[bool, str]:
    """Fit the Boston data in a new process, and return whether that passed and any error text.

    The trial "native" passes if the fit converges, and "mgcv" passes if both engines agree.
    """
    lines, failure = _run(sys.executable, "-P", "-c", _TRIAL, engine)
    return not failure and json.loads(lines[-1]), failure


def _native_engine() -> Finding:
    """Return the finding on whether the native engine can fit the Boston data."""
    versions = ", ".join(f"{name} {_version(name)}" for name in ("numpy", "scipy", "pandas"))
    converged, failure = _trial("native")
    if converged:
        return Finding("native engine", State.OK, f"fits the Boston data, with {versions}")
    remedy = "Run `pip check`, or install spplus in a new virtual environment."
    return Finding("native engine", State.BROKEN, failure or "a trial did not converge", remedy)


def _extras() -> list[Finding]:
    """Return a finding for each optional extra, saying whether its packages are installed."""
    findings = []
    for extra, (purpose, names) in _EXTRAS.items():
        versions = {name: _version(name) for name in names}
        if all(versions.values()):
            detail = ", ".join(f"{name} {version}" for name, version in versions.items())
            findings.append(Finding(f"extra {extra}", State.OK, detail))
        else:
            detail = f"needed only for {purpose}"
            findings.append(Finding(f"extra {extra}", State.ABSENT, detail, _install(extra)))
    return findings


def _r_and_mgcv() -> tuple[Finding, Finding | None, tuple[int, ...]]:
    """Return the finding on R, the finding on mgcv, and R's version as numbers.

    The R examined is the R that rpy2 would use: from R_HOME, or else from PATH. If R does not run,
    the finding on mgcv is None and the version is empty.
    """
    home = os.environ.get("R_HOME")
    rscript = shutil.which("Rscript", path=str(Path(home, "bin")) if home else None)
    if rscript is None and home:
        detail = f"R_HOME is {home}, and there is no R there"
        return Finding("R", State.BROKEN, detail, "Unset it, or set it to `R RHOME`."), None, ()
    if rscript is None:
        return Finding("R", State.ABSENT, "not on PATH", _INSTALL_R), None, ()
    lines, failure = _run(rscript, "--no-init-file", "-e", " ".join(_ASK_R.splitlines()))
    if len(lines) < 3:
        detail = f"{rscript} does not run: {failure or 'it printed nothing'}"
        return Finding("R", State.BROKEN, detail, _INSTALL_R), None, ()
    version, home, mgcv_version = lines[:3]
    remedy = "Rscript -e 'install.packages(\"mgcv\")', or: sudo apt-get install r-cran-mgcv"
    mgcv = Finding("mgcv", State.ABSENT, "R cannot load it", remedy)
    if mgcv_version:
        mgcv = Finding("mgcv", State.OK, mgcv_version, _about_mgcv(mgcv_version))
    return Finding("R", State.OK, f"{version}, in {home}"), mgcv, numbers(version)


def _about_mgcv(version: str) -> str:
    """Return remarks if a release of mgcv is untested, or nests smooths by the old rule."""
    nests = f'To match its fits of nested smooths, give spplus mgcv_version="{OLD_RULE}".'
    remarks = [untested(version), nests if nesting_rule(version) == OLD_RULE else ""]
    return "\n".join(filter(None, remarks))


def _rpy2(r_version: tuple[int, ...]) -> Finding:
    """Return the finding on whether rpy2 is installed and suits this version of R."""
    version, interface = _version("rpy2"), _version("rpy2-rinterface")
    if version is None:
        return Finding("rpy2", State.ABSENT, "not installed", _install("r"))
    detail = version + (f", with rpy2-rinterface {interface}" if interface else "")
    if interface and numbers(interface) >= _NEW_RINTERFACE and () < r_version < _NEW_R:
        remedy = f"Upgrade R, or: pip install {_RPY2}"
        return Finding("rpy2", State.BROKEN, f"{detail}, which needs R 4.5 or later", remedy)
    return Finding("rpy2", State.OK, detail)


def _bridge(needed: list[Finding]) -> Finding:
    """Return the finding on whether the bridge to mgcv works and the two engines agree.

    The trial is run only if all the `needed` parts are in order.
    """
    subject = "bridge to mgcv"
    if unmet := [part.subject for part in needed if part.state is not State.OK]:
        # Whoever installed rpy2 wants the bridge, so a missing part then counts as a fault.
        state = State.BROKEN if _version("rpy2") else State.ABSENT
        detail = f"waits for {' and '.join(unmet)}. Only crosscheck and the mgcv engine need it"
        return Finding(subject, state, detail)
    agrees, failure = _trial("mgcv")
    if agrees:
        return Finding(subject, State.OK, "both engines agree on the Boston data")
    if not failure:
        remedy = f"See where: {_CROSSCHECK}"
        return Finding(subject, State.DISAGREES, "the engines disagree on the Boston data", remedy)
    if failure.startswith(("SetupError", _CRASHED)):
        remedy = (
            f"Build rpy2 again for this R: pip install --force-reinstall --no-cache-dir {_RPY2}"
        )
    else:
        remedy = (
            "R and rpy2 work, so the fault is in spplus. Upgrade it, or report what this prints "
            f"with SPPLUS_TRACEBACK=1:\n{_CROSSCHECK}"
        )
    return Finding(subject, State.BROKEN, failure, remedy)
