"""The commands that take DATA and FORMULA: compare, assess, fit and crosscheck."""

import os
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
    ModelText,
    Scheduler,
    SpatialIntervalOptions,
    assignments,
    option,
)
from spplus.cli.running import DISAGREEMENT, command_line, given_warnings, print_json, records
from spplus.errors import InputError
from spplus.request.model_table import STAND_INS, Model, model_named

if TYPE_CHECKING:
    from spplus.agreement import Agreement
    from spplus.cli.inputs import Problem
    from spplus.results.fit import Fit

_STATISTICS = (
    *("model", "engine", "formula", "family", "link", "theta", "nobs", "converged", "criterion"),
    *("score", "edf", "df_resid", "scale", "deviance", "deviance_explained", "r_squared", "aic"),
    *("bic", "llf", "family_parameters"),
)

Newdata = Annotated[str | None, option(metavar="FILE", help="A second table, to predict for.")]


def _output(help: str) -> Any:
    """Return the Typer option for an output file, with a leading ~ in the path expanded."""

    def at_home(path: Path | None) -> Path | None:  # not every shell expands ~
        return path and Path(os.path.expanduser(path))

    return typer.Option(metavar="FILE", help=help, show_default=False, callback=at_home)


def compare(
    data: Data,
    formula: FormulaText,
    *,
    report: Annotated[Path | None, _output("Write a self-contained HTML page.")] = None,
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
            **_described(comparison.fits["spatial"], "formula", "engine", "link", "nobs"),
            **_about_rows(comparison.fits["spatial"]),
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
    report: Annotated[Path | None, _output("Write a self-contained HTML page.")] = None,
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

    _check_scheduler(scheduler, imputations)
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
    problem.arguments.update(engine=engine, model=_model(model).name, period=period)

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
        _print_effects([] if as_json else changed, asked.by, intervals.level)
        return
    answer = assessed(problem)
    family = internals(answer.fit).family
    changed = effects_of_changes(answer, internals(answer.fit), changes, asked.by)
    if report:
        _write_report(report, answer, shown | {"changes": changes, "by": asked.by}, inputs, force)
    if not as_json:
        print(answer)
        _print_effects(changed, asked.by, answer.level)
        if intervals.exponentiate and not family.ratio_name:
            print(f"\n{ratio_table(answer.effects, family, answer.level).as_text()}")
        return
    names = ("model", "level", "cov_type", "first_stage", "doubts", "unchecked", "omitted")
    print_json(
        {
            **_described(answer.fits[answer.model], "formula", "engine", "link", "nobs"),
            **_about_rows(answer.fit),
            **_described(answer, *names, "distance_unit", "period", "blocks"),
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


def _check_scheduler(scheduler: str | None, imputations: str | None) -> None:
    if scheduler is not None and not imputations:
        raise InputError(
            "--scheduler shares out the tables of --imputations. Give both or neither."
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


def fit(
    data: Data,
    formula: FormulaText,
    *,
    model: ModelText = "spatial_plus",
    as_json: Json = False,
    fitted: Annotated[
        Path | None, _output("Write the data with the fit (.csv, .tsv, .xlsx, .parquet or .gpkg).")
    ] = None,
    trends: Annotated[
        Path | None, _output("Write the data with each covariate's trend and residual.")
    ] = None,
    newdata: Annotated[
        str | None, option(metavar="FILE", help="A table, or a .tif or .nc raster, to predict for.")
    ] = None,
    predictions: Annotated[
        Path | None, _output("Write --newdata with its predictions, or a raster of them.")
    ] = None,
    at: Annotated[
        list[str] | None,
        option(metavar="COLUMN=VALUE", help="A value for all cells of a raster; repeat it."),
    ] = None,
    force: Force = False,
    engine: Engine = "native",
    options: ModelOptions,
    imputations: Imputations = None,
    scheduler: Scheduler = None,
    intervals: IntervalOptions,
    asked: ChangeOptions,
    files: FileOptions,
) -> None:
    """Fit spatial+, or another model, and summarise it."""
    from spplus.cli import outputs
    from spplus.cli.inputs import input_files, read_newdata, read_problem
    from spplus.models.analysis import fit_model
    from spplus.request.arguments import as_gam
    from spplus.results.about_rows import risk_note
    from spplus.results.effect_tables import effects_of_changes
    from spplus.results.fit import internals
    from spplus.results.ratios import exponentiated, ratio_table
    from spplus.tables.rasters.files import is_raster

    entry = _model(model)
    _check_scheduler(scheduler, imputations)
    if (newdata is None) != (predictions is None):
        raise InputError("--newdata FILE and --predictions FILE go together. Give both.")
    if trends and not entry.trends:
        raise InputError(f"The model {model} has no first stage. Leave out --trends.")
    inputs = input_files(data, options, newdata)
    if is_raster(newdata) != is_raster(predictions) or (at and not is_raster(newdata)):
        raise InputError(
            "For a raster, --newdata and --predictions must both end in .tif or .nc. "
            "--at applies only to rasters."
        )
    raster, predictions = (predictions, None) if is_raster(newdata) else (None, predictions)
    outputs.check([path for path in (fitted, trends, predictions) if path], raster, inputs, force)
    problem = read_problem(
        data, formula, options, files, intervals.groups, *asked.by or (), imputations
    )
    method, changes = problem.intervals(intervals), asked.read(problem.data)
    covariance: dict[str, Any] = {"cov_type": method.cov_type, "groups": method.groups}
    new_rows = read_newdata(newdata, files, problem) if newdata and predictions else None
    held = assignments(at, "--at")

    def fitted_to(table: "Problem") -> "Fit":
        *call, arguments = as_gam(model.lower(), table.formula, table.data, table.arguments)
        return fit_model(entry.name, call[0], call[1], engine=engine, **arguments)

    if imputations:
        from spplus.cli.imputed import pooled_over, show_pooled

        if fitted or trends or newdata:
            raise InputError(
                "--imputations pools effects. It writes no fitted values or predictions."
            )
        pooled = pooled_over(imputations, problem, fitted_to, scheduler)
        # Each table has its own column of groups, which its fit looks up by name.
        is_column = intervals.groups is not None and intervals.groups in problem.data
        shown = method.keywords | ({"groups": intervals.groups} if is_column else {})
        changed = effects_of_changes(pooled, internals(pooled.fits[1]), changes, asked.by, **shown)
        show_pooled(pooled, changed, as_json, intervals.exponentiate, **shown)
        _print_effects([] if as_json else changed, asked.by, intervals.level)
        return
    result = fitted_to(problem)
    effects, family = result.tidy(**method.keywords), internals(result).family
    changed = effects_of_changes(result, internals(result), changes, asked.by, **method.keywords)

    tables = {}
    if fitted:
        tables[fitted] = outputs.fitted_table(result, problem.data)
    if trends:
        tables[trends] = outputs.first_stage_table(result, problem.data)
    if predictions:
        tables[predictions] = outputs.prediction_table(result, new_rows, method)
    if newdata and raster:
        spplus.predict_raster(result, newdata, raster, at=held, overwrite=force, **covariance)
        typer.echo(f"Wrote {raster}", err=True)
    outputs.write(tables, inputs, force)
    if (fitted or newdata) and (note := risk_note(internals(result))):
        typer.echo(note, err=True)

    if as_json:
        stages = {name: _smoothing(stage) for name, stage in result.covariate_fits.items()}
        print_json(
            {
                **_described(result, *_STATISTICS),
                **_about_rows(result),
                "level": intervals.level,
                "cov_type": intervals.cov_type,
                "exponentiate": intervals.exponentiate,
                "effects": records(exponentiated(effects) if intervals.exponentiate else effects),
                "smooths": records(result.smooth_table()),
                "sp": result.sp.to_dict(),
                "first_stages": stages,
                "changes": changed.to_dict("records"),
            }
        )
        return
    print(result.summary(**covariance))
    effects = effects.drop(internals(result).not_effects)
    if intervals.exponentiate:
        print(f"\n{ratio_table(effects, family, intervals.level).as_text()}")
    elif len(effects):
        ends = effects[["conf_low", "conf_high"]].rename_axis(None)
        print(f"\n{100 * intervals.level:g}% confidence intervals:")
        print(ends.to_string(header=["from", "to"], float_format="{:.5g}".format))
    _print_effects(changed, asked.by, intervals.level)


def _print_effects(effects: Any, by: list[str] | None, level: float) -> None:
    """Print the tables of the effects that --change asked for, if there are any."""
    from spplus.results.effect_tables import change_tables
    from spplus.results.layout import Note

    for table in change_tables(effects, by, level) if len(effects) else ():
        print(f"\n{table.as_text()}")
    if len(effects) and (note := effects.attrs.get("note")):
        print(f"\n{Note(note).as_text()}")


def crosscheck(
    data: Data,
    formula: FormulaText,
    *,
    model: ModelText = "spatial_plus",
    newdata: Newdata = None,
    as_json: Json = False,
    options: ModelOptions,
    files: FileOptions,
) -> None:
    """Fit a model natively and in mgcv, and compare the numbers. Needs R."""
    from spplus.cli.inputs import read_newdata, read_problem

    entry = _model(model)
    name: Any = model.lower() if model.lower() in STAND_INS else entry.function or entry.name
    problem = read_problem(data, formula, options, files)
    new_rows = None if newdata is None else read_newdata(newdata, files, problem)
    agreement = spplus.crosscheck(
        problem.formula, problem.data, name, newdata=new_rows, **problem.arguments
    )
    show_agreement(agreement, as_json, str(agreement), model=name, formula=problem.formula)


def show_agreement(agreement: "Agreement", as_json: bool, text: str, **more: Any) -> None:
    """Print a crosscheck's result as `text` or as JSON, and exit with 1 if the engines disagree."""
    if as_json:
        names = ("agrees", "cause", "explanation", "mgcv_version", "r_version", "bam_distance")
        verdict = {name: getattr(agreement, name) for name in names}
        print_json({**more, **verdict, "table": agreement.table.to_dict("records")})
    else:
        print(text)
    if not agreement.agrees:
        raise typer.Exit(DISAGREEMENT)


def _model(name: str) -> Model:
    """Return the model that the user named, allowing spellings such as "Spatial+"."""
    return model_named(name.lower().replace("+", "_plus").replace("-", "_"))


def _described(result: object, *names: str) -> dict[str, Any]:
    """Return the named attributes of a result as a dict."""
    return {name: getattr(result, name) for name in names}


def _about_rows(fit: "Fit") -> dict[str, Any]:
    """Return, as text for JSON, what a binomial event is, the weights, the offset and `allow`."""
    from spplus.results.about_rows import row_facts
    from spplus.results.fit import internals

    return row_facts(internals(fit))


def _smoothing(stage: "Fit") -> dict[str, Any]:
    """Return a first stage's formula, edf, score, deviance explained and `sp`, for JSON."""
    return {
        **_described(stage, "formula", "edf", "score", "deviance_explained"),
        "sp": stage.sp.to_dict(),
    }
