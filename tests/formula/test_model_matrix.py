"""The parametric columns, their names and their order, against R."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spplus.errors import DroppedRowsWarning, FormulaError, SpplusWarning
from spplus.formula.building import build_design
from spplus.formula.deparse import number_text
from spplus.smooths.catalogue import traits_of
from spplus.tables.levels import collate

pytestmark = pytest.mark.r

# gam rewrites the formula before it calls model.matrix, which can reorder an interaction.
MATRICES = """
f <- interpret.gam(formula(terms(as.formula(formula), data = d, simplify = simplify)))$pf
environment(f) <- environment()
frame <- model.frame(f, d, drop.unused.levels = TRUE)
X <- model.matrix(f, frame)
predictors <- delete.response(terms(frame))
later <- model.frame(predictors, new, xlev = .getXlevels(predictors, frame))
list(names = colnames(X), X = X, y = model.response(frame), offset = model.offset(frame),
     new = model.matrix(predictors, later, contrasts.arg = attr(X, "contrasts")))
"""


def table(n=60, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.gamma(3, size=n),
            "a": rng.normal(size=n),
            "b": rng.uniform(1, 3, n),
            "i": rng.integers(1, 5, n),
            "temp.20m": rng.normal(size=n),
            "dist (m)": rng.uniform(size=n),
            "flag": rng.random(n) < 0.4,
            "text": rng.choice(["sand", "clay", "peat"], n).astype(object),
            "g": pd.Categorical(rng.choice(["w", "u", "v"], n), ["w", "unused", "u", "v"]),
            "h": pd.Categorical(rng.choice(["p", "q"], n)),
            "o": pd.Categorical(rng.choice(list("edcba"), n), list("edcba"), ordered=True),
        }
    )


def assert_as_in_r(r, formula, data=None, **env):
    data = table() if data is None else data
    new = data.dropna().iloc[25:5:-1]
    design = build_design(formula, data, traits_of, env=env)
    simplify = "." in formula.split()
    expected = r(MATRICES, formula=formula, d=data, new=new, simplify=simplify, **env)
    assert list(design.parametric_names) == expected["names"]
    assert_allclose(design.predictors.parametric, expected["X"], atol=1e-12)
    assert_allclose(design.evaluate(new).parametric, expected["new"], atol=1e-12)
    assert_allclose(design.response, expected["y"].squeeze())
    offset = expected["offset"]
    assert_allclose(design.predictors.offset, 0 if offset is None else offset)


OPERATORS = [
    *("1", "a", "a + b", "b + a + b", "a - 1", "0 + a", "-1 + a", "a + 0 + 1", "a - 0", "+a"),
    *("a:b", "a * b", "a * b * i", "a * b - a", "a * b - b:a", "a:b + b", "a:a", "a + b - i"),
    *("(a + b):i", "(a + b) * (i + g)", "(a + b + i)^2", "(a + b + g + h)^3 - a:b", "a^2"),
    *("(a * b + g)^2", "a / b", "g / a", "g / h / a", "(g + h) / a", "g / (a + b)", "a %in% g"),
    *("(a + b)**2", "a - (b - 1)", "a + (b - 1)", "-a + b", "a:(b + g):h"),
    *("temp.20m * `dist (m)`", "`a` + log(`dist (m)`)", ". - g", ". + a:b", "a +\n  b # note"),
]
CONTRASTS = [
    *("text", "flag", "g", "o", "text - 1", "flag - 1", "o - 1", "a + g + h - 1", "g * h", "g:h"),
    *("g:h - 1", "g + g:h", "h + g:h", "a:g", "a + a:g", "g + a:g", "a:g + b:g - 1", "o * a"),
    *("o:h", "o * h - 1", "flag * text", "flag:a", "g * h * flag", "g:h + g:h:flag", "a:g + h - 1"),
    *("a:b + a:g", "a:g:h + a", "g:a + h:a", "a:b + g:h + a:g:h"),
]
FUNCTIONS = [
    *(
        f"{name}(b)"
        for name in ["log", "log10", "log2", "log1p", "sqrt", "exp", "sin", "cos", "I", "scale"]
    ),
    *("abs(a)", "log(b, 3)", "log(b, base=10)", "log(b + 1e-3)", "I(i^2)", "I(i/2)", "I(-a^2)"),
    *(
        "I(2^-a)",
        "I(a - b - i)",
        "I(a*(b+1)/i)",
        "I(2^b^2)",
        "I(i %% 2)",
        "I(a %/% 0.5)",
        "I(i*2L)",
    ),
    *("I(a * 100000)", "I(a * .00001)", "I(a * 123456.789)", "sin(2*pi*a)", "I(flag * a)"),
    *("I(a > 0)", "I(a <= 0)", "I(i == 2)", "I(i != 2)", "I(a > 0 & b < 2 | flag)", "I(!flag)"),
    *("I(!a > 0)", "I(text == 'clay')", 'I(g != "u")', 'I(o >= "c")', "I(flag == TRUE)"),
    *('I(text %in% c("clay", "peat"))', "I(i %in% 2:3)", "I(i %in% c(1, 4))", "I(i == '2')"),
    *("scale(a, FALSE)", "scale(a, scale=F)", "scale(a, center=1, scale=2)", "scale(log(b)):g"),
    *("poly(a)", "poly(a, 3)", "poly(a, degree=2) * g", "poly(b, 2, raw=T)", "poly(log(b), 6)"),
    *("poly(a, 2):poly(b, 2)", "factor(i)", "as.factor(i)", "factor(i / 3)", "factor(i * 1e5)"),
    *("factor(flag)", "factor(g)", "factor(o)", "as.factor(text)", "factor(a > 0)", "ordered(i)"),
    *("factor(o, ordered=FALSE)", "factor(i, ordered=TRUE)", "factor(i, levels=4:1)"),
    *('factor(text, levels=c("peat", "sand", "clay"))', 'factor(i, 1:4, c("a", "a", "b", "c"))'),
    *('relevel(g, "v")', "relevel(g, ref=3)", 'relevel(factor(i), ref="3")', "as.numeric(flag)"),
    *("as.numeric(o)", "as.numeric(g)", "a + offset(log(b))", "offset(a) + g", "offset(a + b)"),
]


@pytest.mark.parametrize("terms", [*OPERATORS, *CONTRASTS, *FUNCTIONS])
def test_the_right_side(r, terms):
    assert_as_in_r(r, f"y ~ {terms}")


@pytest.mark.parametrize(
    "response",
    ["log(y)", "y / b", "I(y^2)", "-y", "y > 3", "flag", "scale(y)", "cbind(i, 9 - i)", "temp.20m"],
)
def test_the_left_side(r, response):
    assert_as_in_r(r, f"{response} ~ a")
    assert_as_in_r(r, f"{response} ~ .")


def test_values_from_env(r):
    other = np.random.default_rng(1).normal(size=60)
    assert_as_in_r(r, "y ~ poly(a, p) + I(b > cut) + relevel(g, base)", p=2, cut=1.5, base="u")
    design = build_design(
        "y ~ a + other", table(), traits_of, env={"other": other, "a": "not the column"}
    )
    assert_array_equal(design.predictors.parametric[:, 1:].T, [table().a, other])


@pytest.mark.parametrize("terms", ["a + g", "scale(b) + a", "factor(i) * a", "log(b) + h + text"])
def test_rows_with_gaps_go_after_the_functions_have_seen_them(r, terms):
    data = table()
    data.loc[[1, 5], "a"] = np.nan
    data.loc[[5, 9], "b"] = np.nan
    data.loc[data.g == "w", "y"] = np.nan
    data.loc[11, "h"] = np.nan
    with pytest.warns(DroppedRowsWarning, match="of 60 rows were dropped"):
        assert_as_in_r(r, f"y ~ {terms}", data)


def test_a_level_left_out_of_factor_is_a_gap(r):
    formula = "y ~ factor(i, levels=c(4, 2, 3))"
    with pytest.warns(DroppedRowsWarning, match=f"{sum(table().i == 1)} of 60 rows"):
        design = build_design(formula, table(), traits_of)
    expected = r("model.matrix(as.formula(f), d)", f=formula, d=table())
    assert_array_equal(design.predictors.parametric, expected)


def test_several_offsets_add_up_as_in_glm(r):
    with pytest.warns(SpplusWarning, match="keeps only the first"):
        design = build_design("y ~ offset(a) + offset(b)", table(), traits_of)
    assert_allclose(
        design.predictors.offset, r("glm(y ~ offset(a) + offset(b), data=d)$offset", d=table())
    )


def joined(parts):
    pair = st.tuples(parts, st.sampled_from([" + ", " + ", " - ", ":", " * ", "/"]), parts)
    return pair.map("".join) | parts.map("({})".format) | parts.map("({})^2".format)


@pytest.mark.slow
@settings(max_examples=200)
@given(
    st.recursive(st.sampled_from(["a", "b", "g", "h", "flag", "poly(i, 2)"]), joined, max_leaves=7),
    st.sampled_from(["", " - 1"]),
)
def test_any_combination_of_operators(r, terms, intercept):
    try:
        build_design(f"y ~ {terms}{intercept}", table(), traits_of)
    except FormulaError as error:
        assume(not any(text in str(error) for text in ("both sides", "nothing to fit")))
        raise
    assert_as_in_r(r, f"y ~ {terms}{intercept}")


def test_numbers_are_written_as_r_writes_them(r):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=300).round(3) * 10.0 ** rng.integers(-9, 12, 300)
    numbers = np.append(numbers, [0, 1e5, 1e-4, 123456, 1e15, 0.1 + 0.2, 1 / 3])
    assert [number_text(x) for x in numbers] == r("as.character(x)", x=numbers)


def test_text_is_sorted_as_in_an_english_locale(r):
    words = ["b", "A", "a", "B", "Z", "z", "é", "e", "f", "É", "ab", "a_b", "a.b", "a-b", "10", "9"]
    words += ["1a", "Åre", "Ost", "Öst", "_x", "ø", "p", "ß", "st", "ss", "<5", ">5"]
    words += ["a b", "a c", "New York", "Newark"]
    expected = r(
        "icuSetCollate(locale='en_US'); sorted <- sort(w); icuSetCollate(locale='default'); sorted",
        w=r.robjects.StrVector(words),
    )
    assert collate(words) == expected
