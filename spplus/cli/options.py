"""Arguments and options that several commands share."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from typer import Argument, Option

from spplus.errors import FormulaError, InputError
from spplus.request import options
from spplus.request.model_table import MODELS, Model, model_named


def option(*names: str, help: str, metavar: str | None = None) -> Any:
    """Return a Typer option whose help does not show its default."""
    return Option(*names, help=help, metavar=metavar, show_default=False)


Data = Annotated[
    str, Argument(metavar="DATA", help="A file, or a bundled data set: boston or nc_sids.")
]
FormulaText = Annotated[
    str,
    Argument(metavar="FORMULA", help='The spatial model as for mgcv: "y ~ z + s(lon, lat, k=50)".'),
]
_MODELS = ", ".join(model.function or model.name for model in MODELS.values())
ModelText = Annotated[
    str, Option(help=f"One of {_MODELS}, bam, gamm, gamm4. gam fits the formula as it stands.")
]
Engine = Annotated[str, Option(help="native, or mgcv to fit in R.")]
Json = Annotated[bool, option("--json", help="Print one JSON object.")]
Force = Annotated[bool, option("--force", help="Replace an output file, but never an input file.")]


def _annotation(argument: options.Argument) -> Any:
    """Return the type annotation that makes an argument of the models into a Typer option."""
    if argument.typed is bool:
        return Annotated[
            bool,
            Option(
                *filter(None, [argument.spelt]), help=argument.help, show_default=not argument.spelt
            ),
        ]
    return Annotated[argument.typed | None, option(help=argument.help, metavar=argument.spelt)]


def _option_default(argument: options.Argument) -> bool | None:
    """Return an option's value when it is not typed, which is None unless it is a flag."""
    if argument.typed is not bool:
        return None
    return argument.default and not argument.spelt


def _column(help: str) -> Any:
    return Annotated[str | None, option(metavar="COLUMN", help=help)]


Imputations = Annotated[
    str | None,
    option(metavar="COLUMN", help="The number of each row's imputed table. They are pooled."),
]
Scheduler = Annotated[
    str | None, option(metavar="ADDRESS", help="Fit the imputed tables on this Dask cluster.")
]
_NEIGHBOURS = 'For bs="mrf": a .gal, .gwt, graph or R file, a map, or nc_sids.'
_Neighbours = Annotated[
    str | None, option("--neighbours", "--neighbors", metavar="FILE", help=_NEIGHBOURS)
]
_Boundary = Annotated[
    str | None, option(metavar="FILE", help="A map of a soap film's boundary, `bnd`.")
]
# The name, annotation and default of each model option. None leaves an argument at its default.
_MODEL_OPTIONS = [
    (name, _annotation(argument), _option_default(argument))
    for name, argument in options.ARGUMENTS.items()
    if argument.help
] + [
    ("neighbours", _Neighbours, None),
    ("boundary", _Boundary, None),
    ("survey_weights", _column("A survey's sampling weights, or an expression."), None),
    ("strata", _column("The survey's strata."), None),
    ("clusters", _column("The survey's primary sampling units."), None),
    ("subset", _column('The survey\'s rows to fit, or an expression: "age >= 18".'), None),
    (
        "case_control",
        Annotated[bool, option("--case-control", help="Cases and controls were drawn apart.")],
        False,
    ),
    (
        "prevalence",
        Annotated[float | None, option(help="The share of cases in their population.")],
        None,
    ),
]
if TYPE_CHECKING:
    ModelOptions: TypeAlias = Any
    Env: TypeAlias = Any
else:
    Env = _annotation(options.ARGUMENTS["env"])
    ModelOptions = dataclasses.make_dataclass("ModelOptions", _MODEL_OPTIONS, frozen=True)

CovTypeText = Annotated[
    str, Option(help="bayes, frequentist, unconditional, sandwich, robust, cluster or spatial.")
]


@dataclass(frozen=True)
class IntervalOptions:
    """The options for confidence intervals, which are the arguments of `Fit.tidy`."""

    level: Annotated[float, Option(help="The level of the confidence intervals.")] = 0.95
    cov_type: CovTypeText = "bayes"
    groups: Annotated[
        str | None,
        option(
            metavar="COLUMN",
            help="The column of clusters. With --cov-type spatial, the column of groups to keep "
            "whole, or the number of blocks.",
        ),
    ] = None
    exponentiate: Annotated[
        bool, option("--exponentiate", help="Give the effects as rate or odds ratios.")
    ] = False


@dataclass(frozen=True)
class SpatialIntervalOptions(IntervalOptions):
    """The options for confidence intervals, with spatial blocks as the default kind."""

    cov_type: CovTypeText = "spatial"


