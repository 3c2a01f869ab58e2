"""The commands that fit several models and can write a report: compare and assess."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import spplus
from spplus.cli.options import (
    ChangeOptions,
    Data,
    Engine,
    FileOptions,
    Force,
    FormulaText,
    Imputations,
    IntervalOptions,
    Json,
    ModelOptions,
    Scheduler,
    SpatialIntervalOptions,
    check_scheduler,
    option,
    output_file,
    typed_model,
)
from spplus.cli.printing import about_rows, described, print_effects
from spplus.cli.running import command_line, given_warnings, print_json, records

if TYPE_CHECKING:
    from spplus.cli.inputs import Problem


def compare(
    data: Data,
    formula: FormulaText,
    *,
    report: Annotated[Path | None, output_file("Write a self-contained HTML page.")] = None,
    as_json: Json = False,
    force: Force = False,
    engine: Engine = "native",
    options: ModelOptions,
    intervals: IntervalOptions,
    files: FileOptions,
) -> None:
    """Fit all the models, and show each effect side by side."""
    inputs, problem, shown = _begin(data, formula, report, force, options, intervals, files)
    problem.arguments["engine"] = engine
    comparison = spplus.compare(problem.formula, problem.data, **problem.arguments)
    summary = comparison.summary(**shown, exponentiate=intervals.exponentiate)
    if report:
        _write_report(report, comparison, shown, inputs, force)
    if not as_json:
        print(summary)
        return
    print_json(
        {
            **described(comparison.fits["spatial"], "formula", "engine", "link", "nobs"),
            **about_rows(comparison.fits["spatial"]),
            "level": intervals.level,
            "cov_type": intervals.cov_type,
            "exponentiate": intervals.exponentiate,
            "effects": records(comparison.tidy(**shown, exponentiate=intervals.exponentiate)),
            "models": records(comparison.model_table()),
            "explained_by_location": comparison.explained_by_location.to_dict(),
            "omitted": comparison.omitted,
        }
    )


def assess(
    data: Data,
    formula: FormulaText,
    *,
    model: Annotated[str, typer.Option(help="augmented or spatial_plus.")] = "augmented",
    period: Annotated[
        str | None,
        option(metavar="COLUMN", help="A panel's time column. By default it is detected."),
    ] = None,
    report: Annotated[Path | None, output_file("Write a self-contained HTML page.")] = None,
    as_json: Json = False,
    force: Force = False,
    engine: Engine = "native",
    options: ModelOptions,
    imputations: Imputations = None,
    scheduler: Scheduler = None,
    intervals: SpatialIntervalOptions,
    asked: ChangeOptions,
    files: FileOptions,
) -> None:
    """Give one answer for each covariate, with the reasons to doubt it."""
    from spplus.results.effect_tables import effects_of_changes
    from spplus.results.fit import internals
    from spplus.results.ratios import exponentiated, ratio_table

    check_scheduler(scheduler, imputations)
    inputs, problem, shown = _begin(
        data,
        formula,
        report,
        force,
        options,
        intervals,
        files,
        *asked.by or (),
        period,
        imputations,
    )
    changes = asked.read(problem.data)
    problem.arguments.update(engine=engine, model=typed_model(model).name, period=period)

    def assessed(table: "Problem") -> Any:
        of_table = table.intervals(intervals).keywords
        return spplus.assess(table.formula, table.data, **table.arguments, **of_table)

    if imputations:
        from spplus.cli.imputed import pooled_over, show_pooled

        pooled = pooled_over(imputations, problem, assessed, scheduler)
        changed = effects_of_changes(pooled, internals(pooled.fits[1]), changes, asked.by)
        if report:
            _write_report(report, pooled, {"changes": changes, "by": asked.by}, inputs, force)
        show_pooled(pooled, changed, as_json, intervals.exponentiate, **shown)
        print_effects([] if as_json else changed, asked.by, intervals.level)
        return
    answer = assessed(problem)
    family = internals(answer.fit).family
    changed = effects_of_changes(answer, internals(answer.fit), changes, asked.by)
    if report:
        _write_report(report, answer, shown | {"changes": changes, "by": asked.by}, inputs, force)
    if not as_json:
        print(answer)
        print_effects(changed, asked.by, answer.level)
        if intervals.exponentiate and not family.ratio_name:
            print(f"\n{ratio_table(answer.effects, family, answer.level).as_text()}")
        return
    names = ("model", "level", "cov_type", "first_stage", "doubts", "unchecked", "omitted")
    print_json(
        {
            **described(answer.fits[answer.model], "formula", "engine", "link", "nobs"),
            **about_rows(answer.fit),
            **described(answer, *names, "distance_unit", "period", "blocks"),
            "effects": records(
                exponentiated(answer.effects) if intervals.exponentiate else answer.effects
            ),
            "bounds": records(
                exponentiated(answer.bounds, ["low", "high"])
                if intervals.exponentiate
                else answer.bounds
            ),
            "comparisons": answer.comparisons.to_dict("records"),
            "benchmarks": answer.benchmarks.reset_index().to_dict("records"),
            "exponentiate": intervals.exponentiate,
            "checks": answer.checks.to_dict("records"),
            "scales": answer.scales.to_dict("records"),
            "curves": {name: records(curve) for name, curve in answer.curves.items()},
            "changes": changed.to_dict("records"),
        }
    )


def _begin(
    data: str,
    formula: str,
    report: Path | None,
    force: bool,
    options: ModelOptions,
    intervals: IntervalOptions,
    files: FileOptions,
    *columns: str | None,
) -> tuple[list[Path], "Problem", dict[str, Any]]:
    """Check the report's path and read the inputs, as `compare` and `assess` both must.

    Return the input files, which must not be written, the problem, and the keyword arguments that
    ask for its intervals.
    """
    from spplus.cli.inputs import input_files, read_problem
    from spplus.tables.write import check_targets

    inputs = input_files(data, options)
    check_targets([report] if report else [], inputs, force)
    problem = read_problem(data, formula, options, files, intervals.groups, *columns)
    return inputs, problem, problem.intervals(intervals).keywords


def _write_report(
    path: Path, result: Any, shown: dict[str, Any], inputs: list[Path], force: bool
) -> None:
    from spplus.report import render_report
    from spplus.tables.write import write_files

    told = list(given_warnings.values())
    page = render_report(result, call=command_line(), warnings=told, **shown)
    write_files({path: page.encode(errors="replace")}, inputs, force)
    typer.echo(f"Wrote {path}", err=True)
