"""Does what each doubt of `assess` says, from its words alone, as a reader would."""

import ast
import re
from typing import Any

import numpy as np

import spplus
from validation.studies.published import Replicate

Interval = tuple[float, float]

NOTHING_WILL = ("no interval can be relied on", "quote none")


def followed(wording: str, made: Replicate) -> Interval | None:
    """The interval for `beta` that the advice leads to. None if it gives none."""
    data, _, formula, options = made

    def assessed(formula: str, data: Any = data, **changed: Any) -> Interval:
        row = spplus.assess(formula, data, **options | changed).effects.iloc[0]
        return row["conf_low"], row["conf_high"]

    if "start there" in wording:
        return None
    if found := re.search(r"Set k=(\d+|c\(.*?\))", wording):
        if size := re.search(r"with (size=\d+) in its xt", wording):
            free = "fx=TRUE, " * ("fx=TRUE" in wording)
            formula = formula.replace("xt=list(", f"{free}xt=list({size[1]}, ")
        return assessed(re.sub(r"k=(\d+|c\(.*?\))", f"k={found[1]}", formula))
    if found := re.search(r"Assess it with (.*) in place of (.*)\.$", wording):
        old = {term.replace(" ", "") for term in found[2].split(" + ")}
        kept = [
            term
            for term in formula.split(" + ")
            if re.sub(r" |, \w+=.*(?=\)$)", "", term) not in old
        ]
        return assessed(" + ".join([*kept, found[1]]))
    if found := re.search(r"Assess it with (.*) in its place and covariates=('.*?')", wording):
        low, high = assessed(formula.replace("x", found[1], 1), covariates=found[2][1:-1])
        between_quartiles = np.ptp(np.quantile(data["x"], [0.25, 0.75]))
        return low / between_quartiles, high / between_quartiles
    if found := re.search(r"(?:Report that mean,|It is) \S+ \((\S+) to (\S+)\)", wording):
        return float(found[1]), float(found[2])
    if found := re.search(r"data\.reset_index\(drop=True\)\.drop\(index=(\[.*?\])\)", wording):
        positions = ast.literal_eval(found[1])
        return assessed(formula, data.reset_index(drop=True).drop(index=positions))
    if found := re.search(r"Use (\w+=.*?) \(--", wording):
        return assessed(formula, **dict(re.findall(r"(\w+)='(.*?)'", found[1])))
    return None
