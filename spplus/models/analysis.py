"""An analysis: one checked request and its engine, from which any model can be fitted."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np

from spplus.errors import InputError, SpplusError
from spplus.errors.checks import choice
from spplus.errors.refusals import Refused
from spplus.errors.withholding import gathered
from spplus.formula.deparse import deparse
from spplus.formula.design import Derived
from spplus.formula.parser import parse_formula
from spplus.formula.syntax import Name, walk
from spplus.matrices.threads import one_blas_thread
from spplus.models import checks, stage_checks
from spplus.models.two_parts import TwoPartEngine
from spplus.request.arguments import make_request, refuse_unknown
from spplus.request.model_table import MODELS, Model, model_named
from spplus.request.nested import check_mgcv_at_hand
from spplus.request.options import EngineName, GamOptions
from spplus.request.request import Request
from spplus.request.roles import with_unpenalised_spatial
from spplus.request.several import part_requests
from spplus.request.stages import stages_for_field
from spplus.results.calibration import calibrated
from spplus.results.fit import Fit, on_location
from spplus.results.rows import Source, on_all_rows
from spplus.results.solution import Engine, Solution
from spplus.results.trends import with_trend_columns
from spplus.smooths import check_smooths
from spplus.tables.frames import Frame


def analyse(
    formula: str, data: Any, *, engine: str = "native", chooses_stages: bool = True, **options: Any
) -> "Analysis":
    """Check a call, and return an `Analysis` from which its models can be fitted.

    The options are those of `make_request`. With `chooses_stages`, a covariate gets a smaller first
    stage if the spatial smooth is a full-rank field (one with an effect for each area) that could
    interpolate the covariate.
    """
    choice(engine, "engine", get_args(EngineName))
    with one_blas_thread():
        request = make_request(formula, data, **options)
        if engine == "mgcv" and request.family.is_joint:  # whose links may differ by release
            from spplus.bridge import session

            request = replace(request, family=request.family.in_release(session.mgcv_version()))
        may_choose = chooses_stages and "full_rank_stage" not in request.allow
        stage = may_choose and stages_for_field(request, _geometry_name(data), for_all=False)
        if stage:
            with_stage: dict[str, Any] = options | {"first_stage": stage}
            with gathered():  # the first request has given the same warnings
                staged = make_request(formula, data, **with_stage)
            chosen = tuple(name for name in staged.first_stages if name not in request.first_stages)
            request = replace(staged, chosen_stages=chosen)
        analysis = Analysis(request, engine, source=(source := Source(data)))
    analysis._call = partial(analyse, formula=formula, data=source.table, engine=engine, **options)
    return analysis


def _geometry_name(table: Any) -> str | None:
    """Return the name of the table's geometry column, or None if there is none."""
    return getattr(None if table is None else Frame(table).geometry(), "name", None)


