"""The families by their names in R, and the reading of text such as "Gamma(link=log)"."""

from collections.abc import Mapping
from typing import Any

from spplus.errors import FormulaError, InputError, checks
from spplus.errors.messages import listing, suggestion
from spplus.families.beta import Beta
from spplus.families.binomial import Binomial, QuasiBinomial
from spplus.families.continuous import Gamma, Gaussian, InverseGaussian
from spplus.families.counts import (
    EstimableNegativeBinomial,
    NegativeBinomial,
    Poisson,
    QuasiPoisson,
)
from spplus.families.family import Family
from spplus.families.hurdle import ZeroInflatedPoisson
from spplus.families.links import LINKS, Link, Power, power_link
from spplus.families.ordered import OrderedCategorical
from spplus.families.scaled_t import ScaledT
from spplus.families.tweedie import EstimableTweedie, Tweedie
from spplus.formula.deparse import deparse
from spplus.formula.options import Constants
from spplus.formula.parser import parse_formula
from spplus.formula.syntax import Call, Constant, Name, Node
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
        EstimableTweedie,
        Tweedie,
        ScaledT,
        Beta,
        ZeroInflatedPoisson,
        OrderedCategorical,
    )
}
GAUSSIAN = Gaussian(LINKS["identity"])  # of every regression on location
_EXAMPLES = 'such as "poisson" or "Gamma(link=log)"'


_NEAREST = {
    "quasi": '"quasipoisson", "quasibinomial" or "Tweedie(p)"',
    "ziplss": '"ziP" or "nb" for counts, or "tw" for amounts with zeros',
    **dict.fromkeys(("gaulss", "shash", "gevlss", "gumbls"), '"scat" or "gaussian"'),
    "multinom": '"binomial", for one category against the others, or "ocat" if they are ordered',
    "gammals": '"Gamma(link=log)"',
    "twlss": '"tw"',
}


def parse_family(text: str, env: Mapping[str, Any] | None = None) -> tuple[Family, float | None]:
    """The family, and the scale if its name fixes one: "exponential" is a gamma of scale 1."""
    call = _as_call(text)
    if call.function == "exponential":
        _arguments(call, ())
        return Gamma(LINKS["log"]), 1.0
    if call.function not in FAMILIES:
        names = [*FAMILIES, "exponential"]
        raise InputError(
            f"The family {call.function!r} is not supported."
            f"{nearest_family(call.function) or suggestion(call.function, names)} "
            f"The families are {listing(names, most=len(names))}."
        )
    family, constants = FAMILIES[call.function], Constants(env or {})
    given = _arguments(call, family.argument_names)
    link = _link(family, given.pop("link", Constant(family.links[0])), constants)
    return family.given(link, {name: constants.value(node) for name, node in given.items()}), None


def family_labelled(label: str, is_extended: bool) -> str:
    """Return the name of the family that mgcv prints with this label, or else the label."""
    families = (family for family in FAMILIES.values() if family.label_in_r == label)
    return next((family.name for family in families if family.is_extended == is_extended), label)


def nearest_family(name: str) -> str:
    """A sentence, if we have something like this family of mgcv's."""
    return f" The nearest is {_NEAREST[name]}." if name in _NEAREST else ""


def family_text(family: Family) -> str:
    """The text that gives this family."""
    arguments = [
        f"{name}={number_text(value)}"
        if not isinstance(value, tuple)
        else f"{name}=c({', '.join(map(number_text, value))})"
        for name, value in family.arguments.items()
    ]
    if family.link.name != family.links[0]:
        arguments.append(f"link={deparse(link_node(family.link))}")
    return f"{family.name}({', '.join(arguments)})" if arguments else family.name


def link_node(link: Link) -> Node:
    """The link as R's families take it."""
    if isinstance(link, Power) and link.name.startswith("mu^"):
        return Call("power", (Constant(1 / link.exponent),), (None,))
    return Constant(link.name)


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


def _link(family: type[Family], node: Node, constants: Constants) -> Link:
    match node:
        case Call("power", (exponent,)) if family.takes_power_link:
            return power_link(checks.number(constants.value(exponent), "power()"))
        case Constant(str(name)):
            pass
        case _:
            name = deparse(node).replace(" ", "")
    if name not in family.links:
        raise InputError(
            f"The link {name!r} is not supported for the {family.name} family, "
            f"which takes {listing(family.links)}{' or power()' * family.takes_power_link}."
        )
    return LINKS[name]
