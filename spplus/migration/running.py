"""The running of a script's call in this process, with the values that its text stands for."""

from collections.abc import Callable
from typing import TypeVar

from spplus.errors.refusals import Refused
from spplus.migration.script import Script
from spplus.models import api
from spplus.results.fit import Fit

Result = TypeVar("Result")


def run(script: Script) -> Fit:
    """Make the script's call, and return the fit."""
    function = getattr(api, script.function)
    return with_faults_allowed(
        script, lambda: function(script.formula, script.data, **script.values())
    )


def with_faults_allowed(script: Script, call: Callable[[], Result]) -> Result:
    """Return the result of `call`, adding each refusal to the script's `allow` until it runs."""
    while True:
        try:
            return call()
        except Refused as refusal:
            if refusal.name in script.values().get("allow", ()):
                raise
            script.allow(refusal)
