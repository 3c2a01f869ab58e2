"""The tokenizer, which cuts a formula's text into names, numbers, strings and operators."""

import math
import re
from typing import NamedTuple

from spplus.errors import FormulaError
from spplus.errors.limits import MAX_FORMULA_LENGTH

_TOKEN = re.compile(
    r"""
      (?P<space>\s+|\#[^\n]*)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    | (?P<name>(?:splines::)?(?:[^\W\d]|\.)[\w.\u0300-\u036f]*)
    | (?P<backticked>`(?:[^`\\]|\\.)*`)
    | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<refused><-|::|&&|\|\||[@{};])
    | (?P<operator>%[^%\s]*%|\*\*|[<>=!]=|[-+*/^:~(),=<>!&|$\[\]])
    """,
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r"} | {mark: mark for mark in "\\\"'` "}
_REMEDIES = {
    "<-": "To compare with a negative number, put a space in: `x < -1`.",
    "::": "Write the function's name without its package.",
    "&&": "Use `&`.",
    "||": "Use `|`.",
}
_SHOWN_EITHER_SIDE = 40

KEYWORDS: dict[str, float | bool | None] = {
    "TRUE": True,
    "FALSE": False,
    "NULL": None,
    "NA": math.nan,
    "Inf": math.inf,
}


class Token(NamedTuple):
    kind: str  # number, name, backticked, string, operator or end
    text: str  # without its quotes or escapes
    position: int


def tokenize(text: str) -> list[Token]:
    """Return the tokens of a formula, followed by a last token of kind "end"."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}."
        )
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise syntax_error(text, position, _describe_stray(text[position]))
        kind, word = str(match.lastgroup), match.group()
        if kind == "refused":
            problem = f"`{word}` is not supported in a formula. {_REMEDIES.get(word, '')}"
            raise syntax_error(text, position, problem.strip())
        if kind in ("string", "backticked"):
            word = _unquote(text, position, word)
        if kind != "space":
            tokens.append(Token(kind, "^" if match.group() == "**" else word, position))
        position = match.end()
    return [*tokens, Token("end", "", len(text))]


def syntax_error(text: str, position: int, problem: str) -> FormulaError:
    """Return an error that shows the formula with a caret under the faulty character."""
    start, stop = max(0, position - _SHOWN_EITHER_SIDE), position + _SHOWN_EITHER_SIDE
    before = ("..." if start else "") + text[start:position]
    after = text[position:stop] + ("..." if stop < len(text) else "")
    line = "".join(character if character.isprintable() else " " for character in before + after)
    return FormulaError(
        f"Cannot read the formula at character {position + 1}: {problem}\n"
        f"  {line}\n  {' ' * len(before)}^"
    )


def _describe_stray(character: str) -> str:
    """Return the message for a character that cannot begin any token."""
    if character in "\"'`":
        return f"this {character} is never closed."
    if character in "\u201c\u201d\u2018\u2019\u2212\u2013":
        return f"{character} is a typographic mark. Type a plain quote or minus sign."
    return f"{character!r} is not expected. Put a name that holds it in backticks."


def _unquote(text: str, position: int, quoted: str) -> str:
    """Return a string or a backticked name without its quotes, and with its escapes decoded."""

    def unescape(match: re.Match[str]) -> str:
        code = match.group(1)
        if len(code) > 1:
            return chr(int(code[1:], 16))
        if code not in _ESCAPED:
            problem = "this escape is not known. Write a backslash as two."
            raise syntax_error(text, position + 1 + match.start(), problem)
        return _ESCAPED[code]

    if quoted == "``":
        raise syntax_error(text, position, "a name cannot be empty.")
    return _ESCAPE.sub(unescape, quoted[1:-1])
