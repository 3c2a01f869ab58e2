"""What lets a pickle or a saved file of any earlier release open in this one.

Both name each class by its module, and hold its attributes. When a stored class moves, add
it to `MOVED`. When its attributes change, make it `Upgradable` and add a step to `_upgrade`.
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
        _upgrade(self, self.__dict__)


def _upgrade(instance: Any, state: dict[str, Any]) -> None:
    match type(instance).__name__:
        case "Request":
            state.setdefault("mgcv_version", "1.8")  # whose rule for nesting was the only one
            state.setdefault("first_stages", {})
        case "Objective" if "control" not in state:
            state["control"] = import_module("spplus.fitting.control").Control()
        case "Criterion" | "ImplicitFit" if "estimates_theta" in state:
            state["n_extra"] = int(state.pop("estimates_theta"))
        case "NativeSolution" | "MgcvSolution" if "theta" in state:
            theta = state.pop("theta")
            state["family_parameters"] = {} if theta is None else {"theta": theta}
        case "SmoothSpec":  # which takes today's traits for its bases
            with_traits = import_module("spplus.formula.smooth_specs").with_traits
            traits_of = import_module("spplus.smooths.catalogue").traits_of
            state["traits"] = with_traits(instance, traits_of).traits
