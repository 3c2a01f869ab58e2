"""The algebra of `+ - : * / ^ %in%`, which turns a formula's right side into terms."""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from spplus.errors import FormulaError
from spplus.errors.limits import MAX_TERMS
from spplus.formula.deparse import deparse
from spplus.formula.parser import OPERATORS
from spplus.formula.syntax import Call, Constant, Name, Node

SMOOTH_FUNCTIONS = ("s", "te", "ti", "t2")
_TERM_OPERATORS = ("+", "-", ":", "*", "/", "^", "%in%")
_MAX_PRODUCTS = 200 * MAX_TERMS  # bounds the work, where most products repeat a term

# An ordered set of terms. Bit i of a term says whether it holds the formula's ith variable.
_Terms = dict[int, None]


@dataclass(frozen=True)
class ExpandedTerms:
    """A formula's right side, sorted into intercept, parametric terms, offsets and smooths."""

    intercept: bool
    parametric: dict[str, tuple[Node, ...]]
    offsets: tuple[Call, ...]
    smooths: tuple[Call, ...]


def expand_terms(right_side: Node, dot: Sequence[str]) -> ExpandedTerms:
    """Expand a formula's right side into its terms, in R's order.

    `dot` names the columns that `.` stands for.
    """
    algebra = _Algebra(dot)
    terms = [
        algebra.members(term) for term in sorted(algebra.expand(right_side), key=int.bit_count)
    ]
    parametric: list[list[str]] = []
    offsets: list[Call] = []
    smooths: list[Call] = []
    for term in terms:
        special = [node for label in term if (node := _special(algebra.nodes[label]))]
        if not special:
            parametric.append(term)
        elif len(term) > 1:
            raise FormulaError(
                f"`{':'.join(term)}` puts {special[0].function}() in an interaction, which is not "
                "supported. Let a smooth vary with `by=`, and add an offset with `+`."
            )
        else:
            (offsets if special[0].function == "offset" else smooths).append(special[0])
    return ExpandedTerms(
        algebra.intercept, _reassemble(parametric, algebra.nodes), tuple(offsets), tuple(smooths)
    )


def _special(node: Node) -> Call | None:
    """Return the node if it is a smooth or an offset(), and otherwise None."""
    is_special = isinstance(node, Call) and node.function in (*SMOOTH_FUNCTIONS, "offset")
    return node if isinstance(node, Call) and is_special else None


def _reassemble(terms: list[list[str]], nodes: dict[str, Node]) -> dict[str, tuple[Node, ...]]:
    """Return each term's variables by its label, ordered by their first appearance in any term.

    mgcv's gam reads the sorted terms as a new formula, so `x:z + z` has the interaction `z:x`.
    """
    first_seen = dict.fromkeys(label for term in terms for label in term)
    rank = {label: place for place, label in enumerate(first_seen)}
    reordered = (sorted(term, key=rank.__getitem__) for term in terms)
    return {":".join(term): tuple(nodes[label] for label in term) for term in reordered}


