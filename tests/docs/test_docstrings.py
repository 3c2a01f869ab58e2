"""Every public function is documented in full, and its example prints what it says."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import spplus
from spplus.models import analysis

pytestmark = pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")

FUNCTIONS = {
    name: function
    for module in (spplus, spplus.plots, spplus.report)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
}
METHODS = {
    f"{class_name}.{name}": method
    for class_name in spplus.__all__
    if inspect.isclass(cls := getattr(spplus, class_name)) and not issubclass(cls, BaseException)
    for name, method in inspect.getmembers(cls, inspect.isfunction)
    if not name.startswith("_")
}
EXAMPLES = FUNCTIONS | {name: m for name, m in METHODS.items() if ">>>" in (m.__doc__ or "")}
NEED_R = ("crosscheck", "read_gam")
# Those that print a fit's numbers.
NUMERIC = [name for name, function in EXAMPLES.items() if ".round(" in function.__doc__]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_example(name):
        text = EXAMPLES[name].__doc__
        example = doctest.DocTestParser().get_doctest(text, {"spplus": spplus}, name, None, 0)
        report = []
        failed, attempted = doctest.DocTestRunner().run(example, out=report.append)
        assert attempted
        assert not failed, "".join(report)

    yield run_example
    plt.close("all")


def undescribed(function):
    """The arguments that are neither left of a colon under Args, nor in backticks."""
    text = inspect.getdoc(function)
    labels = re.findall(r"^    (\w[\w, ]*):", text.partition("Args:")[2].partition("\n\n")[0], re.M)
    described = {*", ".join(labels).split(", "), *re.findall(r"`(\w+)`", text), "self"}
    code = function.__code__
    return set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]) - described


def test_an_argument_is_not_found_in_other_words():
    def function(n, data):
        """Return nothing.

        Args:
            data: n values in a line.
        """

    assert undescribed(function) == {"n"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_arguments_and_the_result_are_described(name):
    assert "Returns:" in FUNCTIONS[name].__doc__
    assert not undescribed(FUNCTIONS[name])


@pytest.mark.parametrize("name", METHODS)
def test_the_arguments_of_a_method_are_described(name):
    assert not undescribed(METHODS[name])


@pytest.mark.sweep(4)
@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in NEED_R])
def test_an_example_runs(name, run):
    run(name)


@pytest.mark.r
@pytest.mark.parametrize("name", NEED_R)
def test_an_example_that_needs_r_runs(name, run, r, tmp_path):
    r("saveRDS(gam(dist ~ s(speed), data = cars), path)", path=str(tmp_path / "model.rds"))
    run(name)


@pytest.mark.sweep(2)
@pytest.mark.r
@pytest.mark.parametrize("name", NUMERIC)
def test_the_numbers_of_an_example_are_mgcvs(name, run, monkeypatch):
    start = analysis.Analysis.__init__

    def in_mgcv(self, request, engine_name, engine=None, source=None):
        start(self, request, "mgcv", None, source)

    monkeypatch.setattr(analysis.Analysis, "__init__", in_mgcv)
    run(name)
