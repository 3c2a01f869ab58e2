"""Delimited text as people, spreadsheets and R save it."""

import gzip
import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spplus.errors import InputError, SpplusWarning
from spplus.tables.delimited import read_delimited
from spplus.tables.options import ReadOptions
from spplus.tables.read import read_table

pytestmark = pytest.mark.filterwarnings("error::spplus.errors.SpplusWarning")

CLEAN = "site,x,zinc,n\nÅre,1200.5,0.25,3\nb c,17.125,,1022\nd,-3,1e-3,0\ne,4.5,12,7\n"
EXPECTED = pd.DataFrame(
    {
        "site": ["Åre", "b c", "d", "e"],
        "x": [1200.5, 17.125, -3, 4.5],
        "zinc": [0.25, np.nan, 0.001, 12],
        "n": [3, 1022, 0, 7],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
ORDINARY = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old mac": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("Å", "A\u030a"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "decimal commas with tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"(\d+,\d+)", r'"\1"', EUROPEAN).replace(";", ","),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("1022", '"1,022"'),
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("1022", "1.022"),
    "thousands spaces": EUROPEAN.replace("1200", "1\xa0200").replace("1022", "1 022"),
    "true minus": CLEAN.replace(",-3", ",−3"),
    "title": "Soil survey,,,\n,,,\n" + CLEAN,
    "title with a comma": "Soil survey, 2020\n\n" + CLEAN,
    "export details": "# Exported: today\n# by a, b, c\n" + CLEAN,
    "keys and values": "Exported,today\nRows,4\n" + CLEAN,
    "group names": "Where,Where,What,\n" + CLEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "blank rows": CLEAN.replace("\nd", "\n\n,,,\n \t\nd") + ",,,\n\n",
    "padding": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "empty last column": CLEAN.replace("\n", ",\n"),
    "separator after data only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "separators after one row": CLEAN.replace(",0\n", ",0,,\n"),
    "aligned": (
        'site   x zinc n\nÅre 1200.5 0.25 3\n "b c" 17.125 NA 1022\nd -3 1e-3 0 \ne 4.5 12 7'
    ),
    **{
        f"gap as {gap}": CLEAN.replace(",,", f",{gap},")
        for gap in ("NA", " NA ", "NaN", "#N/A", "n/a", ".", "-", "NULL")
    },
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_gives_the_clean_result(read, name):
    pd.testing.assert_frame_equal(read(ORDINARY[name]), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no rows of data"),
        ("1.5,2\n3.5,4\n5,6\n", "Line 1 holds numbers where the column names should be"),
        (CLEAN.replace("d,-3,", "d,"), "Line 4 has 3 cells"),
        (CLEAN.replace("4.5", "4,5"), "Line 5 has 5 cells"),
        (CLEAN + BODY * 60 + "f,1,2\n" + BODY, "Line 246 has 3 cells"),
        (CLEAN + BODY * 60 + "f,1,2,3,4\n" + BODY, "Line 246 has 5 cells"),
        (CLEAN + BODY * 60 + '"f,g",1,2\n' + BODY, "Line 246 has 3 cells"),
        (CLEAN + BODY * 60 + 'f,1,2,"3\n', "quotation mark on line 246"),
        (CLEAN.replace("b c", '"b c'), "quotation mark on line 3"),
        (CLEAN.replace("b c", '"b').replace("\nd", '\n"d'), "quotation mark on line 3"),
        (CLEAN + "Total,1219.125,12.251,1032\n", "Line 6 looks like a row of totals"),
        ("a,b\n1,2\n2,3\n3,5\n4,1\n10,11\n", "Line 6 looks like a row of totals"),
        (bytes(range(256)) * 4, "not a text file"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_refused_with_the_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_lines_around_the_table_can_be_left_out(read):
    content = "a,b,c,d\n" + CLEAN + "Total,1,2,3\n\nSource: survey\n\n"
    pd.testing.assert_frame_equal(read(content, skip=1, skip_footer=2), EXPECTED)
    assert len(read(CLEAN + "Total,1,2,3\n", skip_footer=0)) == 5


def test_a_row_of_units_is_left_out_with_a_warning(read):
    with pytest.warns(SpplusWarning, match="Line 2 .* units"):
        frame = read(f"{HEADER}\n,m,mg/kg,-\n{BODY}")
    pd.testing.assert_frame_equal(frame, EXPECTED)


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [
        ("a;b\n1,234;1\n12,500;2\n", [1234, 12500], [1.234, 12.5]),
        ("a;b\n1.234;1\n12.500;2\n", [1.234, 12.5], [1234, 12500]),
        ('a,b\n"1,234",1\n7,2\n', [1234, 7], [1.234, 7]),
        ("a;b;c\n1.234;0,5;0.5\n7;1;1\n", [1.234, 7], [1234, 7]),
        ("a;b\n" + "7;1\n" * 300 + "1.234;1\n", [7] * 300 + [1.234], [7] * 300 + [1234]),
    ],
    ids=range(5),
)
def test_an_ambiguous_mark_must_be_settled(read, content, as_point, as_comma):
    with pytest.raises(InputError, match=r"'a' has '1[.,]234' on line \d+.*decimal=.*--decimal"):
        read(content)
    with warnings.catch_warnings(action="ignore"):
        assert read(content, decimal=".").a.tolist() == as_point
        assert read(content, decimal=",").a.tolist() == as_comma


def test_one_wrong_mark_does_not_multiply_a_column_by_a_thousand(read):
    with pytest.raises(InputError, match="'1,234' on line 2"):
        read("a;b\n1,234;0,5\n2,345;0,25\n3.5;1\n")
    with pytest.warns(SpplusWarning, match="'3.5' on line 4, which has the wrong decimal mark"):
        read("a;b\n1,25;0,5\n2,5;0,25\n3.5;1\n")


@pytest.mark.parametrize("rows_above", [0, 300])
@pytest.mark.parametrize("stray", ["<0.5", "#DIV/0!", "about 3", "1_0", "0x1A", "10²"])
def test_a_stray_word_is_named_by_line_column_and_value(read, stray, rows_above):
    above = 'Survey\nnote,a,b\n"two\nlines",1.5,1\n\n' + "n,2.5,1\n" * rows_above
    content = f"{above}n,{stray},1\nn,3,1\nn,4,1\n"
    place = re.escape(f"Column 'a' has '{stray}' on line {6 + rows_above},")
    with pytest.warns(SpplusWarning, match=place):
        assert read(content).a.iloc[-3] == stray
    with pytest.raises(InputError, match=place):
        read(content, numeric="a")
    assert read(content, missing=stray).a.tolist()[-3:] == pytest.approx(
        [np.nan, 3, 4], nan_ok=True
    )


def test_percentages_do_not_quietly_become_levels(read):
    with pytest.warns(SpplusWarning, match="'12%' on line 2"):
        read("a,b\n12%,1\n13.5%,2\n7%,3\n")


def test_a_code_for_missing_matches_by_value(read):
    frame = read('a,b\n-999.0,"1,000.5"\n2.5,-999.00\n3,4\n', missing=[-999])
    np.testing.assert_array_equal(frame, [[np.nan, 1000.5], [2.5, np.nan], [3, 4]])


def test_truth_values_and_words_that_are_labels(read):
    frame = read("a,b,sex,dose,n\nTRUE,T,F,None,1\nFALSE,NA,M,-,2\ntrue,F,F,high,3\n")
    assert frame.a.dtype == bool
    assert frame.a.tolist() == [True, False, True]
    assert frame.b.tolist() == [True, pd.NA, False]
    assert frame.sex.tolist() == ["F", "M", "F"]
    assert frame.dose.tolist() == ["None", "-", "high"]


@pytest.mark.parametrize("rows_above", [0, 300])
def test_area_codes_keep_their_zeros(read, rows_above):
    content = "fips,n\n" + "37001,1\n" * rows_above + "01001,1\n37003,2\n"
    with pytest.warns(SpplusWarning, match="'01001' .* kept as text"):
        assert read(content).fips.tolist()[-2:] == ["01001", "37003"]
    assert read(content, text="fips").fips.tolist()[-2:] == ["01001", "37003"]
    assert read(content, numeric="fips").fips.tolist()[-2:] == [1001, 37003]


def test_namibia_is_a_gap_as_in_r_but_not_in_silence(read):
    content = "country,n\nZA,1\nNA,NA\nBW,3\n,4\n"
    with pytest.warns(SpplusWarning, match="'NA' on line 3.*text='country'"):
        assert read(content).country.tolist()[:2] == ["ZA", "BW"]
    frame = read(content, text=["country"])
    assert frame.country.fillna("gap").tolist() == ["ZA", "NA", "BW", "gap"]


def test_two_spellings_of_a_level_are_pointed_out(read):
    with pytest.warns(SpplusWarning, match="'CLAY' on line 4, and 'clay'"):
        read("soil,n\nclay,1\nsand,2\nCLAY,3\n")


def test_code_pages(read):
    with pytest.warns(SpplusWarning, match="'Åre' on line 2.*--encoding cp1252"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    russian = CLEAN.replace("Åre", "Москва").encode("cp1251")
    assert read(russian, encoding="cp1251").site[0] == "Москва"
    with pytest.raises(InputError, match="Line 2 is not valid utf-8"):
        read(russian, encoding="utf-8")


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Zürich", "Genève", "São João", "Málaga"]),
        ("cp1251", ["Москва", "Тверь", "Омск", "Казань"]),
        ("gb18030", ["北京", "上海", "广州", "深圳"]),
        ("cp932", ["東京", "大阪", "さいたま", "横浜"]),
    ],
)
def test_the_usual_code_pages_are_read_and_named(read, encoding, towns):
    table = EXPECTED.assign(site=towns)
    with pytest.warns(SpplusWarning, match=f"was read as {encoding}.*--encoding {encoding}"):
        pd.testing.assert_frame_equal(read(table.to_csv(index=False).encode(encoding)), table)


@pytest.mark.parametrize("places", [['"Old Mill, north side', "b"], ['"Old" Mill', '"5 km W']])
def test_a_tsv_that_quotes_nothing(read, places):
    sites = ["Meadow"] * 300 + [*places, 'the "pond"', '"Kettle"']
    text = "".join(f"{site}\t{row}.5\n" for row, site in enumerate(sites))
    assert read(f"site\tx\n{text}").site.tolist() == sites


def test_a_tsv_may_still_quote_a_cell_of_two_lines(read):
    assert read('x\tnote\n1\t"a\nb"\n2\t"c"\n').note.tolist()[1] == "c"


@pytest.mark.parametrize("count", [80, 900])
@pytest.mark.parametrize("table", [CLEAN, EUROPEAN, f"# {CLEAN}"])
def test_any_number_of_comments_above_the_header(read, count, table):
    notes = "".join(f'# Note {i}: {"about the core, " * (i % 2)}"{i}\n' for i in range(count))
    found = read(f"{notes}#\n{table}")
    pd.testing.assert_frame_equal(found.set_axis(EXPECTED.columns, axis=1), EXPECTED)


def test_repeated_and_blank_names(read):
    with pytest.warns(SpplusWarning, match="column 3 is 'a.2'"):
        frame = read("a,,a,a.1,\n1,2,3,4,\n5,6,7,8,\n")
    assert frame.iloc[0].to_dict() == {"a": 1, "X": 2, "a.2": 3, "a.1": 4}
    assert list(read("site,2019,2020\na,1,2\nb,3,4\n")) == ["site", "2019", "2020"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "klingon"}, "not a text encoding"),
        ({"encoding": "hex"}, "not a text encoding"),
        ({"sep": ";;"}, "sep must be"),
        ({"decimal": ";"}, "decimal must be"),
        ({"skip": -1}, "skip must be"),
        ({"skip": 99}, "Nothing follows line 99"),
        ({"text": "Site"}, "Did you mean 'site'"),
        ({"table": "Sheet1"}, "'table' does not apply to a text file"),
    ],
)
def test_a_bad_option_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)


