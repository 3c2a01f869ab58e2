"""The command that fits a model in both engines."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import spplus
from spplus.cli.options import (
    Data,
    FileOptions,
    FormulaText,
    Json,
    ModelOptions,
    ModelText,
    option,
    typed_model,
)
from spplus.cli.running import DISAGREEMENT, print_json
from spplus.request.model_table import STAND_INS

if TYPE_CHECKING:
    from spplus.agreement import Agreement

Newdata = Annotated[str | None, option(metavar="FILE", help="A second table, to predict for.")]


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

    entry = typed_model(model)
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
