"""Formulas that cannot be used get our own error, with the place and the remedy."""

import contextlib
import re
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spplus.errors import FormulaError, InputError, SpplusError, SpplusWarning, limits
from spplus.formula.building import build_design
from spplus.formula.deparse import deparse
from spplus.formula.parser import parse_formula
from spplus.smooths import build_smooths
from spplus.smooths.catalogue import traits_of

_RNG = np.random.default_rng(0)
DATA = pd.DataFrame(_RNG.uniform(1, 2, (40, 4)), columns=list("yabc")).assign(
    g=list("uvwx") * 10,
    o=pd.Categorical(list("pq") * 20, ordered=True),
    flag=np.arange(40) % 3 == 0,
    gap=[np.nan, *range(39)],
)


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("y ~ a + ‸", "it ends where a name or a number is expected"),
        ("y ~ a ‸b", "expected an operator such as `+`"),
        ("y ~ a + s‸(b, c", "this `(` is never closed"),
        ("y ~ a + s(b)‸)", "found `)`"),
        ("y ~ s(a ‸b)", "expected `,` or `)`"),
        ("y ~ s(a, k=‸)", "expected a name or a number"),
        ("y ~ a + ‸* b", "found `*`"),
        ("y ‸= a", "expected `~`"),
        ("‸~ a", "a response is needed"),
        ("y ~ a ‸~ b", "found `~`"),
        ("y ~ d$‸1", "a name after `$`"),
        ("y ~ mgcv‸::s(a)", "without its package"),
        ("y ~ I(a‸<-1)", "put a space in"),
        ("y ~ a ‸%*% b", "the operator `%*%` is not supported"),
        ("y ~ I(1 < a ‸< 2)", "cannot be chained"),
        ("y ~ s(a, bs=‸“cr”)", "typographic mark"),
        ("y ~ s(a, bs=‸'cr)", "never closed"),
        ("y ~ 2‸nd", "goes in backticks"),
        ("y ~ a‸; system('ls')", "`;` is not supported"),
    ],
)
def test_a_syntax_error_points_at_the_place(marked, message):
    with pytest.raises(FormulaError, match=re.escape(message)) as error:
        parse_formula(marked.replace("‸", ""))
    *_, shown, caret = str(error.value).splitlines()
    assert shown[caret.index("^") :] == marked.partition("‸")[2]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ cut(a, 3)", "cut() is not supported"),
        ("y ~ Log(a)", "Did you mean 'log'?"),
        ("y ~ `__import__`", "no column '__import__'"),
        ("y ~ eval('1')", "eval() is not supported"),
        ("y ~ a + (1 | g)", 's(group, bs="re")'),
        ("y ~ a + 2", "only 0 and 1"),
        ("y ~ 'a'", "backticks, not quotes"),
        ("y ~ a^0.5", "write I(x^0.5)"),
        ("y ~ 1/a", "I(1/x)"),
        ("y ~ a > 1", "inside I()"),
        ("y ~ y + a", "among the terms too"),
        ("y ~ 0", "nothing to fit"),
        ("y ~ a - offset(b)", "cannot be subtracted"),
        ("y ~ log(s(a))", "must be a term of its own"),
        ("y ~ log(g)", "holds text or categories"),
        ("y ~ sqrt(1.5 - a)", "is not a number in row"),
        ("y ~ poly(a, b)", "poly() takes one variable"),
        ("y ~ poly(flag, 2)", "below the number of distinct values, 2"),
        ("y ~ scale(a, centre=1)", "Did you mean 'center'?"),
        ("y ~ relevel(g, 'z')", "must be one of the levels: 'u', 'v', 'w', 'x'"),
        ("y ~ relevel(o, 'q')", "needs an unordered factor"),
        ("y ~ factor(g, labels=c('A', 'B'))", "2 labels for 4 levels"),
        ("y ~ s(a, fx=True)", "write TRUE for True"),
        ("y ~ s(a, k=k_sp)", 'env={"k_sp": ...}'),
        ("cbind(y, a, b) ~ c", "must have two columns"),
    ],
)
def test_what_is_not_supported_is_named(formula, message):
    with pytest.raises(InputError, match=re.escape(message)):
        build_design(formula, DATA, traits_of)


NAMES = [f"x{i}" for i in range(40)]
PAST_A_LIMIT = {
    "length": ("y ~ " + "a + " * 30_000 + "a", "limit is 100,000"),
    "brackets": ("y ~ " + "(" * 5000 + "a" + ")" * 5000, "nested more than 50"),
    "calls": ("y ~ " + "log(" * 5000 + "a" + ")" * 5000, "nested more than 50"),
    "signs": ("y ~ " + "-" * 5000 + "a", "nested more than 50"),
    "powers": ("y ~ I(" + "a^" * 5000 + "a)", "nested more than 50"),
    "chain": ("y ~ I(" + "a + " * 5000 + "a)", "more than 100 operations"),
    "chain on the left": ("y" + " + y" * 5000 + " ~ a", "more than 100 operations"),
    "chain in an option": ("y ~ s(a, k=" + "1+" * 5000 + "1)", "more than 100 operations"),
    "product": ("y ~ " + "*".join(NAMES), "more than 5,000 terms"),
    "power": (f"y ~ ({'+'.join(NAMES)})^40", "more than 5,000 terms"),
    "columns": ("y ~ poly(a, 30):poly(b, 30):poly(c, 30)", "limit is 20,000"),
    "degree": ("y ~ poly(a, 1e9, raw=TRUE)", "from 1 to 50"),
    "range": ("y ~ factor(a, levels=1:1e12)", "more than 1,000,000 values"),
    "k": ("y ~ s(a, k=1e12)", "only 40 distinct values"),
    "order": ("y ~ s(a, b, m=1e9)", "too few for m="),
    "random effect": ('y ~ s(factor(a), factor(b), factor(c), factor(y), bs="re")', "limit is"),
    "tensor product": ("y ~ te(a, b, c, log(a), log(b), log(c), k=30)", "of memory"),
}


