"""The commands `spplus migrate` and `spplus doctor`."""

import dataclasses
import os
import textwrap
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spplus.cli.crosscheck import show_agreement
from spplus.cli.options import Env, FileOptions, Json, assignments, option
from spplus.cli.running import BAD_INPUT, DISAGREEMENT, print_json, terminated_as_interrupted
from spplus.errors import InputError, SpplusError, warn

if TYPE_CHECKING:
    from spplus.agreement import Agreement
    from spplus.migration.printing import Verdict
    from spplus.migration.script import Script


def migrate(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL", help='A gam from saveRDS(model, "model.rds"), or with --run a script.'
        ),
    ],
    data: Annotated[
        str | None,
        typer.Argument(metavar="[DATA]", help="The model's data. By default, its saved frame."),
    ] = None,
    *,
    run: Annotated[
        bool, option("--run", help="Run the script with your Rscript, and translate its analysis.")
    ] = False,
    folder: Annotated[
        Path | None,
        option(
            help="Where --run writes the models' data. By default, a new folder.", metavar="FOLDER"
        ),
    ] = None,
    env: Env = None,
    as_json: Json = False,
    files: FileOptions,
) -> None:
    """Turn a model or a script from R into Python, and compare the two."""
    path = Path(os.path.expanduser(model))
    is_script = path.suffix.lower() in (".r", ".rmd", ".qmd")
    if is_script and not run:
        raise InputError(
            f"{model} is a script. To translate it, spplus must run it, with all its effects. "
            "If you trust it, add --run."
        )
    if run and not is_script:
        raise InputError(f"--run needs a file that ends in .R, .Rmd or .qmd, and not {model}.")
    if run and not path.is_file():
        raise InputError(f"{model}: There is no such file.")
    if (run and (data or env)) or (folder and not run) or (not data and files != FileOptions()):
        raise InputError(
            "DATA, its options and --env are for a saved model, and --folder is for --run. "
            "Leave out what does not apply."
        )
    if run:
        _migrate_script(path, folder and folder.expanduser(), as_json)
    else:
        _migrate_model(model, data, assignments(env, "--env"), files, as_json)


def _migrate_model(
    model: str, data: str | None, env: dict[str, Any], files: FileOptions, as_json: bool
) -> None:
    """Print the Python code for each saved gam in a file, and how well its fit agrees with R's."""
    from spplus.errors.withholding import gathered
    from spplus.migration.names import identifier
    from spplus.migration.printing import Outcome, Verdict
    from spplus.migration.saved import model_names_in
    from spplus.migration.script import comments, with_imports

    if len(names := model_names_in(model)) < 2:
        script, source, agreement = _refitted(model, None, data, env, files)
        code = with_imports(script.lines(model, source))
        text = "\n".join([code, "", *comments(str(agreement))])
        return show_agreement(agreement, as_json, text, code=code)
    verdicts: list[Verdict] = []
    for name in names:
        variable = identifier(name, {verdict.name for verdict in verdicts} | {"data"})
        try:
            with gathered() as warnings:
                script, source, agreement = _refitted(model, name, data, env, files)
        except SpplusError as error:
            verdicts.append(Verdict(variable, name, [], Outcome.NOT_MOVED, refusal=str(error)))
        else:
            lines, notes = script.lines(model, source, variable), [*map(str, warnings)]
            verdicts.append(Verdict.of_fit(variable, name, lines, agreement, notes))
    return _show(verdicts, [], [], None, as_json)