@dataclass(frozen=True)
class ChangeOptions:
    """The options that ask for the effect of a change, which are the arguments of `Fit.effect`."""

    change: Annotated[
        list[str] | None,
        option(
            metavar="COLUMN=CHANGE",
            help="Give the effect of a change of iqr, sd, a number, or FROM,TO; repeat it.",
        ),
    ] = None
    by: Annotated[
        list[str] | None,
        option(metavar="COLUMN", help="Give the effects of --change by group; repeat it."),
    ] = None

    def read(self, data: Any) -> dict[str, Any]:
        """Parse the --change options, and return the change for each column that they name.

        A bare name gets None, which means the default change. FROM,TO becomes a pair, which stays
        text unless the column is numeric.
        """
        if self.by and not self.change:
            raise InputError(
                '--by is for the effects of --change. Give that too, as in --change "x=iqr".'
            )
        changes: dict[str, Any] = {}
        for text in self.change or ():
            name, _, value = (part.strip() for part in text.partition("="))
            if name in changes:
                raise InputError(f"--change names `{name}` twice. Give each column one change.")
            is_number = name in data and data[name].dtype.kind in "iuf"
            parts = [part.strip() for part in value.split(",")]
            if not value or value in ("iqr", "sd"):
                changes[name] = value or None
            else:
                amounts: Any = numbers(value, "--change") if is_number or len(parts) == 1 else parts
                changes[name] = amounts[0] if len(amounts) == 1 else tuple(amounts)
        return changes


@dataclass(frozen=True)
class FileOptions:
    """The options for reading a file, which are the arguments of `read_table`."""

    encoding: Annotated[str | None, option(help="The code page of a file, such as cp1250.")] = None
    sep: Annotated[str | None, option(help="The character between cells, or tab.")] = None
    decimal: Annotated[str | None, option(help="The decimal mark: . or ,")] = None
    skip: Annotated[int | None, option(help="The number of lines above the names.")] = None
    skip_footer: Annotated[int | None, option(help="The number of lines below the data.")] = None
    missing: Annotated[
        list[str] | None, option(help="Another spelling of a missing value; repeat it.")
    ] = None
    text: Annotated[
        list[str] | None, option(metavar="COLUMN", help="Keep a column as written; repeat it.")
    ] = None
    numeric: Annotated[
        list[str] | None, option(metavar="COLUMN", help="Read a column as numbers; repeat it.")
    ] = None
    table: Annotated[str | None, option(help="The sheet, layer or R data frame to read.")] = None
    r_names: Annotated[
        bool, option("--r-names", help="Rename the columns as R's read.csv does.")
    ] = False


def spread_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that each dataclass parameter appears as one option for each field.

    Typer takes options only from a flat signature. The wrapper builds the dataclasses again before
    it calls the command.
    """
    parameters = inspect.signature(command).parameters.values()
    groups = {
        parameter.name: parameter.annotation
        for parameter in parameters
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation)
    }
    flat = [parameter for parameter in parameters if parameter.name not in groups]
    for group in groups.values():
        flat += inspect.signature(group).parameters.values()

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        for name, group in groups.items():
            fields = dataclasses.fields(group)
            arguments[name] = group(**{field.name: arguments.pop(field.name) for field in fields})
        command(**arguments)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def typed_arguments(model: ModelOptions) -> dict[str, Any]:
    """Return the model arguments that the user typed, with numbers and NAME=VALUE pairs parsed."""
    readers: dict[Any, Any] = {options.NUMBERS: numbers, options.ENTRIES: assignments}
    typed = {}
    for name, argument in options.ARGUMENTS.items():
        value = getattr(model, name, None)
        if argument.typed is bool and argument.spelt:  # typing such a flag reverses the default
            value = value != argument.default
        is_default_flag = argument.typed is bool and value == argument.default
        if value not in (None, []) and not is_default_flag:
            read = readers.get(argument.spelt, lambda text, _: text)
            typed[name] = read(value, f"--{name.replace('_', '-')}")
    return typed


def assignments(pairs: list[str] | None, flag: str) -> dict[str, Any]:
    """Parse NAME=VALUE pairs into a dict.

    A value is written as in the options of a formula's smooth, except that a bare word is text.
    """
    from spplus.formula.options import BUILT_IN, Constants
    from spplus.formula.parser import parse_formula
    from spplus.formula.syntax import Name

    values = {}
    for pair in pairs or ():
        name, _, text = (part.strip() for part in pair.partition("="))
        try:
            node = parse_formula(f"value ~ {text}")[1]
            is_word = isinstance(node, Name) and text not in BUILT_IN
            values[name] = text if is_word else Constants({}).value(node)
        except FormulaError:
            raise InputError(
                f"{flag} takes NAME=VALUE, where the value is a number, a word, TRUE, FALSE or "
                f"c(...), not {pair!r}."
            ) from None
    return values


def numbers(text: str | None, flag: str) -> list[float] | None:
    """Parse numbers that are separated by commas, or return None if `text` is None."""
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {text!r}.") from None


def output_file(help: str) -> Any:
    """Return the Typer option for an output file, with a leading ~ in the path expanded."""

    def at_home(path: Path | None) -> Path | None:  # not every shell expands ~
        return path and Path(os.path.expanduser(path))

    return Option(metavar="FILE", help=help, show_default=False, callback=at_home)


def typed_model(name: str) -> Model:
    """Return the model that the user named, allowing spellings such as "Spatial+"."""
    return model_named(name.lower().replace("+", "_plus").replace("-", "_"))


def check_scheduler(scheduler: str | None, imputations: str | None) -> None:
    """Refuse a scheduler that would be given no work."""
    if scheduler is not None and not imputations:
        raise InputError(
            "--scheduler shares out the tables of --imputations. Give both or neither."
        )
