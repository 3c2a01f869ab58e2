"""Expressions and numbers as R prints them, which is how coefficients get their names."""

import re

from spplus.errors import FormulaError
from spplus.errors.limits import MAX_EXPRESSION_DEPTH
from spplus.formula.parser import INDEXING, OPERATORS
from spplus.formula.syntax import Constant, Name, Node
from spplus.formula.tokens import KEYWORDS
from spplus.tables.levels import number_text

_UNSPACED = ("/", "^", ":", "%%", "%/%")
_PLAIN_NAME = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*")
_RESERVED = {*KEYWORDS, "NaN", "if", "else", "repeat", "while", "function", "for", "in", "next"}
_RESERVED |= {"break", "NA_integer_", "NA_real_", "NA_character_", "NA_complex_"}
_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"})


def deparse(node: Node, depth: int = 0) -> str:
    """Return the label that R's `terms` gives an expression. It is for reading, never running."""
    if isinstance(node, Name):
        return node.name if node.is_verbatim else _name(node.name)
    if isinstance(node, Constant):
        return _constant(node.value)
    if depth > MAX_EXPRESSION_DEPTH:
        raise FormulaError(
            f"An expression in the formula chains more than {MAX_EXPRESSION_DEPTH} operations, "
            "which is the limit. Compute it as a column of the data."
        )
    parts = [deparse(argument, depth + 1) for argument in node.arguments]
    if node.function == "(":
        return f"({parts[0]})"
    if node.function in INDEXING:
        return f"{parts[0]}{node.function}{', '.join(parts[1:])}{']' * len(node.function)}"
    if node.function not in OPERATORS:
        named = zip(node.keywords, parts, strict=True)
        listed = ", ".join(f"{_name(key)} = {part}" if key else part for key, part in named)
        return f"{node.function}({listed})"
    if len(parts) == 1:
        return node.function + parts[0]
    return (node.function if node.function in _UNSPACED else f" {node.function} ").join(parts)


def _name(name: str) -> str:
    return name if _PLAIN_NAME.fullmatch(name) and name not in _RESERVED else _quote(name, "`")


def _constant(value: float | bool | str | None) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).upper()
    return _quote(value, '"') if isinstance(value, str) else number_text(value)


def _quote(text: str, mark: str) -> str:
    return mark + text.translate(_ESCAPES).replace(mark, "\\" + mark) + mark
