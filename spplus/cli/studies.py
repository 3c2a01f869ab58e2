"""The command `spplus study`, which runs or summarises a simulation study."""

import dataclasses
import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, cast

import spplus
from spplus.cli.options import Json, assignments, option
from spplus.cli.running import print_json, records
from spplus.errors import InputError

_SHOWN = ("mean", "bias", "sd", "rmse", "std_error", "coverage", "rejection")


@dataclass(frozen=True)
class ScenarioOptions:
    """The options that are arguments of `Scenario`. None leaves the paper's value in place."""

    family: Annotated[str | None, option(help="gaussian, poisson, exponential or binomial.")] = None
    n: Annotated[int | None, option("--n", help="The number of rows. [default: 1000]")] = None
    k: Annotated[int | None, option("--k", help="The size of the basis. [default: 300]")] = None
    beta: Annotated[float | None, option(help="The true effect. [default: 3]")] = None
    sigma_x: Annotated[float | None, option(help="The covariate's noise. [default: 0.1]")] = None
    sigma_y: Annotated[float | None, option(help="The response's noise. [default: 1]")] = None
    confounding: Annotated[
        float | None, option(help="A correlation, from -1 to 1. [default: 1]")
    ] = None
    basis: Annotated[str | None, option(help="tp (the default), ts, gp or mrf.")] = None
    method: Annotated[str | None, option(help="GCV.Cp (the default), REML or ML.")] = None
    first_stage: Annotated[
        str | None, option(metavar="TERMS", help="The terms to regress x on, of t1, t2 or area.")
    ] = None
    sites: Annotated[str | None, option(metavar="DATA", help="A table of your own sites.")] = None
    coordinates: Annotated[
        str | None, option(metavar="X,Y", help="The two columns of --sites, if it has more.")
    ] = None
    settings: Annotated[
        list[str] | None,
        option("--set", metavar="NAME=VALUE", help="Any other argument of Scenario; repeat it."),
    ] = None


@dataclass(frozen=True)
class RunOptions:
    """The options that are arguments of `run_study`. None leaves an argument at its default."""

    store: Annotated[
        Path | None,
        option(metavar="FILE", help="Save to this netCDF file, or resume or extend it."),
    ] = None
    replicates: Annotated[int | None, option(help="The number of data sets. [default: 100]")] = None
    seed: Annotated[int | None, option(help="The random seed. [default: 0]")] = None
    models: Annotated[
        str | None, option(metavar="NAME,...", help="Such as spatial,spatial_plus. Default: all.")
    ] = None
    engines: Annotated[
        str | None,
        option("--engines", "--engine", metavar="NAME,...", help="native, mgcv or native,mgcv."),
    ] = None
    n_jobs: Annotated[
        int | None,
        option("--jobs", "--n-jobs", help="The number of processes. Default: one for each core."),
    ] = None
    scheduler: Annotated[
        str | None, option(metavar="ADDRESS", help="Run on this Dask scheduler's cluster.")
    ] = None


def study(
    *,
    show: Annotated[
        Path | None, option(metavar="FILE", help="Summarise a stored study, and run nothing.")
    ] = None,
    cov_type: Annotated[str, option(help="The kind of interval. [default: bayes]")] = "bayes",
    as_json: Json = False,
    run: RunOptions,
    design: ScenarioOptions,
) -> None:
    """Run a simulation study, by default the paper's."""
    if show is None:
        results = _run(_scenario(design), run, cov_type)
    elif run == RunOptions() and design == ScenarioOptions():
        results = spplus.open_study(show)
    else:
        raise InputError("--show runs nothing, so it takes only --cov-type and --json.")
    summary = spplus.summarise_study(results, cast(Any, cov_type))
    replicates, beta = results.sizes["replicate"], float(results.attrs["beta"])
    if as_json:
        about = {"replicates": replicates, "beta": beta, "cov_type": cov_type}
        print_json({**about, "summary": records(summary)})
        return
    print(f"{replicates} replicates, with a true effect of {beta:g}.")
    print(f"Intervals are 95% ({cov_type}). Monte Carlo errors are in brackets.\n")
    table = summary[["fits", "failed", "not_converged"]].copy()
    for name in _SHOWN:
        table[name] = [_cell(row, name) for row in summary.to_dict("records")]
    print(table.loc[:, table.astype(bool).any()].reset_index().to_string(index=False))


def _run(scenario: Any, run: RunOptions, cov_type: Any) -> Any:
    """Run a study and return its results. After Ctrl-C, say how to resume a stored study."""
    arguments = _given(run)
    for name in {"models", "engines"} & arguments.keys():
        arguments[name] = [part.strip() for part in arguments[name].split(",")]
    try:
        return spplus.run_study(scenario, cov_types=[cov_type], **arguments)
    except KeyboardInterrupt:
        if run.store is not None and run.store.exists():
            print(f"\nThe same command resumes the study from {run.store}.", file=sys.stderr)
        raise


def _scenario(design: ScenarioOptions) -> Any:
    """Build the `Scenario` that the options describe, including --set and --sites."""
    from spplus.errors.messages import suggestion

    arguments = _given(design)
    known = [field.name for field in dataclasses.fields(spplus.Scenario) if field.name != "sites"]
    for name, value in assignments(arguments.pop("settings", None), "--set").items():
        if name not in known:
            raise InputError(
                f"--set has no {name!r}.{suggestion(name, known)} It takes: {', '.join(known)}."
            )
        if name in arguments:
            raise InputError(f"`{name}` is given twice: by its own option, and by --set.")
        arguments[name] = int(value) if isinstance(value, float) and value.is_integer() else value
    coordinates = arguments.pop("coordinates", None)
    if design.sites is not None:
        arguments["sites"] = _sites(design.sites, coordinates)
    elif coordinates is not None:
        raise InputError("--coordinates names two columns of --sites. Give --sites too.")
    return spplus.Scenario(**arguments)


def _sites(source: str, coordinates: str | None) -> Any:
    """Read the table of --sites, and return its two coordinate columns."""
    from spplus.cli.inputs import UsedColumns, read_data
    from spplus.cli.options import FileOptions
    from spplus.tables.frames import Frame

    names = [name.strip() for name in coordinates.split(",")] if coordinates else ["."]
    table = read_data(source, FileOptions(), UsedColumns(names))
    if coordinates is None and table.shape[1] == 2:
        return table
    if len(names) != 2:
        raise InputError("Name the two coordinate columns of --sites, as in --coordinates x,y.")
    return {name: Frame(table, "--sites").column(name).values for name in names}


def _given(options: Any) -> dict[str, Any]:
    """Return the options of a group that the user gave, as a dict without the values of None."""
    return {name: value for name, value in vars(options).items() if value is not None}


def _cell(row: dict[str, float], name: str) -> str:
    """Format a figure of the summary, with its Monte Carlo error in brackets if it has any."""
    value, error = row[name], row.get(f"{name}_mcse", math.nan)
    if math.isnan(value):
        return ""
    return f"{value:.3f}" if math.isnan(error) else f"{value:.3f} ({error:.3f})"
