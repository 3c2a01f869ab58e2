"""The designs of the stored studies: each has a scenario and the arguments for `run_study`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray

from spplus.study import Scenario, open_study, run_study
from spplus.study.results import combine, plan_of, same_data, select
from spplus.study.scenario import FAMILIES
from spplus.study.storage import save_study

ROOT = Path(__file__).parents[2]
RESULTS = Path(__file__).with_name("results")
PARTS = ROOT / "build" / "studies"

_PENALISED = ("null", "spatial", "rsr", "gsem", "spatial_plus", "augmented")
_FIGURE_3 = ("null", "spatial", "rsr", "spatial_plus", "spatial_fx", "rsr_fx", "spatial_plus_fx")


@dataclass(frozen=True)
class Design:
    title: str
    scenario: Scenario
    replicates: int
    models: tuple[str, ...] | None = None
    engines: tuple[str, ...] = ("native",)
    cov_types: tuple[str, ...] = ("bayes",)


def _with_fixed_sites(
    title: str, replicates: int, cov_types: tuple[str, ...] = ("bayes",), **settings: Any
) -> Design:
    """Return a design whose replicates share their sites. `settings` go to its `Scenario`."""
    scenario = Scenario(fixed_sites=True, **settings)
    # Without penalties, the spatial model, gSEM and spatial+ give one estimate.
    models = (*_PENALISED, "spatial_fx") if scenario.k < scenario.n else _PENALISED
    if scenario.family != "gaussian":
        models = ("null", "spatial", "spatial_plus", "augmented")  # each costs a search by PIRLS
    return Design(title, scenario, replicates, models, cov_types=cov_types)


PAPER = {
    f"paper-{family}": Design(
        {"gaussian": "Gaussian", "poisson": "Poisson"}.get(family, family),
        Scenario(family=family),
        replicates=100,
        models=None if family == "gaussian" else _FIGURE_3,
        engines=("native", "mgcv"),
    )
    for family in FAMILIES
}

COV_TYPES = ("bayes", "frequentist", "unconditional", "sandwich", "robust")
INTERVALS = {
    f"intervals-{name}": _with_fixed_sites(title, 500, COV_TYPES, **settings)
    for name, title, settings in [
        ("paper", "the paper's", {}),
        ("uneven", "uneven noise", {"uneven_noise": 0.7}),
        ("unconfounded", "no confounding, GCV", {"confounding": 0}),
        ("unconfounded-reml", "no confounding, REML", {"confounding": 0, "method": "REML"}),
        ("rough", "rough fields", {"smooth_fields": False}),
        ("poisson", "Poisson counts", {"family": "poisson"}),
        ("by-scale", "confounded at the broad scale only", {"fine_in_x": 0.25}),
    ]
}

_LATTICE = {"basis": "mrf", "grid": 20, "n": 400, "k": 400}
BASES = {
    f"basis-{name}": _with_fixed_sites(title, 200, **settings)
    for name, title, settings in [
        ("gp", "Gaussian process", {"basis": "gp"}),
        ("mrf", "MRF of rank 300", {"basis": "mrf"}),
        ("icar", "full ICAR, GCV", _LATTICE),
        ("icar-reml", "full ICAR, REML", _LATTICE | {"method": "REML"}),
    ]
}

DESIGNS = PAPER | INTERVALS | BASES


def result_path(name: str) -> Path:
    return RESULTS / f"{name}.nc"


def load(name: str) -> xarray.Dataset:
    return open_study(result_path(name))


def run(name: str, only: str | None, parts: Path, **workers: Any) -> None:
    """Run a study in each engine, and store the engines' results together in one file.

    Each engine works in a separate file in `parts`, from which an interrupted run resumes. If
    `only` names an engine, the other engine keeps its stored results, provided the data are the
    same.
    """
    design = DESIGNS[name]
    parts.mkdir(parents=True, exist_ok=True)
    by_engine = [
        run_study(
            design.scenario,
            replicates=design.replicates,
            models=design.models,
            engines=engine,
            cov_types=design.cov_types,
            store=parts / f"{name}.{engine}.nc",
            **workers,
        )
        if only in (None, engine)
        else _stored_part(name, engine)
        for engine in design.engines
    ]
    save_study(merge_engines(by_engine), result_path(name))
    # Otherwise a run after a change to the code would resume these files, and fit nothing.
    for engine in design.engines if only is None else (only,):
        (parts / f"{name}.{engine}.nc").unlink(missing_ok=True)


def merge_engines(parts: list[xarray.Dataset]) -> xarray.Dataset:
    """Combine the engines' results into one study, or exit if their data differ."""
    if not all(same_data(part["checksum"], parts[0]["checksum"]) for part in parts):
        raise SystemExit("The engines were given different data. Run all of them again.")
    return combine(parts, "engine")


def _stored_part(name: str, engine: str) -> xarray.Dataset:
    """Return one engine's results from a stored study."""
    stored = load(name)
    plan = replace(plan_of(stored), engines=(engine,))
    return select(stored, plan, stored.sizes["replicate"])
