"""The code in README.md and docs/ runs, page by page, in one namespace and one folder.

The folder starts with the data files that the page links to.
Python blocks run, and so do the `spplus` lines of shell blocks. A comment on the line before a
block can say more:

    <!-- not run: reason -->
    <!-- needs R -->            with this, a block of R runs too
    <!-- output -->             the block is a part of what the one before it printed
"""

import io
import os
import re
import shlex
import shutil
import tomllib
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import spplus
from spplus.bridge.session import is_available
from spplus.cli import main
from spplus.cli.running import TRACEBACK_VARIABLE

CHECKOUT = Path(__file__).parents[2]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"(?:^<!-- (?P<marker>[^\n]*) -->\n+)?^```(?P<language>[\w{}-]*)[^\n]*\n(?P<code>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)
SHELLS = ("sh", "bash", "shell", "console", "")


def links(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    return re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        if not (line := line.removeprefix("$ ")).startswith("spplus "):
            continue
        words = shlex.split(line, comments=True)[1:]
        with pytest.raises(SystemExit) as ending:
            main(words)
        assert ending.value.code == 0, line


def run_page(page, fixture):
    namespace, printed = {"__name__": "__main__"}, io.StringIO()
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        marker, language, code = block["marker"] or "", block["language"], block["code"]
        if marker.startswith("not run: "):
            continue
        if marker.startswith("saved as "):
            Path(marker.removeprefix("saved as ")).write_text(code)
            continue
        if marker == "needs R" and not os.environ.get("CI") and not is_available():
            printed = None
            continue
        if marker == "output":
            assert printed is None or code.strip() in printed.getvalue()
            continue
        with redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                # Padded, so that a traceback gives the line of the page.
                padding = "\n" * text.count("\n", 0, block.start("code"))
                exec(compile(padding + code, str(page), "exec"), namespace)
            elif language == "r" and marker == "needs R":
                fixture("r")(code + "\nNULL")
            elif language in SHELLS:
                run_commands(code)


@pytest.mark.sweep(1)
@pytest.mark.filterwarnings("ignore::spplus.SpplusWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page, request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(TRACEBACK_VARIABLE, "1")
    plt.switch_backend("Agg")
    linked = [page.parent / target for target in links(page)]
    for file in (file for file in linked if file.suffix in (".csv", ".zip")):
        shutil.copy(file, tmp_path)
    try:
        run_page(page, request.getfixturevalue)
    finally:
        plt.close("all")
    for figure in linked if request.config.getoption("--redraw") else ():
        if figure.suffix == ".png" and (tmp_path / figure.name).exists():
            shutil.copy(tmp_path / figure.name, figure)


@pytest.mark.parametrize(
    "block",
    [
        "```python\nassert False\n```",
        "```sh\nspplus fit \\\n  boston 'absent ~ NOX'\n```",
        "```python\nprint(1)\n```\n<!-- output -->\n```text\n2\n```",
    ],
)
def test_a_wrong_page_fails(block, tmp_path):
    (page := tmp_path / "page.md").write_text(block)
    with pytest.raises(AssertionError):
        run_page(page, None)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [target for target in links(page) if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: (spplus[\w.]+)", (CHECKOUT / "docs" / "api.md").read_text())
    modules = (spplus, spplus.plots, spplus.report)
    assert set(listed) == {f"{m.__name__}.{name}" for m in modules for name in m.__all__}


def test_the_release_files_name_one_version():
    version = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (CHECKOUT / "CITATION.cff").read_text()
    assert f"\n## {version}\n" in (CHECKOUT / "CHANGELOG.md").read_text()
    assert f"spplus-{version}-" in (CHECKOUT / "docs" / "install.md").read_text()