class Analysis:
    """The models of one request, each fitted when it is first asked for and then kept.

    If an `engine` is given, the request is taken to have passed the checks of its data already.
    """

    def __init__(
        self,
        request: Request,
        engine_name: str,
        engine: Engine | None = None,
        source: Source | None = None,
    ) -> None:
        self.request, self.engine_name = request, engine_name
        self._engine, self._source = engine, source
        self._fits: dict[str, Fit] = {}
        self._checked_stages: list[Solution] = []
        self._may_treat = False
        self._call: Any = None
        if engine is None:
            checks.check_response_varies(request.design)
            checks.check_response_suits_family(request)
            for part in part_requests(request):
                checks.check_parametric_columns(part)

    @property
    def engine(self) -> Engine:
        """The engine that fits the models, started on first use."""
        if self._engine is None:
            self._engine = _start_engine(self.request, self.engine_name)
        return self._engine

    @property
    def has_data(self) -> bool:
        """False for an analysis that was stored, and so cannot be made `again`."""
        return self._call is not None

    def fit(self, model: str) -> Fit:
        """Return the fit of the named model, which is one of `MODELS`."""
        model = model_named(model).name
        if model not in self._fits:
            with one_blas_thread():
                solution = self._solve(MODELS[model])
            if getattr(solution, "rank", len(solution.names)) < len(solution.names):
                self._refuse_lost_columns(model)
            checks.warn_if_interpolated(solution, self.request)
            name = model if self.request.design.formula.smooths else "null"
            request = with_trend_columns(self.request, solution)
            with one_blas_thread():
                solution = calibrated(solution, request)
            self._fits[model] = Fit(solution, request, name, self.engine_name, self._source)
        return self._fits[model]

    def first_stages(self, *, checked: bool = True) -> dict[str, Fit]:
        """Return the regression of each treated column on location, by the column's name.

        With `checked`, a regression that leaves too little of its column is refused or warned of.
        """
        self._require_covariates()
        stages = self._checked_first_stages() if checked else self.engine.first_stages()
        return {
            name: on_location(solution, self.request, self.engine_name, self._source, name)
            for name, solution in stages.items()
        }

    def unpenalised(self) -> "Analysis":
        """Return the same analysis with fx=TRUE on the spatial smooth.

        In the native engine the two analyses share one basis.
        """
        self._require_location()
        request = with_unpenalised_spatial(self.request)
        return self.of(request, self.engine.unpenalised(request))

    def of(self, request: Request, engine: Engine | None = None) -> "Analysis":
        """Return an analysis of another request on the same table."""
        return Analysis(request, self.engine_name, engine, self._source)

    def with_smaller_stages(self) -> "Analysis":
        """Return the analysis with a smaller smooth wherever a full-rank field is the first stage.

        The field is replaced even for a covariate that varies within areas, for which it could
        serve. If there is no such first stage to replace, this analysis itself is returned.
        """
        shapes = _geometry_name(self._source and self._source.table)
        stage = stages_for_field(self.request, shapes, for_all=True)
        return self if stage is None else self.again(first_stage=stage)

    def again(self, **changed: Any) -> "Analysis":
        """Return a new analysis of the same call, with the given options changed."""
        if self._call is None:
            raise InputError(
                "This step refits the model from the data, which a saved result lacks. "
                "Run assess() on the data again."
            )
        with gathered():  # the first call has given the same warnings
            return self._call(**changed)

    def with_columns(self, columns: Mapping[str, Any], **changed: Any) -> "Analysis":
        """Return a new analysis with these columns added to the data, and these options changed."""
        return self.again(data=Frame(self._call.keywords["data"]).with_columns(columns), **changed)

    def with_terms(self, terms: Mapping[str, Derived]) -> "Analysis":
        """Return the analysis with these untreated terms added, and the columns that they use."""
        request, design = self.request, self.request.design
        columns = {
            name: on_all_rows(values[~np.isnan(values)], design.predictors)
            for derived in terms.values()
            for name, values in derived.on(None).items()
        }
        formula = " + ".join([design.formula.text, *terms])
        if Name(".") in walk(parse_formula(formula)[1]):
            formula += "".join(f" - {deparse(Name(name))}" for name in columns)
        analysis = self.with_columns(
            columns,
            formula=formula,
            covariates=[
                *request.treated,
                *(s.label for s in (*request.treated_smooths, *request.treated_lags)),
            ],
        )
        design = replace(analysis.request.design, derived=tuple(terms.values()))
        analysis.request = replace(analysis.request, design=design)
        return analysis

    def why_not(self, model: Model) -> str | None:
        """Return the reason why a model cannot be fitted for this request, or None if it can."""
        family, design = self.request.family, self.request.design
        if model.trends == "subtracted" and (smooths := self.request.treated_smooths):
            return (
                f"{model.label} treats only linear effects, since a curve of a residual is not the "
                f"curve of {', '.join(spec.label for spec in smooths)}. Use augmented()."
            )
        if model.trends == "subtracted" and (lags := self.request.treated_lags):
            return f"{model.label} does not treat the lags of {lags[0].label}. Use augmented()."
        if self.request.paraPen and (model.is_projected or model.regresses_response):
            return f"{model.label} is not defined for `paraPen`. Use augmented()."
        structure = (
            "correlated errors" if self.request.correlation else family.is_joint and family.name
        )
        if structure and (model.is_projected or model.regresses_response):
            return f"{model.label} is not defined for {structure}. Use augmented()."
        t2_smooths = {spec for spec in design.formula.smooths if spec.function == "t2"}
        spatial = set(self.request.spatial_specs)
        if model.is_projected and self.engine_name == "mgcv" and t2_smooths & spatial:
            return f"mgcv cannot predict from {model.label} with t2(). Use the native engine."
        if not model.regresses_response:
            return None
        if t2_smooths - spatial:
            return f"{model.label} has no intercept, and a t2() smooth needs one. Use te()."
        if not family.is_least_squares:
            return (
                f"{model.label} regresses the response's residuals on the covariates', which "
                f"needs a Gaussian response with the identity link. With the {family.name} family "
                f"and the {family.link.name} link, the residuals follow no such model. "
                "Use spatial+ instead."
            )
        if not design.formula.intercept and checks.spans_constant(design, design.parametric_names):
            return (
                f"{model.label} takes the mean out of every column, so it cannot give each level "
                "of a factor a coefficient. Keep the intercept in the formula, to get contrasts."
            )
        return None

    def _solve(self, model: Model) -> Solution:
        """Fit a model in the engine, with the checks that it needs before and after the fit."""
        has_smooths = self.request.design.formula.smooths
        if not model.needs_location or not (model.has_spatial_effect or has_smooths):
            return self.engine.fit("spatial")
        self._require_location()
        if reason := self.why_not(model):
            raise InputError(reason)
        if model.trends == "subtracted" and not model.regresses_response:
            for part in (part for part in part_requests(self.request) if part.treated):
                checks.check_mean_is_fitted(part)
        if model.regresses_response:
            stage_checks.check_field_leaves_residuals(self.request)
        # gSEM's first stages always take the prior weights and `sp`, so they may differ from the
        # first stages that the other models share.
        shares_stages = self.request.weighted and self.request.sp is None
        if model.trends and (shares_stages or not model.regresses_response):
            self._checked_first_stages()  # before a residual of zero can break the second stage
        elif model.trends:
            self._require_covariates()
        solution = self.engine.fit(model.name)
        self._check_variation(solution.covariate_solutions)
        if solution.response_solution is not None:
            label = self.request.design.response_label
            stage_checks.refuse_interpolation(label, solution.response_solution, self.request)
        if model.trends == "added":
            stage_checks.warn_of_missing_trends(solution, self.request)
        return solution

    def _refuse_lost_columns(self, model: str) -> None:
        """Refuse a rank-deficient fit from mgcv if rounding has lost a column that matters.

        mgcv reports only its rank, so the native engine fits the model again to find out.
        """
        try:
            with gathered():
                _start_engine(self.request, "native").fit(model)
        except SpplusError as error:
            if isinstance(error, Refused) and error.name == "lost_column":
                raise

    def _checked_first_stages(self) -> Mapping[str, Solution]:
        """Return the first stages, after refusing any that leaves no usable residual."""
        self._require_covariates()
        stage_checks.check_stages_are_not_full_rank(self.request)
        with one_blas_thread():
            stages = self.engine.first_stages()
        self._check_variation(stages)
        return stages

    def _check_variation(self, stages: Mapping[str, Solution]) -> None:
        """Check that each first stage leaves variation in its covariate, once for each stage."""
        for name, stage in stages.items():
            if stage not in self._checked_stages:
                stage_checks.check_variation_left(name, stage, self.request)
                self._checked_stages.append(stage)

    def _require_location(self) -> None:
        if self.request.spatial is None:
            raise InputError(
                "This model needs a smooth of location: add one, or name it in `spatial`."
            )

    def _require_covariates(self) -> None:
        """Refuse a request that has no covariate to treat, or one that cannot be treated."""
        self._require_location()
        label = self.request.spatial_label
        if not self.request.staged:
            remedy = f"Add one beside {label}, or use gam()."
            if self.request.untreated_smooths:
                remedy += " augmented() and assess() can treat a smooth."
            raise InputError(f"The formula has no covariate to treat. {remedy}")
        if not self._may_treat:
            self.engine  # noqa: B018  (start it now, to report a faulty smooth first)
            for part in part_requests(self.request):
                checks.refuse_coordinates_as_covariates(part)
                checks.check_effects_are_not_in_smooths(part)
            self._may_treat = True


