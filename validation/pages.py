"""The parts of the docs that are generated from stored results."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

_GENERATED = re.compile(r"(<!-- generated: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def with_blocks(page: Path, blocks: Mapping[str, Callable[[], str]]) -> str:
    """Return a page's text with its generated blocks rewritten.

    `blocks` maps the name of each block to the function that gives the block's text.
    """
    text = page.read_text(encoding="utf-8")
    return _GENERATED.sub(lambda block: f"{block[1]}{blocks[block[2]]()}\n{block[3]}", text)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
