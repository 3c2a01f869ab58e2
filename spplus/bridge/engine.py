"""The engine that hands a request to `reference_r/`."""

from collections.abc import Mapping
from itertools import compress

from spplus.bridge import session
from spplus.bridge.convert import RObject
from spplus.bridge.fit_warnings import check_faults
from spplus.bridge.names import restore
from spplus.bridge.solution import MgcvSolution
from spplus.bridge.translate import problem_arguments
from spplus.errors import FitError
from spplus.formula.recipe import predictor_nodes
from spplus.formula.specification import Formula
from spplus.formula.syntax import Name, walk
from spplus.matrices.arrays import FloatArray
from spplus.request.model_table import MODELS, Model
from spplus.request.request import Request
from spplus.results.solution import Solution
from spplus.results.trends import Trend

_FAILED_ITERATION = (
    "inner loop",
    "Inf in foreign function call",
    "TRUE/FALSE needed, in mgcv's search",  # it has met a score that is not a number
)


class MgcvFault(FitError):
    """A known way in which mgcv itself fails on a sound model."""


def refuse_crashes(request: Request) -> None:
    """ML can crash R where an extended family has negative working weights."""
    risk = request.family.crashes_mgcv_by_ml(request.design.weights)
    if request.method != "ML" or risk is None:
        return
    cause, remedy = risk
    raise MgcvFault(
        f'With {cause} and method="ML", mgcv can crash R, and Python with it. Use method="REML", '
        f"{remedy}, or the native engine."
    )


class MgcvEngine:
    """Fits the models of one request in mgcv. The R side shares the fits they have in common."""

    def __init__(self, request: Request) -> None:
        refuse_crashes(request)
        self._request = request
        self._problem = session.keep("bridge_problem", **problem_arguments(request))
        self._solutions: dict[str, Solution] = {}
        self._stages: dict[int, Solution] = {}
        parts = (part for node in predictor_nodes(request.design.formula) for part in walk(node))
        self._verbatim = [p.name for p in parts if isinstance(p, Name) and p.is_verbatim]
        self._first_stages: Mapping[str, Solution] | None = None

        outline = session.call("problem_outline", self._problem)
        self._check_same_problem(outline["columns"] or (), outline["rows"].item())
        smooths = request.design.formula.smooths
        self._specs = [smooths[position - 1] for position in outline["terms"]]

    def fit(self, model: str) -> Solution:
        if model not in self._solutions:
            solution, subject = self._fit(MODELS[model]), f"the {MODELS[model].label} model"
            check_faults(solution, subject, self._request.design, self._request.family.can_separate)
            self._solutions[model] = solution
        return self._solutions[model]

    def first_stages(self) -> Mapping[str, Solution]:
        if self._first_stages is None:
            self._first_stages = self._by_column(self._run("first_stages"))
        return self._first_stages

    def unpenalised(self, request: Request) -> None:
        """R builds another basis."""

    def bam_numbers(self) -> dict[str, FloatArray]:
        """The `parametric` coefficients and the `link` of the formula as it stands, from bam."""
        request = self._request
        arguments = request.bam or {"method": request.method}
        return session.call("bam_numbers", self._problem, request.fitter, arguments)

    def _fit(self, model: Model) -> MgcvSolution:
        gam, stages, response = self._run("fit_model", model.name), {}, None
        if model.regresses_response:
            stages = self._by_column(gam, "covariate_fits")
            response = self._on_location(None, gam, "response_fit")
        elif model.trends:
            stages = dict(self.first_stages())
        specs = [
            s
            for s in self._specs
            if model.has_spatial_smooth or s not in self._request.spatial_specs
        ]
        if model.trends == "added":
            names = self._request.staged[len(self._request.treated) :]
            kept = (
                session.call("part_of", gam, ["identified"])[len(self._request.treated) :]
                if names
                else ()
            )
            specs += [Trend(name).smooth(stages[name]) for name in compress(names, kept)]
        return MgcvSolution(gam, specs, stages, response, self._request.family, self._verbatim)

    def _run(self, function: str, *arguments: str) -> RObject:
        try:
            return session.keep(function, self._problem, *arguments)
        except FitError as error:
            if "more coefficients than data" in str(error):
                raise FitError(
                    f"{error}. Use mgcv 1.9, a smaller k, or the native engine, which fits such a "
                    "model if penalised."
                ) from None
            if any(sign in str(error) for sign in _FAILED_ITERATION):
                raise MgcvFault(
                    f"{error}. mgcv's own iteration failed. Try a smaller k, or the native engine."
                ) from None
            if "DGESDD" in str(error) and self._request.method == "ML":
                raise MgcvFault(
                    f"{error}. That is a fault of mgcv's, which fails on some models that have "
                    'method="ML" and no smooth. Use method="REML", or the native engine.'
                ) from None
            raise

    def _by_column(self, holder: RObject, *path: str) -> dict[str, Solution]:
        return {
            name: self._on_location(self._request.stage_of(name), holder, *path, position)
            for position, name in enumerate(self._request.staged, start=1)
        }

    def _on_location(self, stage: Formula | None, holder: RObject, *path: str | int) -> Solution:
        """R fits each regression on location once, and numbers it."""
        number = int(session.call("part_of", holder, [*path, "number"]).item())
        if number not in self._stages:
            gam = session.keep("part_of", holder, list(path))
            own = self._request.spatial_specs if stage is None else stage.smooths
            terms = session.call("part_of", gam, ["term_of_smooths"])
            specs = [own[int(position) - 1] for position in terms]
            solution = MgcvSolution(gam, specs, verbatim=self._verbatim)
            check_faults(solution, "a regression on location", self._request.design, False)
            self._stages[number] = solution
        return self._stages[number]

    def _check_same_problem(self, columns: tuple[str, ...], rows: int) -> None:
        """Rows and columns are matched by position, so R must have found the same ones."""
        design = self._request.design
        if (rows, len(columns)) != design.predictors.parametric.shape:
            raise FitError(
                f"R reads the formula as {rows} rows and the columns "
                f"{restore(', '.join(columns))}, but spplus as {len(design.weights)} rows and "
                f"{', '.join(design.parametric_names)}. "
                "Compute the formula's expressions as columns of the data."
            )