def _start_engine(request: Request, name: str) -> Engine:
    if request.family.parts:
        return TwoPartEngine(request, partial(_start_engine, name=name))
    with one_blas_thread():
        if name == "native":
            from spplus.native.joint import native_engine

            return native_engine(request)
        from spplus.bridge import session
        from spplus.bridge.engine import MgcvEngine

        # The native engine checks the smooths as it builds them, so only mgcv needs this call.
        design = request.design
        check_smooths(design.formula.all_smooths, design.predictors, knots=request.knots)
        check_mgcv_at_hand(request, session.mgcv_version())
        return MgcvEngine(request)


def fit_model(name: str, formula: str, data: Any, **options: Any) -> Fit:
    """Check a call, and return the fit of the named model."""
    return analyse_for(name, formula, data, options).fit(name)


def analyse_for(
    name: str, formula: str, data: Any, options: Mapping[str, Any], held_out: Any = None
) -> Analysis:
    """Return the analysis for one named model, refusing options that the model does not take."""
    model = model_named(name)
    lacks = {
        "spatial": not model.needs_location,
        "weighted": not model.uses_weights,
        **dict.fromkeys(
            ("covariates", "covariate_sp", "first_stage", "error_sd"), not model.trends
        ),
    }
    known = {*GamOptions.__optional_keys__, "fitter", "bam", "random_groups"}
    known |= {"correlation", "rho", "AR_start", "AR.start"}  # which the request checks
    if model.function:  # the null model takes whatever `compare` does
        refuse_unknown(option for option in options if lacks.get(option, option not in known))
    needs: dict[str, Any] = {
        "needs_spatial": model.needs_location,
        "treats_smooths": bool(model.trends),
        "chooses_stages": bool(model.trends) and not model.regresses_response,
    }
    return analyse(formula, data, **options, **needs, held_out=held_out)