@pytest.mark.parametrize(("sep", "mark"), [(",", "."), (";", ",")])
def test_numbers_are_the_nearest_doubles(read, sep, mark):
    rng = np.random.default_rng(0)
    values = rng.normal(size=500) * 10.0 ** rng.integers(-30, 30, 500)
    # Just above the midpoint of two doubles, where a parser that drops digits rounds down.
    hard = [(Decimal(v) + Decimal(np.nextafter(v, np.inf))) / 2 for v in values]
    cells = [*map(repr, values.tolist()), *(f"{d.next_plus():f}" for d in hard)]
    rows = "".join(f"{cell}{sep}\xa0{cell}\n" for cell in cells).replace(".", mark)
    frame = read(f"plain{sep}padded\n{rows}")
    assert frame.plain.tolist() == frame.padded.tolist() == [float(cell) for cell in cells]


@pytest.mark.r
@pytest.mark.parametrize(
    "call",
    [
        "write.csv(d, path)",
        "write.csv(d, path, row.names=FALSE, na='')",
        "write.csv2(d, path)",
        "write.table(d, path)",
        "write.table(d, path, dec=',')",
        "write.table(d, path, sep='\\t', col.names=NA)",
        "write.table(d, path, sep=',')",
    ],
)
@pytest.mark.parametrize("row_names", [None, ["p", "q r", "s"]])
def test_files_that_r_writes(r, tmp_path, call, row_names):
    path = tmp_path / "from_r.txt"
    r(
        """d <- data.frame(y=c(1.5, NA, 1e-20), n=c(1L, 2L, 100000L), soil=factor(c(2, 1, 2)),
                           wet=c(TRUE, FALSE, TRUE), name=c('a, "b" c', NA, "d;e"))
        if (named) rownames(d) <- c("p", "q r", "s")
        """
        + call,
        path=str(path),
        named=row_names is not None,
    )
    columns = {"y": [1.5, np.nan, 1e-20], "n": [1, 2, 100000], "soil": [2, 1, 2]}
    columns |= {"wet": [True, False, True], "name": ['a, "b" c', np.nan, "d;e"]}
    expected = pd.DataFrame(columns, index=None if "row.names" in call else row_names)
    pd.testing.assert_frame_equal(read_table(path), expected, check_exact=True)


