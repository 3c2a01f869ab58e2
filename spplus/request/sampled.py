"""Bringing a sample's design into a request: its weights, its offset and what it rules out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spplus.errors import InputError
from spplus.formula.arguments import RowValues
from spplus.matrices.arrays import BoolArray
from spplus.request.request import Request
from spplus.request.samples import (
    CaseControl,
    Survey,
    rows_left_out,
    settle_case_control,
    settle_survey,
    weights_argument,
)
from spplus.tables.frames import Frame


def arguments_for_sample(
    sample: Survey | CaseControl | None,
    keywords: Mapping[str, Any],
    data: Any,
    held_out: BoolArray | None,
) -> tuple[dict[str, Any], BoolArray | None]:
    """Return the arguments that a sample sets, and the rows that are not to be fitted.

    A survey is smoothed by REML unless `method` is given, since GCV is erratic where a few rows
    have most of the weight.
    """
    if sample is not None and keywords.get("weights") is not None:
        raise InputError(
            "`weights` cannot be given beside `sample`. A survey has its weights in its design, "
            "and a binomial response has its trials in cbind(successes, failures)."
        )
    if not isinstance(sample, Survey):
        return {}, held_out
    env = keywords["env"] if isinstance(keywords.get("env"), Mapping) else {}
    left_out = rows_left_out(sample, frame := Frame(data), env)
    left_out = left_out if held_out is None else left_out | held_out
    arguments = {
        "weights": weights_argument(sample, frame),
        "method": keywords.get("method", "REML"),
    }
    return arguments, left_out if left_out.any() else None


def with_sample(request: Request, sample: Survey | CaseControl | None, data: Any) -> Request:
    """Return the request with its sample settled, in its `meaning` and in what is fitted."""
    design, meaning, family = request.design, request.meaning, request.family
    if isinstance(sample, Survey):
        settled = settle_survey(sample, Frame(data), design.predictors.kept)
        weights = RowValues.of_column("weights", sample.weights, design.weights)
        return replace(
            request,
            family=family.for_survey(),
            design=replace(design, weights=design.weights / design.weights.mean()),
            meaning=replace(meaning, sample=settled, weights=weights, kind="sampling"),
        )
    if sample is None:
        return request
    if not family.has_trials or family.link.name != "logit":
        raise InputError(
            'A case-control sample needs family="binomial" with the logit link. Under any other '
            "link, drawing cases and controls apart changes the slopes too."
        )
    rows = family.observations(design.response, design.weights, design.response_label)
    if not np.isin(rows.y, (0, 1)).all() or (rows.weights != 1).any():
        raise InputError(
            "A case-control sample needs a row for each person, with a response of 0 or 1. Repeat "
            "each row of a table of counts, as in data.loc[data.index.repeat(counts)]."
        )
    settled, counts = settle_case_control(sample, rows.y == 1)
    weights = RowValues.of_column("weights", None, counts)
    return replace(
        request,
        design=replace(design, extra_offset=design.extra_offset + settled.shift),
        meaning=replace(meaning, sample=settled, weights=weights, kind="sampling"),
    )
