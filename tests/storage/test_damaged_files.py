"""A damaged or foreign file raises one of our own errors, and runs nothing."""

import gzip
import io
import json
import os
import pickle
import tracemalloc
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import make
from scipy import sparse

import spplus
from spplus.models.analysis import Analysis
from spplus.results.fit import internals

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

SAMPLES = Path(__file__).parent / "samples"
TRIES = int(os.environ.get("SPPLUS_FUZZ_TRIES", 150))


def sample(archive, name):
    return zipfile.ZipFile(SAMPLES / f"{archive}.zip").read(name)


def damaged(content):
    """Cut short, or with a few bytes changed, removed or repeated."""
    rng = np.random.default_rng(len(content))
    for _ in range(TRIES):
        at, size = int(rng.integers(len(content))), int(rng.choice([1, 1, 1, 4, 40]))
        middle = [rng.bytes(size), b"\xff" * size, b"\0" * size, b"", content[at : at + size] * 2]
        kind = int(rng.integers(6))
        yield content[:at] if kind == 5 else content[:at] + middle[kind] + content[at + size :]


def edited(content, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            entry = old.read(name)
            if name == "spplus.json":
                contents = json.loads(entry)
                change(contents)
                entry = json.dumps(contents)
            new.writestr(name, entry)
    return file.getvalue()


@pytest.fixture
def load(tmp_path):
    def from_bytes(content):
        (tmp_path / "file").write_bytes(content)
        return spplus.load(tmp_path / "file")

    return from_bytes


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["areas", "terms"])
def test_a_damaged_file_is_refused_or_gives_the_same_numbers(name, load):
    whole, refused = sample("saved-1", name), 0
    expected = make.report(name, load(whole))
    for content in damaged(whole):
        try:
            assert make.report(name, load(content)) == expected
        except spplus.InputError:
            refused += 1
    assert refused > TRIES / 2


@pytest.mark.slow
def test_parts_that_do_not_fit_together_raise_only_our_errors(load):
    whole, rng = sample("saved-1", "terms"), np.random.default_rng(0)

    def scramble(contents):
        part = contents["parts"][rng.integers(len(contents["parts"]))]
        part[rng.integers(len(part))] = [None, -1, "x", [0], [10**6], 1e30, {}][rng.integers(7)]

    for _ in range(TRIES):
        with suppress(spplus.InputError):
            assert isinstance(load(edited(whole, scramble)), spplus.Fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["areas", "terms", "map"])
@pytest.mark.parametrize("archive", ["pickles-pandas2", "pickles-pandas3"])
def test_a_damaged_pickle_raises_only_our_errors(archive, name, load):
    for content in damaged(sample(archive, name)):
        with suppress(spplus.SpplusError):
            assert isinstance(load(content), spplus.Fit)


@pytest.mark.slow
@pytest.mark.r
@pytest.mark.parametrize("ascii", ["FALSE", "TRUE"])
def test_a_damaged_r_file_raises_only_our_errors(ascii, r, tmp_path):
    table, model = tmp_path / "table.RData", tmp_path / "model.rds"
    r(f"""
        d <- data.frame(x = 1:12, y = sin(1:12), f = gl(2, 6), s = letters[1:12], b = NA,
                        day = as.Date("2020-01-01") + 1:12)
        save(d, file = "{table.as_posix()}", ascii = {ascii}, compress = FALSE)
        m <- mgcv::gam(y ~ f + s(x, k = 4), data = d)
        saveRDS(m, "{model.as_posix()}", ascii = {ascii}, compress = FALSE)
    """)

    def read_model(path):
        saved = spplus.read_gam(path)
        return saved.frame, saved.xt, saved.knots

    for path, read in ((table, spplus.read_table), (model, read_model)):
        whole = path.read_bytes()
        assert read(path) is not None
        for content in (*damaged(whole), *damaged(gzip.compress(whole, mtime=0))):
            path.write_bytes(content)
            with suppress(spplus.SpplusError):
                read(path)


def test_a_file_from_a_later_release_says_to_upgrade(load):
    later = edited(sample("saved-1", "null"), lambda c: c.update(version=9, spplus="9.1", parts=0))
    with pytest.raises(spplus.InputError, match=r"later release, spplus 9\.1.*upgrade"):
        load(later)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "is empty"), (b"x,y\n1,2", "read_table"), (pickle.dumps([1]), "holds a list")],
)
def test_another_kind_of_file_is_named(content, message, load):
    with pytest.raises(spplus.InputError, match=message):
        load(content)


def test_a_pickle_cannot_call_a_function(load, tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(spplus.InputError, match=r"names \w+\.mkdir"):
        load(pickle.dumps(Maker()))
    assert not (tmp_path / "made").exists()


def test_a_pickle_cannot_call_one_of_our_classes(load):
    class Fitter:
        def __reduce__(self):
            return Analysis, (None, "native", "engine")

    with pytest.raises(spplus.InputError, match="do not fit together"):
        load(pickle.dumps(Fitter()))


def test_a_saved_file_cannot_name_a_class_that_is_not_ours(load):
    def foreign(contents):
        contents["parts"][-1][1:3] = "spplus.results.rows", "Frame"

    with pytest.raises(spplus.InputError, match="no part of a result"):
        load(edited(sample("saved-1", "null"), foreign))


@pytest.mark.r
def test_a_function_that_was_edited_into_a_file_never_reaches_r(load):
    def renamed(contents):
        for part in contents["parts"]:
            if part[:2] == ["list", "log"]:
                part[1] = "cumsum"

    request = internals(load(edited(sample("saved-1", "null"), renamed))).request
    with pytest.raises(spplus.FormulaError, match="cumsum"):
        Analysis(request, "mgcv").fit("spatial")


def archive_of(parts, array=b"", method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        contents = {"format": "spplus result", "version": 1, "parts": parts}
        archive.writestr("spplus.json", json.dumps(contents))
        archive.writestr("0.npy", array)
    return file.getvalue()


def array_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


class Called:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


MANY = 30_000_000
CLAIMS = {
    "sparse": archive_of([["list"], ["sparse", [0], [0], [0], MANY, 5]]),
    "index": archive_of([["range index", 0, MANY, 1, None], ["frame", [0], [0], 1.5]]),
    "array": archive_of([["array", 0]], array_header((MANY,))),
    "no columns": archive_of([["array", 0]], array_header((MANY, 0))),
    "bzip2": archive_of([["array", 0]], bytes(MANY), zipfile.ZIP_BZIP2),
    "pickled range": pickle.dumps(Called(set, range(MANY // 10))),
    "pickled index": pickle.dumps(Called(pd.Series, 0.0, pd.RangeIndex(MANY))),
    "pickled sparse": pickle.dumps(Called(sparse.csr_array, (MANY, 5))),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_small_file_that_claims_a_large_size_is_refused_before_room_is_made(name, load):
    assert len(CLAIMS[name]) < 1000
    tracemalloc.start()
    try:
        with pytest.raises(spplus.InputError, match=r"claims|compressed|do not fit"):
            load(CLAIMS[name])
        assert tracemalloc.get_traced_memory()[1] < MANY / 2
    finally:
        tracemalloc.stop()
