"""The families by their names in R, and the reading of text such as "Gamma(link=log)"."""

from spplus.errors import FormulaError, InputError
from spplus.families.binomial import Binomial, QuasiBinomial
from spplus.families.continuous import Gamma, Gaussian, InverseGaussian
from spplus.families.counts import (
    EstimableNegativeBinomial,
    NegativeBinomial,
    Poisson,
    QuasiPoisson,
)
from spplus.families.family import Family
from spplus.families.links import LINKS
from spplus.formula.deparse import deparse
from spplus.formula.parser import parse_formula
from spplus.formula.syntax import Call, Constant, Name, Node
from spplus.messages import listing, suggestion
from spplus.tables.levels import number_text

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Poisson,
        Binomial,
        Gamma,
        InverseGaussian,
        QuasiPoisson,
        QuasiBinomial,
        EstimableNegativeBinomial,
        NegativeBinomial,
    )
}
_EXAMPLES = 'such as "poisson" or "Gamma(link=log)"'


def parse_family(text: str) -> tuple[Family, float | None]:
    """The family, and the scale if its name fixes one: "exponential" is a gamma of scale 1."""
    call = _as_call(text)
    if call.function == "exponential":
        _arguments(call, ())
        return Gamma(LINKS["log"]), 1.0
    if call.function not in FAMILIES:
        names = [*FAMILIES, "exponential"]
        raise InputError(
            f"The family {call.function!r} is not supported.{suggestion(call.function, names)} "
            f"The families are {listing(names, most=len(names))}."
        )
    family = FAMILIES[call.function]
    given = _arguments(call, (*family.parameter_names, "link"))
    link = _link_name(given["link"]) if "link" in given else family.links[0]
    if link not in family.links:
        raise InputError(
            f"The link {link!r} is not supported for the {family.name} family, "
            f"which takes {listing(family.links)}."
        )
    return family.given(LINKS[link], given), None


def family_text(family: Family) -> str:
    """The text that gives this family."""
    arguments = [f"{name}={number_text(value)}" for name, value in family.parameters.items()]
    arguments += [f'link="{family.link.name}"'] * (family.link.name != family.links[0])
    return f"{family.name}({', '.join(arguments)})" if arguments else family.name


def _as_call(text: str) -> Call:
    if not isinstance(text, str):
        raise InputError(f"`family` must be text, {_EXAMPLES}, not {type(text).__name__}.")
    try:
        node: Node | None = parse_formula(f"family ~ {text}")[1]
    except FormulaError:
        node = None
    match node:
        case Name(name) | Constant(str(name)):
            return Call(name, (), ())
        case Call(function) if function[0].isalpha():
            return node
    raise InputError(f"Cannot read the family {text[:80]!r}. Write it as in R, {_EXAMPLES}.")


def _arguments(call: Call, names: tuple[str, ...]) -> dict[str, Node]:
    """Match as R does: by name first, and the rest in order."""
    unnamed = iter(name for name in names if name not in call.keywords)
    given: dict[str, Node] = {}
    for keyword, node in zip(call.keywords, call.arguments, strict=True):
        name = keyword or next(unnamed, deparse(node))
        if name not in names or name in given:
            raise InputError(
                f"The argument `{name}` of {call.function}() is not supported. "
                f"It takes {' and '.join(names) or 'no arguments'}."
            )
        given[name] = node
    return given


def _link_name(node: Node) -> str:
    if isinstance(node, Constant) and isinstance(node.value, str):
        return node.value
    return deparse(node).replace(" ", "")