def _refitted(
    model: str, name: str | None, data: str | None, env: dict[str, Any], files: FileOptions
) -> tuple["Script", str, "Agreement"]:
    """Return a saved model's script, the Python that reads its data, and its agreement with R."""
    from spplus.cli.inputs import UsedColumns, python_source, read_data
    from spplus.migration.call import supported_formula
    from spplus.migration.saved import read_gam, text_columns
    from spplus.migration.translate import refit, translate
    from spplus.tables.read import with_r_names

    saved, frame, source = read_gam(model, name), None, ""
    used, labels = UsedColumns.of(supported_formula(saved)), tuple(text_columns(saved))
    if data is not None:
        frame = read_data(data, files, used, labels)
        renamed = with_r_names(frame)
        if any(column in renamed and column not in frame for column in used.names):
            frame, files = renamed, dataclasses.replace(files, r_names=True)
        source = python_source(data, files, labels)
    script = translate(saved, frame, env)
    script.saved_name = name
    for note in script.notes:
        warn(note)
    return script, source, refit(saved, script)


def _migrate_script(script: Path, destination: Path | None, as_json: bool) -> None:
    """Run an R script, and print the Python for its models and its calls on them."""
    import matplotlib

    from spplus.migration.folder import Folder
    from spplus.migration.recording import run_file
    from spplus.migration.whole_script import verdicts

    matplotlib.use("agg")  # the figures are drawn only to see that they can be
    folder = Folder(destination, script)
    typer.echo(f"Running {script} with Rscript. Its own output follows.", err=True)
    with terminated_as_interrupted(), TemporaryDirectory() as records:
        run = run_file(script, Path(records))
        if not run.models:
            nothing = f"{script} fitted no model with gam(), bam() or gamm()."
            raise InputError(" ".join([nothing, *run.problems]))
        try:
            found = verdicts(run.calls, folder)
        except BaseException:  # remove the data files, since no script is printed to read them
            folder.clear()
            raise
    if folder.is_used:
        typer.echo(f"Wrote the models' data to {folder.path}", err=True)
    _show(found, run.problems, run.lines, str(folder.path) if folder.is_used else None, as_json)


def _show(
    verdicts: list["Verdict"],
    problems: list[str],
    lines: list[int],
    folder: str | None,
    as_json: bool,
) -> None:
    """Print the script of several verdicts, and exit.

    The exit code is 1 if any number is not R's, or else 2 if a model was refused or the script had
    problems. A call on a model that is not moved is only one more line that is left.
    """
    from spplus.migration.printing import Outcome, lines_left, totals, whole_script

    code = whole_script(verdicts, problems, lines)
    typer.echo("\n".join([*totals(verdicts), *problems]), err=True)
    differs = any(verdict.outcome in (Outcome.NEAR, Outcome.DISAGREES) for verdict in verdicts)
    is_refused = any(verdict.refusal for verdict in verdicts if verdict.is_fit)
    if as_json:
        models = [
            {"name": verdict.name, "call": verdict.call, "refusal": verdict.refusal or None}
            | {k: getattr(verdict.agreement, k, None) for k in ("agrees", "cause", "explanation")}
            for verdict in verdicts
            if verdict.is_fit and (verdict.agreement is not None or verdict.refusal)
        ]
        calls = [
            {"call": v.call, "lines": v.lines, "outcome": v.outcome, "refusal": v.refusal or None}
            for v in verdicts
            if not v.is_fit
        ]
        about = {"agrees": not (differs or is_refused), "folder": folder, "problems": problems}
        left = lines_left(verdicts, lines)
        print_json({"code": code, **about, "models": models, "calls": calls, "lines_left": left})
    else:
        print(code)
    if differs or is_refused or problems:
        raise typer.Exit(DISAGREEMENT if differs else BAD_INPUT)


def doctor(as_json: Json = False) -> None:
    """Check the installation, and say how to mend what is wrong."""
    from spplus.doctor import State, examine

    findings = examine()
    if as_json:
        print_json({"findings": [dataclasses.asdict(finding) for finding in findings]})
    else:
        for finding in findings:
            print(f"{finding.state:<8}{finding.subject:<16}{finding.detail}")
            if finding.remedy:
                print(textwrap.indent(finding.remedy, " " * 24))
    states = {finding.state for finding in findings}
    if states & {State.BROKEN, State.DISAGREES}:
        raise typer.Exit(BAD_INPUT if State.BROKEN in states else DISAGREEMENT)
