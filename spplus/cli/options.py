"""Arguments and options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from typer import Argument, Option

from spplus.errors import FormulaError, InputError
from spplus.request import options
from spplus.request.model_table import MODELS


def option(*names: str, help: str, metavar: str | None = None) -> Any:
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
Force = Annotated[bool, option("--force", help="Replace an output file. Never an input.")]


def _annotation(own: options.Argument) -> Any:
    if own.typed is bool:
        return Annotated[
            bool, Option(*filter(None, [own.spelt]), help=own.help, show_default=not own.spelt)
        ]
    return Annotated[own.typed | None, option(help=own.help, metavar=own.spelt)]


_NEIGHBOURS = 'For bs="mrf": a .gal, .gwt, graph or R file, a map, or nc_sids.'
_Neighbours = Annotated[
    str | None, option("--neighbours", "--neighbors", metavar="FILE", help=_NEIGHBOURS)
]
_Boundary = Annotated[
    str | None, option(metavar="FILE", help="For a soap film: a map, which is its `bnd`.")
]
# The arguments of the models. None leaves one at its default.
_MODEL_OPTIONS = [
    (name, _annotation(own), own.default and not own.spelt if own.typed is bool else None)
    for name, own in options.ARGUMENTS.items()
    if own.help
] + [("neighbours", _Neighbours, None), ("boundary", _Boundary, None)]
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
    """The arguments of `Fit.tidy`."""

    level: Annotated[float, Option(help="Of the confidence intervals.")] = 0.95
    cov_type: CovTypeText = "bayes"
    groups: Annotated[
        str | None,
        option(
            metavar="COLUMN",
            help="The clusters. For spatial blocks, groups to keep whole, or their number.",
        ),
    ] = None
    exponentiate: Annotated[
        bool, option("--exponentiate", help="Give the effects as rate or odds ratios.")
    ] = False


@dataclass(frozen=True)
class SpatialIntervalOptions(IntervalOptions):
    cov_type: CovTypeText = "spatial"


@dataclass(frozen=True)
class ChangeOptions:
    """The arguments of `Fit.effect`."""

    change: Annotated[
        list[str] | None,
        option(
            metavar="COLUMN=CHANGE",
            help="Give the effect of iqr, sd, a number, or FROM,TO; repeat it.",
        ),
    ] = None
    by: Annotated[
        list[str] | None, option(metavar="COLUMN", help="Give those effects by group; repeat it.")
    ] = None

    def read(self, data: Any) -> dict[str, Any]:
        """By column. A bare name has the default change, and levels stay text."""
        if self.by and not self.change:
            raise InputError(
                '--by is for the effects of --change. Give one, as in --change "x=iqr".'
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
                own: Any = numbers(value, "--change") if is_number or len(parts) == 1 else parts
                changes[name] = own[0] if len(own) == 1 else tuple(own)
        return changes


@dataclass(frozen=True)
class FileOptions:
    """The arguments of `read_table`."""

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
    """Typer takes options from a flat signature. Put each dataclass's fields in its place."""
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
    """Those that were typed, with numbers and entries read from their text."""
    readers: dict[Any, Any] = {options.NUMBERS: numbers, options.ENTRIES: assignments}
    given = {}
    for name, own in options.ARGUMENTS.items():
        value = getattr(model, name, None)
        if own.typed is bool and own.spelt:  # a flag turns its default round
            value = value != own.default
        if value not in (None, []) and not (own.typed is bool and value == own.default):
            read = readers.get(own.spelt, lambda text, _: text)
            given[name] = read(value, f"--{name.replace('_', '-')}")
    return given


def assignments(pairs: list[str] | None, flag: str) -> dict[str, Any]:
    """NAME=VALUE, where a value is written as in a formula's options. A bare word is text."""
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
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {text!r}.") from None
