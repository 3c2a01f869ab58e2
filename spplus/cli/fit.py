"""The command that fits one model."""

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
    assignments,
    check_scheduler,
    option,
    output_file,
    typed_model,
)
from spplus.cli.printing import about_rows, described, print_effects
from spplus.cli.running import print_json, records
from spplus.errors import InputError

if TYPE_CHECKING:
    from spplus.cli.inputs import Problem
    from spplus.results.fit import Fit

_STATISTICS = (
    *("model", "engine", "formula", "family", "link", "theta", "nobs", "converged", "criterion"),
    *("score", "edf", "df_resid", "scale", "deviance", "deviance_explained", "r_squared", "aic"),
    *("bic", "llf", "family_parameters"),
)


def fit(
    data: Data,
    formula: FormulaText,
    *,
    model: ModelText = "spatial_plus",
    as_json: Json = False,
    fitted: Annotated[
        Path | None,
        output_file("Write the data with the fit (.csv, .tsv, .xlsx, .parquet or .gpkg)."),
    ] = None,
    trends: Annotated[
        Path | None, output_file("Write the data with each covariate's trend and residual.")
    ] = None,
    newdata: Annotated[
        str | None, option(metavar="FILE", help="A table, or a .tif or .nc raster, to predict for.")
    ] = None,
    predictions: Annotated[
        Path | None, output_file("Write --newdata with its predictions, or a raster of them.")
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

    entry = typed_model(model)
    check_scheduler(scheduler, imputations)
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
        print_effects([] if as_json else changed, asked.by, intervals.level)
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
                **described(result, *_STATISTICS),
                **about_rows(result),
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
    print_effects(changed, asked.by, intervals.level)


def _smoothing(stage: "Fit") -> dict[str, Any]:
    """Return a first stage's formula, edf, score, deviance explained and `sp`, for JSON."""
    return {
        **described(stage, "formula", "edf", "score", "deviance_explained"),
        "sp": stage.sp.to_dict(),
    }
