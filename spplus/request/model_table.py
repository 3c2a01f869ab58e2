"""The table of models: the stages of each, what it needs, and how it predicts.

This module imports nothing heavy, so that `import spplus` and the command line's help can read it.
"""

from dataclasses import dataclass
from typing import Any, Literal

from spplus.errors import InputError

ModelName = Literal[
    "null", "spatial", "gam", "bam", "gamm", "gamm4", "rsr", "gsem", "spatial_plus", "augmented"
]
STAND_INS = ("bam", "gamm", "gamm4")  # R's other fitters, for which gam stands in


@dataclass(frozen=True)
class Model:
    """What the rest of the package needs to know of a model.

    Attributes:
        name: The model's key in `compare(...).fits`, in the engines and in studies.
        function: The public function that fits the model.
        trends: What becomes of the covariates' trends, which first stages estimate. They are
            taken out of the covariates, or added as terms of their own, or there are none.
        regresses_response: A stage takes the response's trend out too, which needs least squares.
            The last regression is then of residuals, and predictions add that trend back.
        uses_weights: A stage or a projection takes the spatial model's working weights.
        needs_location: The model must know which smooth is the spatial one.
        has_spatial_smooth: The model's last regression holds the spatial smooth.
        is_projected: The spatial basis is projected off the covariates, and so depends on them.
    """

    name: str
    label: str
    function: str | None = None
    trends: Literal["subtracted", "added"] | None = None
    regresses_response: bool = False
    uses_weights: bool = False
    needs_location: bool = True
    has_spatial_smooth: bool = True
    is_projected: bool = False

    @property
    def has_spatial_effect(self) -> bool:
        return self.has_spatial_smooth or self.regresses_response


_TABLE = (
    Model("null", "Null", has_spatial_smooth=False),
    Model("spatial", "Spatial", "gam", needs_location=False),
    Model("rsr", "RSR", "rsr", uses_weights=True, is_projected=True),
    Model("gsem", "gSEM", "gsem", "subtracted", regresses_response=True, has_spatial_smooth=False),
    Model("spatial_plus", "Spatial+", "spatial_plus", "subtracted", uses_weights=True),
    Model("augmented", "Augmented", "augmented", "added", uses_weights=True),
)
MODELS = {model.name: model for model in _TABLE}
FIRST_STAGE = Model("first_stage", "Regression on location")


def model_named(name: Any) -> Model:
    """Return the model with this name, or the model that the function of this name fits."""
    if isinstance(name, str) and name in STAND_INS:
        return MODELS["spatial"]
    for model in MODELS.values():
        if isinstance(name, str) and name in (model.name, model.function):
            return model
    known = ", ".join(model.function or model.name for model in MODELS.values())
    raise InputError(f"There is no model {name!r}. Choose from: {known}.")
