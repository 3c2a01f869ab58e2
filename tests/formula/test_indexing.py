"""Parts of values in `env`, matrices, and arguments that change nothing."""

import numpy as np
import pytest
from scipy import special

import spplus
from spplus import FormulaError, InputError


def test_indexing_counts_from_one(survey):
    env = {"ks": [4, 7], "m": np.array([[3, 5], [6, 8]]), "i": 2, "by_name": {"u": 9}}
    sizes = {"ks[i]": 7, "m[i, 1]": 6, "m[3]": 5, 'by_name[["u"]]': 9, "ks[[i - 1]] + 1": 5}
    for text, k in sizes.items():
        assert len(spplus.gam(f"height ~ s(u, k={text})", survey, env=env).params) == k


@pytest.mark.parametrize("text", ["ks[3]", "ks[0]", "ks[-1]", "ks[1, 1]"])
def test_a_part_that_is_not_there_is_named(survey, text):
    with pytest.raises(FormulaError, match="is no part of `ks`"):
        spplus.gam(f"height ~ s(u, k={text})", survey, env={"ks": [4, 7]})


def test_matrices_are_a_response_and_columns(survey):
    env = {"Y": np.column_stack([survey.wins, 8 - survey.wins]), "X": survey[["z", "v"]].to_numpy()}
    expected = spplus.gam("cbind(wins, 8 - wins) ~ z + v + s(u)", survey, family="binomial")
    for formula in ("Y ~ X + s(u)", "Y ~ X[, 1] + X[, 2] + s(u)"):
        fit = spplus.gam(formula, survey, family="binomial", env=env)
        assert fit.params.to_numpy() == pytest.approx(expected.params.to_numpy())
    assert spplus.gam("z ~ Y", survey, env={"Y": env["X"] ** 2}).params.index[2] == "Y2"


def test_the_logistic_functions(survey):
    fit = spplus.gam("qlogis(u) ~ plogis(z)", survey)
    line = np.polyfit(special.expit(survey.z), special.logit(survey.u), 1)
    assert fit.params.to_numpy() == pytest.approx(line[::-1])


def test_arguments_that_change_no_number_are_taken(survey):
    fit = spplus.bam("height ~ s(u)", survey, cluster=object(), drop_intercept=False)
    assert fit.score == spplus.gam("height ~ s(u)", survey, method="REML").score
    with pytest.raises(InputError, match="Write - 1"):
        spplus.gam("height ~ s(u)", survey, drop_intercept=True)
