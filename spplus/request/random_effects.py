"""The `random` of gamm and gamm4, as smooths with bs="re"."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from spplus.errors import FormulaError, InputError
from spplus.families import parse_family
from spplus.formula.deparse import deparse
from spplus.formula.parser import parse_formula
from spplus.formula.signatures import operand_names
from spplus.formula.syntax import Call, Name, Node, walk
from spplus.formula.terms import expand_terms
from spplus.tables.frames import Frame
from spplus.tables.levels import as_factor

_EXAMPLES = {"gamm": 'random="list(site=~1)"', "gamm4": 'random="~(1 | site)"'}
_INDEPENDENT = {"gamm": "list({g}=pdDiag(~{x}))", "gamm4": "~({x} || {g})"}


class Grouping(NamedTuple):
    factors: tuple[str, ...]  # the outermost first
    effects: Node  # the right-hand side of a formula
    is_diagonal: bool


def with_random_effects(
    fitter: str, formula: str, data: Any, options: Mapping[str, Any]
) -> tuple[str, Any, dict[str, Any]]:
    """The formula, data and options of the same model for `gam`."""
    rest = dict(options)
    random, frame = rest.pop("random", None), Frame(data)
    env = rest["env"] if isinstance(rest.get("env"), Mapping) else None
    is_gaussian = parse_family(rest.get("family", "gaussian"), env)[0].is_least_squares
    if fitter == "gamm4" and "REML" in rest:
        rest["method"] = "REML" if rest.pop("REML") and is_gaussian else "ML"
    rest.setdefault("method", "REML" if fitter == "gamm4" and is_gaussian else "ML")
    if rest["method"] not in ("ML", "REML"):
        raise InputError(f'{fitter}() takes method="ML" or "REML", not {rest["method"]!r}.')
    groupings = _groupings(random, fitter)
    smooths = [own for grouping in groupings for own in _smooths(grouping, frame, fitter)]
    sides = parse_formula(formula)
    in_use = {part.name for side in sides for part in walk(side) if isinstance(part, Name)}
    in_use |= {name for _, slope in smooths if slope for name in operand_names(slope)}
    groups = {name for factors, _ in smooths for name in factors}
    numbered = {name for name in groups if frame.holds_numbers(name)}

    def term(factors: tuple[str, ...], slope: Node | None) -> str:
        names = [deparse(Name(name)) for name in factors]
        texts = [
            f"factor({n})" if f in numbered & in_use else n
            for f, n in zip(factors, names, strict=True)
        ]
        return f's({", ".join([*texts, deparse(slope)] if slope else texts)}, bs="re")'

    if labels := {
        name: as_factor(frame.column(name).as_labels(name).values) for name in numbered - in_use
    }:
        data = frame.with_columns(labels)
    written = " + ".join(
        [f"{deparse(sides[0])} ~ {deparse(sides[1])}", *(term(*own) for own in smooths)]
    )
    return written, data, {**rest, "fitter": fitter}


def random_columns(random: Any, fitter: str) -> list[str]:
    found = (
        (*own.factors, *(part.name for part in walk(own.effects) if isinstance(part, Name)))
        for own in _groupings(random, fitter)
    )
    return list(dict.fromkeys(name for names in found for name in names))


def _groupings(random: Any, fitter: str) -> list[Grouping]:
    if random is None:
        return []
    if isinstance(random, Mapping):
        entries = (f"{deparse(Name(str(name)))}={text}" for name, text in random.items())
        random = f"list({', '.join(entries)})"
    if not isinstance(random, str):
        raise InputError(f"`random` must be R's own text, as in {_EXAMPLES[fitter]}.")
    # Our grammar has no one-sided formulas, and no `||`.
    text = re.sub(r"(`[^`]*`)|nlme::|~", lambda found: found[1] or "", random)
    text = re.sub(r"(`[^`]*`)|\|\|", lambda found: found[1] or "| !", text)
    node = parse_formula(f"y ~ {text}")[1]
    if isinstance(node, Call) and node.function == "list" and all(node.keywords):
        nested = [str(name) for name in node.keywords]  # as in lme, each within those before
        return [
            _in_lme(tuple(dict.fromkeys(nested[: j + 1])), own)
            for j, own in enumerate(node.arguments)
        ]
    return [own for bar in _added(node) for own in _in_lme4(bar, fitter)]


def _in_lme(factors: tuple[str, ...], node: Node) -> Grouping:
    if isinstance(node, Call) and node.function.startswith("pd") and len(node.arguments) == 1:
        return Grouping(factors, node.arguments[0], node.function == "pdDiag")
    return Grouping(factors, node, False)


def _added(node: Node) -> list[Node]:
    if isinstance(node, Call) and node.function in ("+", "("):
        return [own for part in node.arguments for own in _added(part)]
    return [node]


def _in_lme4(bar: Node, fitter: str) -> Iterator[Grouping]:
    match bar:
        case Call("|", (effects, Call("!", (groups,)))):
            is_diagonal = True
        case Call("|", (effects, groups)):
            is_diagonal = False
        case _:
            raise FormulaError(f"`random` has {deparse(bar)}. Write it as in {_EXAMPLES[fitter]}.")
    for factors in expand_terms(groups, []).parametric.values():
        names = tuple(own.name for own in factors if isinstance(own, Name))
        if len(names) < len(factors):
            raise FormulaError(f"The groups `{deparse(groups)}` in `random` must be columns.")
        yield Grouping(names, effects, is_diagonal)


def _smooths(
    grouping: Grouping, frame: Frame, fitter: str
) -> list[tuple[tuple[str, ...], Node | None]]:
    """For the intercept and each slope, the factors whose combinations are the groups."""
    terms = expand_terms(grouping.effects, [])
    slopes = [own[0] for own in terms.parametric.values() if len(own) == 1]
    shown, names = deparse(grouping.effects), grouping.factors
    is_plain = len(slopes) == len(terms.parametric) and not (terms.smooths or terms.offsets)
    if not is_plain or not all(
        frame.holds_numbers(n) for own in slopes for n in operand_names(own)
    ):
        raise FormulaError(f"The random slopes `{shown}` must each be one column of numbers.")
    if len(slopes) + terms.intercept > 1 and not grouping.is_diagonal:
        independent = _INDEPENDENT[fitter].format(g=names[-1], x=shown)
        raise FormulaError(
            f"The random effects `{shown}` of `{names[-1]}` are correlated, which spplus lacks. "
            f'For independent ones, centre the slopes and write random="{independent}".'
        )
    # Where the inner labels tell the groups apart, the other combinations would be empty columns.
    table = pd.DataFrame(
        {name: frame.column(name).as_labels(name).values for name in names}
    ).dropna()
    if len(table.drop_duplicates()) == table[names[-1]].nunique() and len(names) > 1:
        names = names[-1:] if table[names[-1]].nunique() > table[names[0]].nunique() else names
    return [(names, own) for own in [*[None] * terms.intercept, *slopes]]
