"""In both engines, a common mistake gets the right result or a short message with the remedy."""

import re
import unicodedata
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spplus

pytestmark = pytest.mark.filterwarnings("error::spplus.errors.SpplusWarning")

WITH_SOIL = "elevation + soil + s(x, y, k=12)"


@contextmanager
def refused(*phrases):
    with pytest.raises(spplus.InputError, match="(?s)" + ".*".join(map(re.escape, phrases))) as got:
        yield
    assert len(str(got.value)) < 300


def with_cell(data, column, value, row=4):
    return data.assign(**{column: data[column].mask(data.index == row, value)})


def assert_same_effects(fit, expected):
    columns = ["estimate", "std_error"]
    assert_allclose(fit.tidy()[columns], expected.tidy()[columns], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "options", "wrong", "right"),
    [
        ("elevaton + s(x, y)", {}, "elevaton", "elevation"),
        ("log(Elevation + 9) + s(x, y)", {}, "Elevation", "elevation"),
        ("elevation + s(X, y)", {}, "X", "x"),
        ("elevation + s(x, y, by=SOIL)", {}, "SOIL", "soil"),
        ("elevation + s(x, y)", {"weights": "Zinc"}, "Zinc", "zinc"),
        ("T + s(x, y)", {}, "T", "t"),
    ],
)
def test_a_misspelt_column(fit, survey, terms, options, wrong, right):
    with refused(f"no column '{wrong}'. Did you mean '{right}'?"):
        fit(survey.assign(t=1.0), terms, **options)


def test_a_name_whose_accents_are_stored_apart(fit, survey):
    data = survey.rename(columns={"elevation": unicodedata.normalize("NFD", "élévation")})
    with refused("One looks the same", 'normalize("NFC")'):
        fit(data, "élévation + s(x, y)")


def test_a_syntax_error(fit, survey):
    with refused("character 26", "\n  log(zinc) ~ elevation + s(x, y\n" + " " * 27 + "^"):
        fit(survey, "elevation + s(x, y")


def test_the_data_before_the_formula(survey):
    with refused("The formula comes first"):
        spplus.gam(survey, "zinc ~ elevation")


def test_k_above_the_number_of_distinct_sites(fit, survey):
    data = survey.assign(x=np.tile(survey.x[:20], 4), y=np.tile(survey.y[:20], 4))
    with refused("k=50", "only 20 distinct sites", "Set k to 20 or less"):
        fit(data, "elevation + s(x, y, k=50)")
    with refused("the default k=30", "only 20 distinct sites"):
        fit(data, "elevation + s(x, y)")


def test_text_inside_a_thin_plate_smooth(fit, survey):
    with refused("`soil` is text or a factor", "parametric term"):
        fit(survey, "elevation + s(x, soil)")


@pytest.mark.parametrize("kind", [bool, int, float])
def test_a_binary_column_inside_a_thin_plate_smooth(fit, survey, kind):
    with refused("`wet`", "parametric term"):
        fit(survey.assign(wet=(survey.y > 2).astype(kind)), "elevation + s(x, wet)")


@pytest.mark.parametrize("origin", [0, 5e6])
def test_sites_along_one_line(fit, survey, origin):
    with refused("the sites lie along one line", "Leave one out of the smooth"):
        fit(survey.assign(x=origin + survey.x, y=origin + 1 - survey.x / 3))


@pytest.mark.parametrize("column", ["zinc", "elevation", "x"])
def test_an_infinite_value(fit, survey, column):
    with refused(column, "is infinite in row 5", "Correct or remove"):
        fit(with_cell(survey, column, np.inf))


@pytest.mark.parametrize(
    ("response", "terms"),
    [
        ("log(zinc)", "elevation + s(x, y)"),
        ("elevation", "log(zinc) + s(x, y)"),
        ("elevation", "soil + offset(log(zinc)) + s(x, y)"),
        ("elevation", "soil + s(x, log(zinc))"),
    ],
)
def test_the_logarithm_of_zero(fit, survey, response, terms):
    with refused("`log(zinc)` is infinite in row 5", "where zinc = 0"):
        fit(with_cell(survey, "zinc", 0), terms, response)


@pytest.mark.parametrize(("value", "message"), [(3, "is constant"), ("high", "only one level")])
def test_a_constant_covariate(fit, survey, value, message):
    with refused("`elevation`", message, "the formula"):
        fit(survey.assign(elevation=value))


