import ast
import inspect
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import spplus


def test_every_public_name_exists():
    assert all(callable(getattr(spplus, name)) for name in spplus.__all__)
    assert spplus.__version__[0].isdigit()
    with pytest.raises(AttributeError, match="no attribute 'jagam'"):
        spplus.jagam  # noqa: B018


@pytest.mark.slow
def test_a_native_fit_loads_neither_r_nor_the_heavy_libraries():
    script = """
import sys, spplus
assert "numpy" not in sys.modules
import spplus.bridge.engine
str(spplus.compare("CMEDV ~ NOX + s(x, y, k=10)", spplus.load_dataset("boston")))
print(sorted({"rpy2", "matplotlib", "xarray", "dask"} & set(sys.modules)))
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "[]"


MISTAKES = [
    "spplus.spatial_pluss(formula, data)",
    'spplus.spatial_plus(formula, data, famly="poisson")',
    'spplus.gam(formula, data, engine="R")',
    "spplus.crosscheck(formula, data).agree",
    'spplus.compare(formula, data, method="reml")',
    'spplus.gam(formula, data, covariates="x")',
    'spplus.compare(formula, data).fits["null"].tidy(cov_type="HC3")',
    'spplus.bootstrap(formula, data, model="spatial+")',
]


@pytest.mark.slow
def test_a_type_checker_knows_every_name_and_catches_each_mistake(tmp_path):
    sound = [
        'import spplus; formula = "y ~ x"; data = spplus.load_dataset("boston")',
        'spplus.compare(formula, data, family="poisson", engine="mgcv").save("file")',
        "spplus.crosscheck(formula, data).agrees",
        *(f"spplus.{name}" for name in spplus.__all__),
    ]
    (tmp_path / "script.py").write_text("\n".join([*sound, *MISTAKES]))
    root = Path(spplus.__file__).parents[1]
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "script.py"]
    printed = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False).stdout
    lines = {int(line) for line in re.findall(r"script\.py:(\d+): error", printed)}
    assert lines == set(range(len(sound) + 1, len(sound + MISTAKES) + 1)), printed


@pytest.mark.parametrize(
    "name", ["compare", "residualize", "basis_sensitivity", "bootstrap", "confounding_test"]
)
def test_the_signature_shows_every_keyword(name):
    expected, shown = (
        inspect.signature(function).parameters
        for function in (spplus.spatial_plus, getattr(spplus, name))
    )
    assert {"family", "covariates", "mgcv_version", "engine"} <= expected.keys()
    assert {key: shown[key].default for key in expected} == {
        key: parameter.default for key, parameter in expected.items()
    }


@pytest.mark.slow
def test_no_package_uses_the_private_attributes_of_another():
    root = Path(spplus.__file__).parent
    owned, used = defaultdict(set), defaultdict(set)
    for path in root.rglob("*.py"):
        package = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.Attribute(value=ast.Name("self"), attr=name) | ast.FunctionDef(name=name):
                    owned[package].add(name)
                case ast.AnnAssign(target=ast.Name(name)):
                    owned[package].add(name)
                case ast.Attribute(attr=name) if re.match("_[a-z]", name):
                    used[package].add(name)
    ours = set().union(*owned.values()) - {"_replace"}  # public, of a named tuple
    assert len(used) > 3
    assert not {(p, name) for p, names in used.items() for name in names & ours - owned[p]}
