"""The commands of `python -m validation`."""

import fnmatch
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import joblib
import typer

from spplus.agreement import Agreement
from spplus.agreement.result import UNEXPLAINED
from spplus.errors import SetupError, SpplusError
from validation import recorded, refusals, store, summary
from validation.case import Case
from validation.catalogue import CASES
from validation.help_pages import migrations, pages
from validation.store import AGREES, FAILED, Outcome
from validation.sweep import random_case

_STORED_SWEEP = 1000

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
Output = Annotated[Path | None, typer.Option(help="Write the results to this netCDF file.")]
Jobs = Annotated[int, typer.Option(help="The number of processes, or -1 for one per core.")]


@app.command()
def catalogue(
    pattern: Annotated[str, typer.Argument(help="A pattern of names, such as 'families/*'.")] = "*",
    output: Output = None,
    jobs: Jobs = 1,
    as_if_large: Annotated[bool, typer.Option(help="Use the code for large data.")] = False,
) -> None:
    """Fit the catalogue's cases in both spplus and mgcv, and compare the results."""
    names = fnmatch.filter(CASES, pattern)
    if not names:
        raise typer.BadParameter(f"No case matches {pattern!r}. The cases: {', '.join(CASES)}.")
    _exit(_run((replace(CASES[name], is_as_if_large=as_if_large) for name in names), output, jobs))


@app.command()
def sweep(
    count: Annotated[int, typer.Argument(min=1)] = 100,
    start: Annotated[int, typer.Option(min=0, help="The first seed.")] = 0,
    output: Output = None,
    jobs: Jobs = 1,
) -> None:
    """Fit random problems in both spplus and mgcv, and compare the results."""
    _exit(_run(map(random_case, range(start, start + count)), output, jobs))


@app.command()
def show(
    name: Annotated[str, typer.Argument(help="A case's name, or a seed of the sweep.")],
    model: Annotated[str | None, typer.Option(help="Show only this model.")] = None,
) -> None:
    """Print the tables that compare spplus with mgcv on one case."""
    seed = name.removeprefix("sweep/")
    if not seed.isdecimal() and name not in CASES:
        raise typer.BadParameter(f"There is no case {name!r}. The cases: {', '.join(CASES)}.")
    case = random_case(int(seed)) if seed.isdecimal() else CASES[name]
    print(case)
    for model_name, agreement in case.check().items():
        if model in (None, model_name):
            print(f"\n== {model_name} ==\n{agreement}")


@app.command()
def help_pages(
    pattern: Annotated[str, typer.Argument(help="A pattern of pages, such as 'smooth.*'.")] = "*",
    jobs: Jobs = -1,
) -> None:
    """Run the examples of mgcv's help pages in R, and migrate every fit."""
    verdicts: Counter[str] = Counter()
    for name, verdict, detail, waived in migrations(fnmatch.filter(pages(), pattern), jobs):
        verdicts[verdict] += 1
        if verdict != AGREES:
            print(f"{name}: {verdict}. {detail}", flush=True)
        if waived:
            print(f"{name}: needs {waived}", flush=True)
    print(f"{verdicts.total()} fits:", ", ".join(f"{n} {v}" for v, n in verdicts.most_common()))
    _exit(bool(verdicts) and not (verdicts[UNEXPLAINED] or verdicts[FAILED]))


@app.command()
def record() -> None:
    """Record mgcv's answers again, for the cases whose data we may ship."""
    recorded.record(filter(recorded.can_be_recorded, CASES.values()), store.versions())


@app.command()
def docs() -> None:
    """Rewrite the generated tables of docs/validation.md and docs/refusals.md."""
    for module in summary, refusals:
        module.PAGE.write_text(module.updated_page(), encoding="utf-8")


@app.command()
def refresh(jobs: Jobs = -1) -> None:
    """Run the catalogue and 1,000 random cases, store the results, and update the docs."""
    sweep_cases = map(random_case, range(_STORED_SWEEP))
    passed = [_run(CASES.values(), summary.CATALOGUE, jobs), _run(sweep_cases, summary.SWEEP, jobs)]
    docs()
    _exit(all(passed))


def _run(cases: Iterable[Case], output: Path | None, jobs: int) -> bool:
    """Crosscheck the cases, and return True if none failed and no disagreement is unexplained.

    Each disagreement is printed when it is met. The results are saved if `output` is a path.
    """
    outcomes = []
    for outcome in _outcomes(list(cases), jobs):
        outcomes.append(outcome)
        if outcome.verdict != AGREES:
            print(
                f"{outcome.case} [{outcome.model}]\n  {outcome.verdict}: {outcome.explanation}",
                flush=True,
            )
    if output is not None:
        store.save(store.as_dataset(outcomes), output)
    verdicts = Counter(outcome.verdict for outcome in outcomes)
    print(f"{len(outcomes)} checks:", ", ".join(f"{n} {v}" for v, n in verdicts.most_common()))
    return not (verdicts[UNEXPLAINED] or verdicts[FAILED])


def _exit(passed: bool) -> None:
    raise typer.Exit(0 if passed else 1)


def _outcomes(cases: Sequence[Case], jobs: int) -> Iterator[Outcome]:
    """Crosscheck the cases in parallel, and yield the outcome of each model of each case."""
    # The workers are processes, because R can be called from only one thread.
    pool = joblib.Parallel(jobs, backend="loky", return_as="generator", batch_size=1)
    for case, checks in zip(cases, pool(map(joblib.delayed(_checks), cases)), strict=True):
        yield from (Outcome(case, model, result) for model, result in checks.items())


def _checks(case: Case) -> Mapping[str, Agreement | Exception]:
    """Return a case's crosschecks by model. If the case crashes, each model gets the error."""
    try:
        return case.check()
    except SetupError:
        raise
    except Exception as error:  # a crash is a finding too, and must not end the run
        return dict.fromkeys(case.models, error)


if __name__ == "__main__":
    try:
        app(prog_name="python -m validation")
    except SpplusError as error:
        typer.echo(f"Error: {error}", err=True)
        raise SystemExit(2) from None
