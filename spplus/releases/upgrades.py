"""What lets a pickle or a saved file of any earlier release open in this one.

Both name each class by its module, and hold its attributes. When a stored class moves, add
it to `MOVED`. When its attributes change, make it `Upgradable` and give it an `_upgrade`.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# By a module that is gone: where its classes are now, and their names.
MOVED = {
    "spplus.models.request": ("spplus.request.request", ("Request",)),
    "spplus.models.columns": ("spplus.native.columns", ("ColumnPool", "ModelMatrix")),
    "spplus.nearly_sparse": ("spplus.matrices.nearly_sparse", ("NearlySparse",)),
    "spplus.diagnostics.sensitivity": ("spplus.assessment.sensitivity", ("BasisSensitivity",)),
    "spplus.tiled": ("spplus.matrices.tiled", ("Tile", "TiledMatrix")),
    "spplus.fitting.tall": ("spplus.matrices.tall", ("TallMatrix", "_Block")),
    "spplus.results.native_solution": ("spplus.native.solution", ("NativeSolution",)),
}


def home_of(module: str) -> str:
    """Where a module's classes are now."""
    return MOVED[module][0] if module in MOVED else module


def keep_old_modules() -> None:
    """Put a stand-in under each old name, for `pickle.load`. It imports nothing until asked."""

    def moved_class(module: str, names: tuple[str, ...], name: str) -> Any:
        if name not in names:
            raise AttributeError(name)
        return getattr(import_module(module), name)

    for old, (new, names) in MOVED.items():
        sys.modules[old] = stand_in = ModuleType(old)
        stand_in.__dict__["__getattr__"] = partial(moved_class, new, names)


class Upgradable:
    """A class whose attributes have changed since some release."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._upgrade(self.__dict__)

    def _upgrade(self, state: dict[str, Any]) -> None:
        """Change the attributes of any earlier release into today's, in place."""
        raise NotImplementedError
