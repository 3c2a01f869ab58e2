"""What a formula asks for, before any numbers are computed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from spplus.formula.syntax import Node
from spplus.tables.levels import level_label


@dataclass(frozen=True)
class Traits:
    """What a basis declares of itself. Code outside it asks these, and never for its name.

    Attributes:
        takes_areas: Its variable names areas, whose neighbours are in `xt`.
        takes_groups: One of its variables is a factor, and each level has a random smooth.
        is_random_effect: It takes factors of any number of levels, and has no knots or surface.
        is_on_sphere: Its variables are a latitude and a longitude.
        has_edges: It extrapolates beyond the range of its variables.
        is_set_by_values: Its coefficients are values of the function already.
        is_thin_plate_if_several: As a margin of several variables, it stands for "tp".
    """

    takes_areas: bool = False
    takes_groups: bool = False
    is_random_effect: bool = False
    is_on_sphere: bool = False
    has_edges: bool = True
    is_set_by_values: bool = False
    is_thin_plate_if_several: bool = False
    xt_entries: tuple[str, ...] = ()

    @property
    def has_boundary(self) -> bool:
        """Beyond which it has no value."""
        return "bnd" in self.xt_entries


TraitsOf = Callable[[Any], Traits]  # by `bs`, as the user gave it


@dataclass(frozen=True, eq=False)
class SmoothSpec:
    """One `s()`, `te()` or `ti()` of a formula.

    `arguments` holds only the options that the user gave, as values: a number, text, a boolean,
    None for NA, a tuple for `c()`, a dict for a named `list()` and a list for an unnamed one.
    `xt["nb"]` maps each area's name to a tuple of its neighbours' names. `xt["penalty"]` is a
    frame labelled by area, or an array in the order of the levels. `xt["polys"]` maps each area's
    name to its vertices. `xt["bnd"]` is a list of closed loops, each with its vertices by variable.
    """

    function: str
    label: str  # as mgcv prints it: "s(x,y)", or "s(x):z" with a `by` variable
    variables: Mapping[str, Node]  # by label, in order
    by: tuple[str, Node] | None
    arguments: Mapping[str, Any]
    traits: Mapping[str, Traits]  # of each variable's basis
    trend_of: str | None = None  # the covariate, where this is a smooth of its trend

    @property
    def inside(self) -> str:
        """What its label has between the brackets."""
        return self.label[self.label.index("(") + 1 : self.label.rindex(")")]

    @property
    def id(self) -> str | None:
        """Terms that have the same share their smoothing parameters, as do a term's levels."""
        return None if (own := self.arguments.get("id")) is None else level_label(own)

    @property
    def takes_areas(self) -> bool:
        return any(own.takes_areas for own in self.traits.values())

    @property
    def takes_groups(self) -> bool:
        return any(own.takes_groups for own in self.traits.values())

    @property
    def is_random_effect(self) -> bool:
        return all(own.is_random_effect for own in self.traits.values())


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula with `.` and the term operators expanded."""

    text: str
    response: Node
    intercept: bool
    terms: Mapping[str, tuple[Node, ...]]  # R's term labels in R's order, and their variables
    offsets: tuple[Node, ...]  # what stands inside each offset()
    smooths: tuple[SmoothSpec, ...]
    stages: tuple["Formula", ...] = ()  # the right-hand sides that were given for first stages

    @property
    def all_smooths(self) -> tuple[SmoothSpec, ...]:
        """Its own, and then the stages'."""
        return (*self.smooths, *(spec for stage in self.stages for spec in stage.smooths))

    def with_smooths(self, change: Callable[[SmoothSpec], SmoothSpec]) -> "Formula":
        """With each smooth changed, the stages' too."""
        stages = tuple(stage.with_smooths(change) for stage in self.stages)
        return replace(self, smooths=tuple(map(change, self.smooths)), stages=stages)
