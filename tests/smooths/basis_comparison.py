"""Our smooths beside those that `gam(fit=FALSE)` sets up from the same formula."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from spplus.bridge import session
from spplus.formula.building import build_design
from spplus.releases.mgcv import NEW_RULE, nesting_rule
from spplus.smooths import build_smooths, constrain_nested
from spplus.smooths.catalogue import traits_of

_SET_UP = """
G <- gam(as.formula(formula), data = data, knots = knots, select = select, fit = FALSE)
lapply(G$smooth, function(s) list(
  label = s$label,
  columns = G$X[, s$first.para:s$last.para, drop = FALSE],
  predicted = PredictMat(s, new),
  penalties = as.list(unname(s$S)), ranks = s$rank, null = s$null.space.dim))
"""


def scattered(n=120, seed=0):
    """Irregular sites off the origin, in unequal units, with factors beside them."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "v": rng.normal(size=n),
            "x": rng.uniform(2, 5, n),
            "y": rng.gamma(4, 0.5, n),
            "z": rng.normal(-1, 1, n),
            "t": rng.uniform(0, 12, n),
            "g": pd.Categorical(rng.choice(["b", "c", "a"], n), ["b", "c", "a"]),
            "h": pd.Categorical(rng.choice(list("pqrst"), n)),
            "o": pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], True),
        }
    )


def build(terms, data, *, knots=None, select=False, env=None, rule=NEW_RULE):
    design = build_design(f"v ~ {terms}", data, traits_of, env=env)
    specs, predictors = design.formula.smooths, design.predictors
    smooths = build_smooths(specs, predictors, knots=knots or {}, select=select)
    return design, constrain_nested(smooths, predictors.parametric, rule)


def assert_equal_to_mgcv(
    r, terms, data, new=None, *, knots=None, select=False, env=None, setup="",
    up_to="signs", tolerance=1e-7,
):  # fmt: skip
    """Columns, penalties and predictions must be mgcv's after one change of basis.

    That change is `up_to` "signs", or "rotation" where a null space leaves mgcv a free choice.
    `setup` is R code that defines what `env` does.
    """
    new = scattered(25, seed=99) if new is None else new
    rule = nesting_rule(session.mgcv_version())
    design, smooths = build(terms, data, knots=knots, select=select, env=env, rule=rule)
    r_knots = r.robjects.ListVector({k: _vector(r, v) for k, v in (knots or {}).items()})
    references = r(
        f"{setup}\n{_SET_UP}",
        formula=f"v ~ {terms}",
        data=data,
        new=new,
        knots=r_knots if knots else r.robjects.NULL,
        select=select,
    )
    assert [smooth.label for smooth in smooths] == [each["label"][0] for each in references]
    new_variables = design.evaluate(new).variables
    for smooth, reference in zip(smooths, references, strict=True):
        whole = smooth.columns[:]
        columns, expected = whole[:, smooth.kept_columns], reference["columns"]
        assert columns.shape == expected.shape
        predicted = smooth.matrix(new_variables)[:, smooth.kept_columns]
        ours, theirs = (
            np.vstack([columns, predicted]),
            np.vstack([expected, reference["predicted"]]),
        )
        change = _change_of_basis(ours, theirs, up_to)
        _assert_near(columns, expected @ change, tolerance)
        _assert_near(predicted, reference["predicted"] @ change, tolerance)
        _assert_near(smooth.matrix(design.predictors.variables), whole, tolerance)
        for penalty, expected in zip(smooth.penalties, reference["penalties"], strict=True):
            _assert_near(penalty, change.T @ expected @ change, tolerance)
        if smooth.penalties:
            assert list(smooth.penalty_ranks) == list(reference["ranks"])
            assert smooth.null_space_dimension == reference["null"][0]
    return smooths


def _vector(r, values):
    is_text = isinstance(values[0], str)
    return (r.robjects.FactorVector if is_text else r.robjects.FloatVector)(list(values))


def _change_of_basis(ours, theirs, up_to):
    if up_to == "signs":
        return np.diag(np.where((ours * theirs).sum(axis=0) < 0, -1.0, 1.0))
    return np.linalg.lstsq(theirs, ours, rcond=None)[0]


def _assert_near(actual, expected, tolerance):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