def test_an_identifier_as_a_covariate(fit, survey):
    with refused("`soil` has a level of its own in each of the 80 rows"):
        fit(survey.assign(soil=[f"plot {i}" for i in range(80)]), WITH_SOIL)


def test_no_complete_rows(fit, survey):
    data = survey.assign(zinc=survey.zinc[:30], elevation=survey.elevation[30:])
    with refused("no complete rows", "50 in `zinc`, 30 in `elevation`", "Fill them in"):
        fit(data)


@pytest.mark.parametrize("column", ["zinc", "elevation", "x"])
@pytest.mark.parametrize("kind", [object, str])
def test_a_stray_word_among_numbers(fit, survey, column, kind):
    with refused(f"`{column}` holds numbers, but row 5", "'n.d.'"):
        fit(with_cell(survey.astype({column: kind}), column, "n.d."))


@pytest.mark.sweep(3)
@pytest.mark.parametrize("term", ["soil", "soil + s(elevation, by=soil, k=4)"])
def test_a_new_level_in_newdata(fit, survey, term):
    fitted = fit(survey, f"{term} + s(x, y, k=12)")
    with refused("`soil` has a new level", "'loam'", "'clay', 'peat', 'sand'", "Recode"):
        fitted.predict(with_cell(survey, "soil", "loam"))


def test_newdata_with_fewer_levels_in_another_order(fit, survey):
    fitted = fit(survey, WITH_SOIL)
    new = survey[survey.soil != "clay"].astype({"soil": pd.CategoricalDtype(["sand", "peat"])})
    assert_allclose(fitted.predict(new), fitted.fittedvalues[new.index], atol=1e-9)


def test_newdata_without_a_column(fit, survey):
    with refused("newdata has no column 'elevation'"):
        fit(survey).predict(survey[["x", "y"]])


@pytest.mark.parametrize(("origin", "factor"), [(0, 1000), (0, 0.001), (500, 0.001)])
def test_newdata_in_other_units(fit, survey, origin, factor):
    data = survey.assign(x=survey.x + origin, y=survey.y + origin)
    fitted, new = fit(data), data.assign(x=data.x * factor, y=data.y * factor)
    for evaluate in (fitted.predict, fitted.spatial_effect):
        with refused("Put them in the fit's units"):
            evaluate(new)


def test_newdata_just_outside_the_sites_is_no_mistake(fit, survey):
    fitted = fit(survey)
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(fitted.predict(survey.assign(x=survey.x + 0.5))).all()


def test_coordinates_in_millions_of_metres(fit, survey):
    """A thin plate spline does not depend on the origin."""
    local = survey.assign(x=survey.x * 1000, y=survey.y * 1000)
    national = local.assign(x=local.x + 3.5e6, y=local.y + 5.6e6)
    fitted, expected = fit(national), fit(local)
    assert_same_effects(fitted, expected)
    assert_allclose(fitted.predict(national[:9]), expected.predict(local[:9]), atol=1e-6)


@pytest.mark.sweep(4)
@pytest.mark.parametrize("kind", ["Int8", "Int64", "UInt32", "int64[pyarrow]", object])
def test_an_integer_column_with_gaps(fit, survey, kind):
    data = survey.assign(elevation=(10 * survey.elevation + 50).round())
    with_gap = with_cell(data.astype({"elevation": "Int64"}), "elevation", pd.NA)
    with pytest.warns(spplus.DroppedRowsWarning, match="1 of 80 rows"):
        fitted = fit(with_gap.astype({"elevation": kind}))
    assert_same_effects(fitted, fit(data.drop(index=4)))
    assert fitted.fittedvalues.isna().tolist() == [row == 4 for row in range(80)]


def test_integers_too_large_for_r(fit, survey):
    counts = (survey.elevation * 100).astype("int64")
    large = survey.assign(elevation=counts + 2**40)
    fitted = fit(large, "I(elevation - 2^40) + s(x, y, k=12)")
    assert_same_effects(fitted, fit(survey.assign(elevation=counts)))