class _Algebra:
    """The expansion of one formula, which gives each variable a bit and each term a bit mask."""

    def __init__(self, dot: Sequence[str]) -> None:
        self.dot = dot
        self.intercept = True
        self.nodes: dict[str, Node] = {}
        self.bits: dict[str, int] = {}
        self.labels: list[str] = []
        self.products = 0

    def members(self, term: int) -> list[str]:
        """Return the labels of the variables in a term."""
        labels = []
        while term:
            lowest = term & -term
            labels.append(self.labels[lowest.bit_length() - 1])
            term ^= lowest
        return labels

    def expand(self, node: Node, adding: bool = True) -> _Terms:
        """Return the terms that an expression stands for. `adding` is False after a minus sign."""
        # A long sum is a tree that leans left: walk down it in a loop, not by recursion.
        pending = []
        while isinstance(node, Call) and node.function in _TERM_OPERATORS and node.arguments[1:]:
            pending.append((node.function, node.arguments[1]))
            node = node.arguments[0]
        terms = self.operand(node, adding)
        for function, right in reversed(pending):
            terms = self.combine(function, terms, right, adding)
            _check_count(len(terms))
        return terms

    def operand(self, node: Node, adding: bool) -> _Terms:
        """Return the terms of one operand of a term operator. A 0 or 1 only sets the intercept."""
        if isinstance(node, Constant):
            if node.value not in (0, 1):
                raise FormulaError(
                    f"{deparse(node)} cannot be a term: only 0 and 1 can, for the intercept. "
                    "Arithmetic goes inside I(), and a column's name in backticks, not quotes."
                )
            self.intercept = bool(node.value) == adding
            return {}
        if isinstance(node, Name):
            names = map(Name, self.dot) if node.name == "." else [node]
            return dict.fromkeys(map(self.variable, names))
        if node.function in ("(", "+"):
            return self.expand(node.arguments[0], adding)
        if node.function == "-":
            self.expand(node.arguments[0], not adding)
            return {}
        if node.function in OPERATORS:
            hint = ' A random effect is s(group, bs="re").' if node.function == "|" else ""
            raise FormulaError(
                f"`{node.function}` does not join terms. To compute with it, put the expression "
                f"inside I(), as in I(x > 0).{hint}"
            )
        if node.function == "offset" and not adding:
            raise FormulaError("An offset cannot be subtracted. Write `+ offset(-x)`.")
        return {self.variable(node): None}

    def variable(self, node: Node) -> int:
        """Return the bit that stands for a variable, and assign a new bit on its first use."""
        label = deparse(node)
        if label not in self.bits:
            _check_count(len(self.labels) + 1)
            self.nodes[label], self.bits[label] = node, 1 << len(self.labels)
            self.labels.append(label)
        return self.bits[label]

    def combine(self, function: str, left: _Terms, right_node: Node, adding: bool) -> _Terms:
        """Apply a term operator, such as `+` or `*`, to the terms on its left and its right."""
        if function == "^":
            return self.power(left, right_node)
        right = self.expand(right_node, adding != (function == "-"))
        if function == "+":
            left.update(right)
            return left
        if function == "-":
            for term in right:
                left.pop(term, None)
            return left
        if not left or not right:
            raise FormulaError(
                f"`{function}` needs terms on both sides. Arithmetic goes inside I(): I(1/x)."
            )
        if function == ":":
            return self.cross(left, right)
        if function == "*":
            return left | right | self.cross(left, right)
        if function == "/":
            return left | self.cross([_union(left)], right)
        return self.cross(left, [_union(right)])

    def power(self, base: _Terms, exponent: Node) -> _Terms:
        """Return the terms of `(a + b + c)^n`, which are all interactions up to order n."""
        order = exponent.value if isinstance(exponent, Constant) else None
        if not isinstance(order, float | int) or not order >= 2 or order % 1 != 0:
            raise FormulaError(
                "Between terms, `^` crosses them and needs a whole number from 2 up. "
                "For a power of a variable, write I(x^0.5)."
            )
        terms = base
        for _ in range(min(int(order), len(base)) - 1):
            terms = self.cross(base, terms)
        return terms

    def cross(self, left: Iterable[int], right: Iterable[int]) -> _Terms:
        """Return the interaction of each term on the left with each term on the right."""
        terms: _Terms = {}
        others = list(right)
        for term in left:
            terms.update(dict.fromkeys(term | other for other in others))
            self.products += len(others)
            _check_count(len(terms) if self.products <= _MAX_PRODUCTS else self.products)
        return terms


def _union(terms: _Terms) -> int:
    """Return the single term that holds every variable of these terms."""
    return functools.reduce(operator.or_, terms)


def _check_count(count: int) -> None:
    if count > MAX_TERMS:
        raise FormulaError(
            f"The formula expands to more than {MAX_TERMS:,} terms, which is the limit. "
            "Use fewer variables, or interactions of lower order."
        )
