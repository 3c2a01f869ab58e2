"""The releases of mgcv that are tested, and the one convention in which they differ."""

import re
from typing import Any

from spplus.errors import InputError

OLDEST_TESTED, NEWEST_TESTED = "1.8-41", "1.9-4"
OLD_RULE, NEW_RULE = "1.8", "1.9"  # for nested smooths, as values of `mgcv_version`
_LAST_WITH_OLD_RULE = (1, 9, 1)


def numbers(version: str) -> tuple[int, ...]:
    """A version in a form that sorts."""
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def nesting_rule(version: str | None) -> str:
    """The rule that a release follows. None is the newest, and "1.9" the newest of its series."""
    release = (*numbers(version or NEW_RULE), 99)[:3]
    return OLD_RULE if release <= _LAST_WITH_OLD_RULE else NEW_RULE


def checked_version(version: Any, name: str = "mgcv_version") -> str | None:
    """A call's `mgcv_version`: a series, or a release as R prints it."""
    if version is None or (
        isinstance(version, str) and re.fullmatch(r"1\.[89]([-.]\d{1,3})?", version)
    ):
        return version
    raise InputError(
        f'`{name}` must be the text "{OLD_RULE}" or "{NEW_RULE}", or one of their releases '
        f'such as "{OLDEST_TESTED}", not {version!r:.40}. Leave it out to follow the newest.'
    )


def untested(version: str) -> str:
    """A sentence for a release outside the tested range, and otherwise nothing."""
    if numbers(version) > numbers(NEWEST_TESTED):
        relation = f"newer than any that spplus was tested with (up to {NEWEST_TESTED})"
    elif numbers(version) < numbers(OLDEST_TESTED):
        relation = f"older than any that spplus was tested with (from {OLDEST_TESTED})"
    else:
        return ""
    return f"mgcv {version} is {relation}, so a difference may come from a change in mgcv."
