"""How every result is saved and pickled."""

import os
from importlib import import_module
from typing import Any

from spplus.errors import InputError, checks


class Savable:
    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, labels: bool = False
    ) -> None:
        """Write a file that `spplus.load` opens, with no R, in this release and every later one.

        Args:
            path: The file. It holds the model's columns on the fitted rows, and no code.
            overwrite: Replace a file of another kind. An earlier saved result is always replaced.
            labels: Keep the rows' labels, which may name people. Without them, the loaded rows
                are "unlabelled 1" and so on, unless the labels were the default positions.
        """
        labels = checks.flag(labels, "labels")
        import_module("spplus.storage").save(self, path, overwrite=overwrite, labels=labels)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the result as the bytes of `save(labels=True)`, which name none of our classes."""
        return import_module("spplus.storage.files").pickled(self)

    def __setstate__(self, attributes: Any) -> None:
        """Refuse a pickle of an earlier release, whose attributes would be misread.

        Only such a pickle sets attributes directly.
        """
        raise InputError("An earlier release wrote this pickle. Open it with spplus.load(path).")
