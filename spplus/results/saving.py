"""The `save` that every result has."""

import os
from importlib import import_module

from spplus.errors import checks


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
