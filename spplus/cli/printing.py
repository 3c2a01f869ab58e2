"""The parts of their output that the commands on a model share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spplus.results.fit import Fit


def print_effects(effects: Any, by: list[str] | None, level: float) -> None:
    """Print the tables of the effects that --change asked for, if there are any."""
    from spplus.results.effect_tables import change_tables
    from spplus.results.layout import Note

    for table in change_tables(effects, by, level) if len(effects) else ():
        print(f"\n{table.as_text()}")
    if len(effects) and (note := effects.attrs.get("note")):
        print(f"\n{Note(note).as_text()}")


def described(result: object, *names: str) -> dict[str, Any]:
    """Return the named attributes of a result as a dict."""
    return {name: getattr(result, name) for name in names}


def about_rows(fit: "Fit") -> dict[str, Any]:
    """Return, as text for JSON, what a binomial event is, the weights, the offset and `allow`."""
    from spplus.results.about_rows import row_facts
    from spplus.results.fit import internals

    return row_facts(internals(fit))
