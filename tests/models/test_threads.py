"""What one thread withholds of its warnings, no other thread loses."""

import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import spplus
from spplus.errors import warn
from spplus.errors.withholding import without_warnings


@pytest.mark.slow
def test_sensitivity_in_threads_leaves_the_warnings_as_they_were():
    boston = spplus.load_dataset("boston").iloc[:150]

    def check(k):
        return spplus.basis_sensitivity(f"log(CMEDV) ~ RM + s(x, y, k={k})", boston)

    check(10)  # imports may add filters of their own
    before = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, range(10, 22)))
    assert (list(warnings.filters), warnings.showwarning) == before
    with pytest.warns(spplus.DroppedRowsWarning):
        spplus.gam("RM ~ NOX", boston.assign(NOX=boston.NOX.where(boston.index > 0)))


def test_a_silent_thread_silences_no_other():
    def speak(who):
        warn(f"ours, {who}")
        warnings.warn(f"another library's, {who}", RuntimeWarning, stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as caught:
        with without_warnings():
            speak("inside")
            (other := threading.Thread(target=speak, args=["beside"])).start()
            other.join()
        speak("after")
    assert [str(each.message).split()[-1] for each in caught] == ["beside"] * 2 + ["after"] * 2


def test_only_the_command_line_changes_the_whole_processes_filters():
    package = Path(spplus.__file__).parent
    changes = re.compile(r"\.(catch_warnings|simplefilter|filterwarnings)\(")
    found = [path for path in package.rglob("*.py") if changes.search(path.read_text("utf-8"))]
    assert found == [package / "cli" / "running.py"]
