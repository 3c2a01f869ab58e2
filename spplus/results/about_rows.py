"""What a row is, in words: for summaries, the commands' JSON and a paper's methods."""

from spplus.errors.refusals import REFUSALS
from spplus.formula.arguments import RowValues
from spplus.formula.deparse import deparse
from spplus.results.internals import Internals

_WEIGHTS = {
    "precision": "precisions, which divide each row's variance",
    "trials": "each row's number of trials",
    "repeats": "the number of times that each row counts",
}


def about_rows(inner: Internals) -> list[str]:
    """Lines for a summary, whose formula shows any offset() term."""
    meaning, location = inner.meaning, inner.meaning.location
    lines = [f"Event: {meaning.event}"] if meaning.event else []
    if meaning.weights:
        lines.append(f"Weights: {_text(meaning.weights)}, as {_WEIGHTS[meaning.kind]}")
    if meaning.offset:
        lines.append(f"Offset: {_text(meaning.offset)}, which the mean of predict() leaves out")
    if location.coords or location.is_inferred:
        how = ", which repeat together" * location.is_inferred
        lines.append(f"Map: {' and '.join(location.coords or location.names)}{how}")
    lines += [f"Allowed: {name}, where {REFUSALS[name].fault}" for name in inner.request.allow]
    return lines if meaning.is_settled else []


def row_sentences(inner: Internals) -> list[str]:
    """The same for a paper."""
    meaning, found = inner.meaning, row_facts(inner)
    sentences = [f"The event was that {meaning.event}."] if meaning.event else []
    if meaning.weights:
        given = f" `{meaning.weights.text}`" if meaning.weights.text else ""
        sentences.append(f"The weights{given} were taken as {_WEIGHTS[meaning.kind]}.")
    if found["offset"]:
        is_written = not meaning.offset or meaning.offset.text
        sentences.append(
            f"The offset was `{found['offset']}`." if is_written else "It had an offset."
        )
    if coords := meaning.location.coords or meaning.location.names * meaning.location.is_inferred:
        sentences.append(f"The map's coordinates were `{'` and `'.join(coords)}`.")
    faults = (REFUSALS[name].fault for name in inner.request.allow)
    return sentences + [
        f"We waived the check that refuses a model in which {own}." for own in faults
    ]


def row_facts(inner: Internals) -> dict[str, object]:
    """The same as plain values."""
    meaning, offsets = inner.meaning, [*map(deparse, inner.request.design.formula.offsets)]
    return {
        "event": meaning.event,
        "weights": meaning.weights and _text(meaning.weights),
        "weights_are": meaning.weights and meaning.kind,
        "offset": " + ".join(offsets + ([_text(meaning.offset)] if meaning.offset else [])) or None,
        "allow": list(inner.request.allow),
    }


def _text(given: RowValues) -> str:
    return given.text or "given values"
