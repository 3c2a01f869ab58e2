"""Every public function is documented in full, and its example prints what it says."""

import doctest
import inspect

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
EXAMPLES = FUNCTIONS | {"predict": spplus.Fit.predict, "spatial_effect": spplus.Fit.spatial_effect}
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


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_arguments_and_the_result_are_described(name):
    function = FUNCTIONS[name]
    arguments = function.__doc__.partition("Args:")[2].partition("Returns:")
    assert arguments[1]
    code = function.__code__
    own = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    assert not [argument for argument in own if argument not in arguments[0]]


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in NEED_R])
def test_an_example_runs(name, run):
    run(name)


@pytest.mark.r
@pytest.mark.parametrize("name", NEED_R)
def test_an_example_that_needs_r_runs(name, run, r, tmp_path):
    r("saveRDS(gam(dist ~ s(speed), data = cars), path)", path=str(tmp_path / "model.rds"))
    run(name)


@pytest.mark.r
@pytest.mark.parametrize("name", NUMERIC)
def test_the_numbers_of_an_example_are_mgcvs(name, run, monkeypatch):
    start = analysis.Analysis.__init__

    def in_mgcv(self, request, engine_name, engine=None, source=None):
        start(self, request, "mgcv", None, source)

    monkeypatch.setattr(analysis.Analysis, "__init__", in_mgcv)
    run(name)
