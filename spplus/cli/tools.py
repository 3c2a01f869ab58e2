"""The commands `spplus migrate` and `spplus doctor`."""

import dataclasses
import os
import textwrap
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer

from spplus.cli.models import show_agreement
from spplus.cli.options import Env, FileOptions, Json, assignments, option
from spplus.cli.running import BAD_INPUT, DISAGREEMENT, print_json, terminated_as_interrupted
from spplus.errors import InputError, warn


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
        bool, option("--run", help="Run the script with your Rscript, and translate its models.")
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
    is_script = path.suffix.lower() == ".r"
    if is_script and not run:
        raise InputError(
            f"{model} is a script. To translate it, spplus must run it, with all its effects. "
            "If you trust it, add --run."
        )
    if run and not (is_script and path.is_file()):
        raise InputError(f"--run needs an R script that ends in .R, and {model} is no such file.")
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
    """Print the Python code for a saved gam, and how well the code's fit agrees with R's."""
    from spplus.cli.inputs import UsedColumns, python_source, read_data
    from spplus.migration.call import supported_formula
    from spplus.migration.saved import read_gam, text_columns
    from spplus.migration.script import comments, with_imports
    from spplus.migration.translate import refit, translate
    from spplus.tables.read import with_r_names

    saved, frame, source = read_gam(model), None, ""
    used, labels = UsedColumns.of(supported_formula(saved)), tuple(text_columns(saved))
    if data is not None:
        frame = read_data(data, files, used, labels)
        renamed = with_r_names(frame)
        if any(name in renamed and name not in frame for name in used.names):
            frame, files = renamed, dataclasses.replace(files, r_names=True)
        source = python_source(data, files, labels)
    script = translate(saved, frame, env)
    for note in script.notes:
        warn(note)
    agreement = refit(saved, script)  # first, so that only a script that runs is printed
    code = with_imports(script.lines(model, source))
    show_agreement(agreement, as_json, "\n".join([code, "", *comments(str(agreement))]), code=code)


def _migrate_script(script: Path, destination: Path | None, as_json: bool) -> None:
    """Run an R script, and print Python code for each of its models with a verdict on agreement.

    The exit code is 1 if a fit disagrees, or else 2 if a model was refused or the script had
    problems.
    """
    from spplus.migration.recording import run_script
    from spplus.migration.script import comments, with_imports
    from spplus.migration.whole_script import Folder, verdicts

    folder = Folder(destination, script)
    typer.echo(f"Running {script} with Rscript. Its own output follows.", err=True)
    with terminated_as_interrupted(), TemporaryDirectory() as records:
        # The leading ./ keeps a file's name from being taken for an option of Rscript's.
        run = run_script([os.path.join(os.curdir, script)], Path(records))
        try:
            all_verdicts = list(verdicts(run.models, folder))
        except BaseException:  # remove the data files, since no script is printed to read them
            folder.clear()
            raise
    if not all_verdicts:
        raise InputError(
            " ".join([f"{script} fitted no model with gam(), bam() or gamm().", *run.problems])
        )
    if folder.is_used:
        typer.echo(f"Wrote the models' data to {folder.path}", err=True)
    judged = [
        verdict.agreement.agrees
        for verdict in all_verdicts
        if verdict.agreement is not None and not verdict.is_extra
    ]
    refused = sum(bool(verdict.refusal) for verdict in all_verdicts)
    total = f"Fits that agree with mgcv: {sum(judged)} of {len(judged) + refused}."
    near = sum(verdict.is_near for verdict in all_verdicts)
    total += f" Only near: {near}." if near else ""
    disagreeing = judged.count(False) - near
    total += f" DISAGREE: {disagreeing}." if disagreeing > 0 else ""
    total += f" Not moved: {refused}." if refused else ""
    lines = [line for verdict in all_verdicts for line in (*verdict.lines(), "")]
    code = with_imports([*lines, *comments("\n".join([total, *run.problems]))])
    typer.echo("\n".join([total, *run.problems]), err=True)
    if as_json:
        models = [
            {"name": verdict.name, "call": verdict.call, "refusal": verdict.refusal or None}
            | {
                key: getattr(verdict.agreement, key, None)
                for key in ("agrees", "cause", "explanation")
            }
            for verdict in all_verdicts
            if verdict.agreement is not None or verdict.refusal
        ]
        agrees = all(judged) and not refused
        written = str(folder.path) if folder.is_used else None
        about = {"agrees": agrees, "folder": written, "problems": run.problems}
        print_json({"code": code, **about, "models": models})
    else:
        print(code)
    if not all(judged) or refused or run.problems:
        raise typer.Exit(BAD_INPUT if all(judged) else DISAGREEMENT)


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
