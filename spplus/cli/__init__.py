"""The command line. Its modules import the numerical libraries late, so that --help is quick."""

import sys
from typing import Annotated

import typer

import spplus
from spplus.cli.analyses import assess, compare
from spplus.cli.crosscheck import crosscheck
from spplus.cli.fit import fit
from spplus.cli.options import spread_groups
from spplus.cli.running import given_arguments, guarded
from spplus.cli.studies import study
from spplus.cli.tools import doctor, migrate

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)

for _command in (compare, assess, fit, crosscheck, study, migrate, doctor):
    app.command()(guarded(spread_groups(_command)))


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"spplus {spplus.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Fit spatial+ regressions, with the numbers of R's mgcv. To begin:

    \b
      spplus compare boston "log(CMEDV) ~ NOX + RM + LSTAT + s(x, y, k=100)"

    Exit codes: 0 done, 1 the engines disagree, 2 bad input or set-up, 3 a fault in spplus.
    """


def main(arguments: list[str] | None = None) -> None:
    """Run the command in `arguments`, by default `sys.argv`, and exit with the command's code."""
    given_arguments[:] = sys.argv[1:] if arguments is None else arguments
    # If Typer read sys.argv itself, on Windows it would expand %% and * in a formula.
    app(list(given_arguments), prog_name="spplus")