@pytest.mark.r
def test_r_names_are_those_of_read_csv(r, tmp_path):
    path = tmp_path / "names.csv"
    path.write_text("dist (m),2020,a b,a.b,_u,if,.5x,egg.count,% wet\n" + "1,2,3,4,5,6,7,8,9\n" * 2)
    assert list(read_table(path, r_names=True)) == r("names(read.csv(path))", path=str(path))


PIECES = [
    *',,,;\t |"\n\n\n\r\\#-.\0é\ufeff\x1a',
    "1",
    "02",
    "1.234",
    "1,5",
    "NA",
    "T",
    "x",
    "1e999",
]
PIECES += ["9" * 25, "inf", "sep=", "Total", "```"]
OPTIONS = st.builds(
    ReadOptions,
    encoding=st.sampled_from([None, None, "cp1251", "utf-16"]),
    sep=st.sampled_from([None, None, ",", " "]),
    decimal=st.sampled_from([None, ".", ","]),
    skip=st.none() | st.integers(0, 2),
    skip_footer=st.none() | st.integers(0, 2),
)
NOISE = st.lists(st.sampled_from(PIECES), max_size=25).map("".join).map(str.encode) | st.binary()


@pytest.mark.slow
@settings(max_examples=250)
@given(
    start=st.sampled_from([b"", b"x,y\n1,2\n", b"x y\n1 2\n", b"x;y\n" + b"1,5;a\n" * 201]),
    noise=NOISE,
    options=st.just(ReadOptions()) | OPTIONS,
)
def test_any_bytes_give_a_table_or_our_error(start, noise, options):
    try:
        with warnings.catch_warnings(action="error"):
            frame = read_delimited(start + noise, options).frame
    except InputError:
        return
    assert len(frame) > 0
    assert frame.columns.is_unique


