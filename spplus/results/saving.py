"""The `save` that every result has."""

import os
from importlib import import_module


class Savable:
    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a file that `spplus.load` opens, with no R, in this release and every later one.

        Args:
            path: The file. It holds the columns that the model uses, the rows' labels, and no code.
            overwrite: Replace a file of another kind. An earlier saved result is always replaced.
        """
        import_module("spplus.storage").save(self, path, overwrite=overwrite)