def by_hand(fit, survey):
    """Sand as the reference, then peat, then clay, with no factor involved."""
    data = survey.assign(peat=1.0 * (survey.soil == "peat"), clay=1.0 * (survey.soil == "clay"))
    return fit(data, "elevation + peat + clay + s(x, y, k=12)")


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("categories", "names"),
    [
        (["sand", "peat", "clay"], ["peat", "clay"]),
        ([10, 2, -1], ["2", "-1"]),
        ([2.5, 1.0, 0.1], ["1", "0.1"]),
        (["b", "NA", "B"], ["NA", "B"]),
        (["it's", 'a "b"', "forêt\\"], ['a "b"', "forêt\\"]),
    ],
)
def test_categories_keep_their_order_and_names(fit, survey, categories, names):
    soil = pd.Categorical(survey.soil, ["sand", "peat", "clay"]).rename_categories(categories)
    fitted = fit(survey.assign(soil=soil), WITH_SOIL)
    assert list(fitted.tidy().index[2:]) == [f"soil{name}" for name in names]
    assert_same_effects(fitted, by_hand(fit, survey))


def test_categories_with_gaps_and_an_unused_first_level(fit, survey):
    soil = pd.Categorical(survey.soil, ["loam", "sand", "peat", "clay"])
    with pytest.warns(spplus.DroppedRowsWarning, match="1 in `soil`"):
        fitted = fit(with_cell(survey.assign(soil=soil), "soil", None), WITH_SOIL)
    assert_same_effects(fitted, by_hand(fit, survey.drop(index=4)))


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("élévation", "élévation"),
        ("高さ", "高さ"),
        ("l'altitude (m)", "`l'altitude (m)`"),
        ('height "true"', '`height "true"`'),
        ("a`b\\c", "`a\\`b\\\\c`"),
        ("stop('run')", "`stop('run')`"),
        ("function", "`function`"),
    ],
)
def test_column_names_with_quotes_or_accents(fit, survey, name, written):
    expected = fit(survey)
    covariate = fit(survey.rename(columns={"elevation": name}), f"{written} + s(x, y, k=12)")
    assert list(covariate.tidy().index) == ["(Intercept)", written]
    assert_same_effects(covariate, expected)
    data = survey.rename(columns={"x": name})
    coordinate = fit(data, f"elevation + s({written}, y, k=12)")
    assert list(coordinate.smooth_table().index) == [f"s({written},y)"]
    assert_allclose(coordinate.predict(data), expected.fittedvalues, atol=1e-8)


@pytest.mark.slow
def test_calls_from_other_threads(fit, survey):
    parts = [survey[start:] for start in range(3)]
    with ThreadPoolExecutor(3) as pool:
        predictions = list(pool.map(lambda part: fit(part).predict(survey), parts))
    for part, predicted in zip(parts, predictions, strict=True):
        assert_allclose(predicted, fit(part).predict(survey), atol=1e-10)


@pytest.mark.parametrize("term", ["te(x, y, elevation, k=80)", "s(x, y, k=80, by=factor(zinc))"])
def test_a_model_too_large_for_memory(fit, survey, term, monkeypatch):
    monkeypatch.setenv("SPPLUS_MEMORY_LIMIT_GB", "0.002")
    with refused("GB of memory", "Use a smaller k"):
        fit(survey, f"soil + {term}")


@pytest.mark.parametrize("areas", [["d", "é", "a", "c", "b"], [30, 100000, 2, 5, 1]])
def test_a_penalty_matrix_with_unsorted_areas_and_one_without_data(fit, survey, areas):
    steps = np.diff(np.eye(5), axis=0)
    penalty = pd.DataFrame(steps.T @ steps, areas, areas).iloc[::-1]
    chain = {a: [b for b in areas if penalty.loc[a, b] < 0] for a in areas}
    observed = [areas[i] for i in (3, 0, 4, 1)]
    data = survey.assign(area=pd.Categorical.from_codes(survey.x.astype(int), observed))
    terms, env = (
        'elevation + s(area, bs="mrf", xt=list({}=given))',
        {"penalty": penalty, "nb": chain},
    )
    fitted, expected = (fit(data, terms.format(key), env={"given": env[key]}) for key in env)
    new = pd.DataFrame({"area": areas, "elevation": 0.0})
    assert_allclose(fitted.predict(new), expected.predict(new), atol=1e-8)


@pytest.mark.r
@pytest.mark.parametrize("term", ['s(wet, bs="re")', "s(x, by=wet)", "s(x, by=I(y > 2))"])
def test_a_boolean_in_a_smooth_through_the_bridge(survey, term):
    with refused("mgcv cannot take the boolean", "categorical column"):
        spplus.gam(f"zinc ~ {term}", survey.assign(wet=survey.y > 2), engine="mgcv")
