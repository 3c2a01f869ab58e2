"""`spplus migrate` and `spplus doctor`."""

import dataclasses
import textwrap
from typing import Annotated

import typer

from spplus.cli.models import show_agreement
from spplus.cli.options import Data, Env, FileOptions, Json, assignments
from spplus.cli.running import BAD_INPUT, DISAGREEMENT, print_json
from spplus.errors import warn


def migrate(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help='A gam from R: saveRDS(model, "model.rds").')
    ],
    data: Data,
    *,
    env: Env = None,
    as_json: Json = False,
    files: FileOptions,
) -> None:
    """Turn a model saved from R into Python, and compare the two. Needs no R."""
    from spplus.cli.inputs import Columns, python_source, read_data
    from spplus.migration.call import supported_formula
    from spplus.migration.saved import read_gam
    from spplus.migration.translate import refit, translate
    from spplus.tables.read import with_r_names

    saved, values = read_gam(model), assignments(env, "--env")
    used = Columns.of(supported_formula(saved))
    frame = read_data(data, files, used)
    renamed = with_r_names(frame)
    if any(name in renamed and name not in frame for name in used.names):
        frame, files = renamed, dataclasses.replace(files, r_names=True)
    script = translate(saved, frame, values)
    for note in script.notes:
        warn(note)
    agreement = refit(saved, script)  # first, so that only a script that runs is printed
    code = script.text(model, python_source(data, files))
    # As comments, so that the whole output is a script.
    comments = "\n".join(f"# {line}".rstrip() for line in str(agreement).splitlines())
    show_agreement(agreement, as_json, f"{code}\n\n{comments}", code=code)


def doctor(as_json: Json = False) -> None:
    """Say what is missing or mismatched, and how to mend it."""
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
