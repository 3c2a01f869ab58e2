"""A study's results as an xarray Dataset, whose attributes record the study's plan."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from spplus.study.plan import Plan
from spplus.study.replicate import Outcome, Record, number_names
from spplus.study.scenario import Scenario

if TYPE_CHECKING:
    import xarray

FORMAT = "spplus study"
FORMAT_VERSION = 2  # version 1 lacks the scenario's first_stage
DIMENSIONS = ("replicate", "model", "engine")

_CHECKSUM_TOLERANCE = 1e-6  # rounding differs between machines


def as_dataset(plan: Plan, outcomes: Sequence[Outcome]) -> "xarray.Dataset":
    """Gather replicates' outcomes into a dataset over replicate, model and engine."""
    import xarray

    def table(read: Any) -> tuple[tuple[str, ...], Any]:
        values = [
            [[read(outcome.records[e][m]) for e in plan.engines] for m in plan.models]
            for outcome in outcomes
        ]
        return DIMENSIONS, np.array(values)

    variables = {
        name: table(lambda record, name=name: record.numbers.get(name, np.nan))
        for name in number_names(plan.cov_types)
    }
    variables["converged"] = table(lambda record: record.converged)
    variables["warned"] = table(lambda record: record.warned)
    variables["failed"] = table(lambda record: record.failure is not None)
    coordinates = {
        "replicate": [outcome.replicate for outcome in outcomes],
        "model": list(plan.models),
        "engine": list(plan.engines),
        "checksum": ("replicate", [outcome.checksum for outcome in outcomes]),
    }
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "scenario": json.dumps(asdict(plan.scenario)),
        "seed": str(plan.seed),  # netCDF 3 has no integers of 64 bits
        "beta": plan.scenario.beta,
        "cov_types": " ".join(plan.cov_types),
        "versions": _all_versions(outcome.versions for outcome in outcomes),
        "failures": json.dumps(sorted(_failures(outcomes))),
    }
    return xarray.Dataset(variables, coordinates, attributes).sortby("replicate")


def plan_of(study: "xarray.Dataset") -> Plan:
    """Return the plan that a study's dataset records."""
    return Plan(
        Scenario(**json.loads(study.attrs["scenario"])),
        int(study.attrs["seed"]),
        tuple(study["model"].values.tolist()),
        tuple(study["engine"].values.tolist()),
        tuple(study.attrs["cov_types"].split()),
    )


def combine(parts: Sequence["xarray.Dataset"], along: str) -> "xarray.Dataset":
    """Join parts of one study into one dataset, along "replicate" or along "engine"."""
    import xarray

    whole = xarray.concat(parts, along, coords="minimal", compat="override", join="exact")
    failures = [failure for part in parts for failure in json.loads(part.attrs["failures"])]
    return whole.sortby("replicate").assign_attrs(
        format_version=FORMAT_VERSION,
        versions=_all_versions(json.loads(part.attrs["versions"]) for part in parts),
        failures=json.dumps(sorted(failures)),
    )


def select(study: "xarray.Dataset", plan: Plan, replicates: int) -> "xarray.Dataset":
    """Return a study's first `replicates`, for the plan's models and engines in their order."""
    failures = [
        [replicate, model, engine, why]
        for replicate, model, engine, why in json.loads(study.attrs["failures"])
        if replicate < replicates and model in plan.models and engine in plan.engines
    ]
    part = study.sel(replicate=range(replicates), model=[*plan.models], engine=[*plan.engines])
    return part.assign_attrs(failures=json.dumps(failures))


def same_data(checksums: Any, others: Any) -> bool:
    """Return True if two sets of checksums of simulated data agree, apart from rounding."""
    return bool(np.allclose(checksums, others, rtol=0, atol=_CHECKSUM_TOLERANCE))


def _all_versions(parts: Iterable[Mapping[str, str]]) -> str:
    """Return JSON that lists every version of each library that the parts of a study used.

    A library can have several versions, because workers and resumed runs can differ.
    """
    versions: dict[str, dict[str, None]] = {}
    for part in parts:
        for name, used in part.items():
            versions.setdefault(name, {}).update(dict.fromkeys(used.split(", ")))
    return json.dumps({name: ", ".join(used) for name, used in versions.items()})


def _failures(outcomes: Sequence[Outcome]) -> list[list[Any]]:
    """Return [replicate, model, engine, reason] for each fit that failed."""
    by_place: dict[tuple[int, str, str], Record] = {
        (outcome.replicate, model, engine): record
        for outcome in outcomes
        for engine, records in outcome.records.items()
        for model, record in records.items()
    }
    return [[*place, record.failure] for place, record in by_place.items() if record.failure]
