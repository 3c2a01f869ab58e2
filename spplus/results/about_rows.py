"""Descriptions of a fit's event, weights, offset and map, for summaries, JSON and papers."""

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
    """Return a summary's lines on the event, weights, offset, map and waived refusals.

    An offset() term gets no line, since the formula shows it. A fit that was stored before 0.4.0,
    or is a first stage, gets no lines.
    """
    meaning, location = inner.meaning, inner.meaning.location
    lines = [f"Event: {meaning.event}"] if meaning.event else []
    if meaning.weights:
        lines.append(f"Weights: {_text(meaning.weights)}, as {_WEIGHTS[meaning.kind]}")
    if meaning.offset:
        lines.append(f"Offset: {_text(meaning.offset)}, which the mean of predict() leaves out")
    if location.coords or location.is_inferred:
        how = ", which repeat together" if location.is_inferred else ""
        lines.append(f"Map: {' and '.join(location.coords or location.names)}{how}")
    lines += [f"Allowed: {name}, where {REFUSALS[name].fault}" for name in inner.request.allow]
    return lines if meaning.is_settled else []


def row_sentences(inner: Internals) -> list[str]:
    """Return sentences for a paper on the event, weights, offset, map and waived refusals."""
    meaning, facts = inner.meaning, row_facts(inner)
    sentences = [f"The event was that {meaning.event}."] if meaning.event else []
    if meaning.weights:
        weights_name = f" `{meaning.weights.text}`" if meaning.weights.text else ""
        sentences.append(f"The weights{weights_name} were taken as {_WEIGHTS[meaning.kind]}.")
    if facts["offset"]:
        is_written = not meaning.offset or meaning.offset.text
        sentences.append(
            f"The offset was `{facts['offset']}`." if is_written else "It had an offset."
        )
    location = meaning.location
    if coords := location.coords or (location.names if location.is_inferred else ()):
        sentences.append(f"The map's coordinates were `{'` and `'.join(coords)}`.")
    faults = (REFUSALS[name].fault for name in inner.request.allow)
    return sentences + [
        f"We waived the check that refuses a model in which {fault}." for fault in faults
    ]


def row_facts(inner: Internals) -> dict[str, object]:
    """Return the event, weights, offset and waived refusals as plain values, for JSON."""
    meaning, offsets = inner.meaning, [*map(deparse, inner.request.design.formula.offsets)]
    return {
        "event": meaning.event,
        "weights": meaning.weights and _text(meaning.weights),
        "weights_are": meaning.weights and meaning.kind,
        "offset": " + ".join(offsets + ([_text(meaning.offset)] if meaning.offset else [])) or None,
        "allow": list(inner.request.allow),
    }


def _text(argument: RowValues) -> str:
    """Return the text that a `weights` or `offset` argument was given as, or "given values"."""
    return argument.text or "given values"
