"""The manual's table of refusals."""

from pathlib import Path

from spplus.errors.refusals import REFUSALS
from validation.pages import markdown_table, with_blocks

PAGE = Path(__file__).parents[1] / "docs" / "refusals.md"


def updated_page() -> str:
    """Return the text of docs/refusals.md with its table of refusals rewritten."""
    header = "`allow=`", "refused where", "because", "in its place"
    rows = [(f'`"{name}"`', *reason) for name, reason in REFUSALS.items()]
    return with_blocks(PAGE, {"refusals": lambda: markdown_table(header, rows)})