def build_everything(formula, data=DATA):
    design = build_design(formula, data, traits_of)
    smooths = build_smooths(design.formula.smooths, design.predictors, knots={}, select=False)
    return design, smooths


@pytest.mark.sweep(10)
@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_past_a_limit_nothing_large_is_allocated(name):
    formula, message = PAST_A_LIMIT[name]
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            build_everything(formula)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_the_limits_are_well_above_real_use():
    names = [f"x{i}" for i in range(1500)]
    data = dict.fromkeys(["y", *names], np.arange(3.0))
    assert len(build_design("y ~ " + " + ".join(names), data, traits_of).parametric_names) == 1501
    assert len(build_design(f"y ~ ({'+'.join(NAMES)})^2", data, traits_of).parametric_names) == 821
    assert build_design("y ~ " + "abs(" * 40 + "x1" + ")" * 40, data, traits_of).parametric_names


def test_the_memory_limit_can_be_set(monkeypatch):
    monkeypatch.setenv(limits.MEMORY_VARIABLE, "0.000001")
    with pytest.raises(InputError, match=f"s.a,b.*would need about.*{limits.MEMORY_VARIABLE}"):
        build_everything("y ~ s(a, b)")
    monkeypatch.setenv(limits.MEMORY_VARIABLE, "lots")
    with pytest.raises(InputError, match="must be a positive number"):
        build_everything("y ~ s(a, b)")


COLUMNS = st.sampled_from([*DATA.columns.drop("y"), "a", "b"])
LITERALS = st.sampled_from(
    [
        "0", "1", "2", "3", "5", "-1", "0.5", "2L", "1e308", "1e999", "NA", "NULL", "Inf", "TRUE",
        "F", "pi", ".", "'u'", "''", "c()", "list()", "1:3", "c(2,1)", "c(3,4)", "c('u','v')",
        "c(NA,1)", "list(1,2)", "list(nb=1)", "list(penalty=2)", "list(max.knots=9)",
        "list(seed=1e30)", "'tp'", "'ts'", "'gp'", "'cr'", "'cc'", "'re'", "'mrf'", "c('re','cr')",
    ]
)  # fmt: skip
OPERATORS = st.sampled_from(
    ["+", "+", "-", "*", "/", ":", "^", "==", "<", "&", "|", "%%", "%/%", "%in%"]
)
KEYWORDS = {
    **dict.fromkeys(["s", "te", "ti"], "k bs m by fx sp xt d np mc"),
    **dict.fromkeys(["factor", "ordered"], "levels labels ordered"),
    **dict.fromkeys(
        ["I", "exp", "sqrt", "as.factor", "as.numeric", "offset", "cbind", "c", "list"], "x"
    ),
    **{"log": "base", "scale": "center scale", "poly": "degree raw", "relevel": "ref"},
}


@st.composite
def calls(draw, parts, functions=tuple(KEYWORDS)):
    function = draw(st.sampled_from(functions))
    keywords = st.sampled_from(KEYWORDS[function].split())
    named = draw(st.dictionaries(keywords, LITERALS | COLUMNS | LITERALS, max_size=2))
    arguments = draw(st.lists(parts, min_size=1, max_size=2, unique=True))
    return f"{function}({', '.join([*arguments, *map('='.join, named.items())])})"


EXPRESSIONS = st.recursive(
    COLUMNS | LITERALS,
    lambda parts: (
        calls(parts)
        | st.tuples(parts, OPERATORS, parts).map(" ".join)
        | st.tuples(st.sampled_from(["I(", "(", "I(-", "I(!"]), parts, st.just(")")).map("".join)
    ),
    max_leaves=5,
)
PIECES = st.sampled_from(
    [*"~()+-*/:^,=`'\"\\#%!<&. \n1eLy", "s(", "\\u00e9", "\\ud800", "é", "\x00"]
)


def assert_a_model_or_our_error(formula):
    with warnings.catch_warnings(), contextlib.suppress(SpplusError):
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", SpplusWarning)
        design, smooths = build_everything(formula)
        again = design.evaluate(DATA[design.predictors.kept])
        assert np.isfinite(design.predictors.parametric).all()
        np.testing.assert_allclose(again.parametric, design.predictors.parametric, atol=1e-9)
        for smooth in smooths:
            assert np.isfinite(smooth.matrix(again.variables)).all()
            assert np.isfinite(smooth.penalties).all()


@settings(max_examples=200)
@given(st.sampled_from(["", "y ~ "]), st.text(max_size=30) | st.lists(PIECES).map("".join))
def test_any_text_gives_a_model_or_our_error(start, text):
    assert_a_model_or_our_error(start + text)


@settings(max_examples=300)
@given(st.just("y") | EXPRESSIONS, EXPRESSIONS)
def test_any_expression_gives_a_model_or_our_error(response, terms):
    assert_a_model_or_our_error(f"{response} ~ {terms}")


@settings(max_examples=300)
@given(calls(COLUMNS, functions=("s", "te", "ti")))
def test_any_smooth_gives_a_basis_or_our_error(smooth):
    assert_a_model_or_our_error(f"y ~ {smooth}")


@settings(max_examples=100)
@given(EXPRESSIONS)
def test_a_label_reads_back_as_itself(expression):
    with contextlib.suppress(FormulaError):
        label = deparse(parse_formula(f"y ~ {expression}")[1])
        assert deparse(parse_formula(f"y ~ {label}")[1]) == label
