"""The plan of a study. Two runs may share a file only if their plans agree."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, get_args

from spplus.errors import InputError, checks
from spplus.request.model_table import MODELS
from spplus.request.options import EngineName
from spplus.study.scenario import Scenario
from spplus.study.simulation import checked_scenario

UNPENALISED = "_fx"
STUDY_MODELS = (
    *MODELS,
    *(model + UNPENALISED for model, entry in MODELS.items() if entry.has_spatial_effect),
)
StudyCovType = Literal["bayes", "frequentist", "unconditional", "sandwich", "robust", "spatial"]
COV_TYPES = get_args(StudyCovType)


@dataclass(frozen=True)
class Plan:
    """All the settings that decide a study's numbers, apart from the number of replicates."""

    scenario: Scenario
    seed: int
    models: tuple[str, ...]
    engines: tuple[str, ...]
    cov_types: tuple[str, ...]  # "bayes" is always the first

    def differences(self, stored: "Plan") -> list[str]:
        """Return a phrase for each setting in which a stored plan differs from this plan."""
        here, there = self._settings(), stored._settings()
        return [
            "other sites" if name == "sites" else f"{name}={there[name]!r}, not {value!r}"
            for name, value in here.items()
            if value != there[name]
        ]

    def _settings(self) -> dict[str, Any]:
        lists = {name: sorted(getattr(self, name)) for name in ("models", "engines", "cov_types")}
        return {**asdict(self.scenario), "seed": self.seed, **lists}


def make_plan(scenario: Any, seed: Any, models: Any, engines: Any, cov_types: Any) -> Plan:
    """Check the arguments of `run_study`, and return them as a `Plan`.

    If `models` is None, the plan has every distinct model that the scenario allows.
    """
    scenario = checked_scenario(scenario)
    if models is None:
        # Without a penalty, a model that adds the trends is the spatial model.
        repeats = [name + UNPENALISED for name, entry in MODELS.items() if entry.trends == "added"]
        models = [m for m in STUDY_MODELS if m not in repeats and not _obstacle(m, scenario)]
    models = checks.choices(models, "models", STUDY_MODELS)
    for model in models:
        if obstacle := _obstacle(model, scenario):
            raise InputError(f"The model {model!r} needs {obstacle}. Leave it out of `models`.")
    return Plan(
        scenario,
        checks.whole_number(seed, "seed", least=0),
        models,
        checks.choices(engines, "engines", get_args(EngineName)),
        tuple(dict.fromkeys(["bayes", *checks.choices(cov_types, "cov_types", COV_TYPES)])),
    )


def _obstacle(model: str, scenario: Scenario) -> str | None:
    """Return what a model needs that the scenario lacks, or None if the model can be fitted."""
    if MODELS[model.removesuffix(UNPENALISED)].regresses_response and scenario.family != "gaussian":
        return "a Gaussian response"
    if model.endswith(UNPENALISED) and scenario.k > scenario.n - 2:
        return "fewer coefficients than rows"
    return None