@pytest.mark.parametrize("sep", [";", "\t"])
@pytest.mark.parametrize("names", [["Ort, Land", "Blei, mg/kg"], ["address", "v"]])
def test_commas_in_every_cell_of_a_narrow_table(read, sep, names):
    table = pd.DataFrame(zip(["12 High St, Ayr, UK", "Wien, AT"], [1.25, 2.5], strict=True))
    table.columns = names
    pd.testing.assert_frame_equal(read(table.to_csv(sep=sep, decimal=",", index=False)), table)


def test_one_column_whose_name_has_a_space(read):
    assert read("lead level\n1.5\n2\n3\n4\n")["lead level"].tolist() == [1.5, 2, 3, 4]


@pytest.mark.parametrize("between", ["", "# note\n" * 79])
def test_a_comment_as_wide_as_the_table_is_no_header(read, between):
    notes = f"# Units: site, x in m, zinc in ppm, n\n{between}# Source: a, b, c, d\n"
    pd.testing.assert_frame_equal(read(notes + CLEAN), EXPECTED)


@pytest.mark.parametrize("name", ["año", "NO2 µg/m³", "Größe", "população", "St John’s", "£"])
def test_one_western_word_among_many_numbers(read, name):
    text = f"x,{name}\n" + "".join(f"{row}.5,{7 * row}\n" for row in range(300))
    with pytest.warns(SpplusWarning, match="was read as cp1252"):
        assert list(read(text.encode("cp1252"))) == ["x", name]


def test_a_header_with_more_separators_than_any_row(read):
    with pytest.warns(SpplusWarning, match="kept as text"):
        assert read("x,y,,\n1.5,007\n2,012\n").y.tolist() == ["007", "012"]
