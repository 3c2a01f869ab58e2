"""Stand-ins for names and text that mgcv, or R in an ASCII locale, would garble.

mgcv turns a formula into text and back, so only plain ASCII names survive it. A stand-in spells
out its original in hexadecimal, which lets any label or message from R be restored with no table.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from spplus.formula.deparse import deparse
from spplus.formula.specification import SmoothSpec
from spplus.formula.syntax import Name

_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9._]*")
_PLAIN_TEXT = re.compile(r"[ -~]+")
_STAND_IN = re.compile(r"spplus\.(name|text)\.((?:[0-9a-f]{2})*)\.")


def safe_name(name: str) -> str:
    """The name that R knows a column by."""
    plain = _PLAIN_NAME.fullmatch(name) and _as_printed(name) == name
    return name if plain and not _STAND_IN.search(name) else _stand_in("name", name)


def safe_text(text: str) -> str:
    """What R is given for a factor level, an area's name or a quoted string."""
    plain = _PLAIN_TEXT.fullmatch(text) and not _STAND_IN.search(text)
    return text if plain else _stand_in("text", text)


def restore(label: str) -> str:
    """A label or message from R, as it would read with the originals."""

    def original(match: re.Match[str]) -> str:
        text = bytes.fromhex(match[2]).decode(errors="replace")
        return _as_printed(text) if match[1] == "name" else text

    return _STAND_IN.sub(original, label)


def restore_label(label: str, specs: Sequence[SmoothSpec], verbatim: Iterable[str]) -> str:
    """A smooth's or coefficient's label. R sees s(geometry) as a smooth of two coordinates."""
    for name in verbatim:
        label = label.replace(safe_name(name), name)
    label = restore(label)
    for spec in specs:
        in_r = f"{spec.function}({','.join(map(deparse, spec.variables.values()))})"
        if label.startswith(in_r):
            own = spec.label if spec.by is None else spec.label.removesuffix(f":{spec.by[0]}")
            return own + label.removeprefix(in_r)
    return label


def _stand_in(kind: str, text: str) -> str:
    return f"spplus.{kind}.{text.encode(errors='surrogatepass').hex()}."


def _as_printed(name: str) -> str:
    return deparse(Name(name))


def numbered(sp: Mapping[str, Any]) -> dict[str, Any]:
    """Under select=TRUE, mgcv calls a Gaussian process's two sp "s(x)S" and "s(x)". Number them."""
    pairs = [label for label in sp if f"{label}S" in sp]
    names = {f"{label}S": f"{label}1" for label in pairs} | {label: f"{label}2" for label in pairs}
    return {names.get(label, label): value for label, value in sp.items()}
