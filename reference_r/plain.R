# Functions that fit a model as a plain gam object, which needs none of these files once saved.

#' problem: from `spatial_problem`.
#' kind: a model's name in spplus.
#' stages: the model's first stages as plain gams, in a list by column.
#' with_trend: the names of the columns whose trends are terms of the augmented model.
#' sp: the smoothing parameters of the final regression, or NULL to use the problem's `sp`.
#' response_stage: gSEM's regression of the response on location, as a plain gam.
plain_model <- function(problem, kind, stages = list(), with_trend = NULL, sp = NULL,
                        response_stage = NULL) {
  parametric <- terms(model.frame(problem$reader$parametric, problem$data, na.action = na.omit))
  variables <- as.list(attr(parametric, "variables"))[-1]
  offsets <- variables[attr(parametric, "offset")]
  has_map <- kind %in% c("spatial", "spatial_plus", "augmented")
  smooths <- if (has_map) problem$smooths else problem$smooths[-problem$spatial]
  if (is.null(sp)) sp <- if (has_map || kind == "rsr") problem$sp else sp_share(problem, FALSE)
  if (kind == "rsr" && !is.null(sp)) sp <- sp[order(!is_spatial_penalty(problem))]
  if (kind %in% c("spatial", "null")) {
    right <- c(plain_terms(parametric), offsets, smooths)
    return(plain_gam(problem, problem$formula[[2]], right, problem$data, sp = sp))
  }

  X <- problem$X
  plan <- list(
    parametric = parametric, levels = .getXlevels(parametric, problem$frame),
    contrasts = attr(X, "contrasts"), stages = stages, trends = with_trend,
    residuals = if (kind %in% c("spatial_plus", "gsem")) names(stages), centres = 0 * X[1, ]
  )
  if (kind == "gsem") {
    plan$centres <- colSums(problem$weights * X) / sum(problem$weights)
    plan$centres[problem$treated] <- 0
  }
  penalties <- NULL
  if (kind == "rsr") {
    plan$bases <- spatial_smooths(problem)
    names(plan$bases) <- paste0("location", seq_along(plan$bases))
    plan$projections <- lapply(plan$bases, function(smooth) {
      projection_on_covariates(problem, problem$setup$X[, columns_of(smooth), drop = FALSE])
    })
    penalties <- Filter(length, lapply(plan$bases, `[[`, "S"))
  }

  # A term stays as it was written unless one of its columns changes, or its coding would.
  labels <- labels(parametric)
  term_of <- attr(X, "assign")
  has_intercept <- attr(parametric, "intercept") == 1 && kind != "gsem"
  is_changed <- seq_along(labels) %in% term_of[colnames(X) %in% plan$residuals]
  stays <- has_intercept & attr(parametric, "order") == 1 & !is_changed
  taken <- c(names(problem$data), names(plan$bases))
  free_names <- function(wanted) {
    made <- tail(make.names(c(taken, wanted), unique = TRUE), length(wanted))
    taken <<- c(taken, made)
    made
  }
  own <- colnames(X)[term_of %in% which(!stays)]
  plan$columns <- setNames(own, free_names(paste0(own, ifelse(own %in% plan$residuals, "_residual", "_column"))[seq_along(own)]))
  plan$trends <- setNames(as.character(with_trend), free_names(sprintf("%s_trend", with_trend)))
  right <- lapply(seq_along(labels), function(term) {
    made <- names(plan$columns)[plan$columns %in% colnames(X)[term_of == term]]
    if (stays[term]) list(str2lang(labels[term])) else lapply(made, as.name)
  })

  prepare <- preparer(plan)
  data <- prepare(problem$data)
  is_curve <- !plan$trends %in% colnames(X)
  curves <- lapply(names(plan$trends)[is_curve], function(name) {
    # Rounding error can give the rows of a site different values, which would each be a knot.
    unit <- sd(data[[name]][!is.na(problem$position)])
    data[[name]] <<- round(data[[name]] / unit, 9) * unit
    call("s", as.name(name), k = min(10, length(unique(data[[name]][!is.na(problem$position)]))))
  })
  if (!is.null(sp) && identical(sp, problem$sp)) sp <- c(sp, rep(-1, length(curves) * (1 + problem$select)))
  right <- c(
    if (!has_intercept) 0, unlist(right), lapply(c(names(plan$trends)[!is_curve], names(plan$bases)), as.name),
    if (kind != "gsem") offsets, smooths, curves
  )
  response <- problem$formula[[2]]
  if (kind == "gsem") {
    response <- as.name(free_names("response_residual"))
    data[[as.character(response)]] <- residuals(response_stage, "response")[problem$position]
  }
  offset <- problem$frame[["(offset)"]] * (kind != "gsem")
  fit <- plain_gam(problem, response, right, data, sp = sp, offset = offset, paraPen = penalties)
  if (kind == "gsem") fit <- charged_for(fit, response_stage)
  fit$first_stages <- stages
  fit$response_stage <- response_stage
  fit$prepare <- prepare
  fit$note <- paste0(
    "predict() takes the columns ", toString(c(names(plan$columns), names(plan$trends), names(plan$bases))),
    ", which $prepare(newdata) adds to raw data.",
    if (kind == "gsem") " It predicts a residual: add the prediction of $response_stage, and any offset."
  )
  fit
}

# Returns the function that adds a model's derived columns (residuals, trends and projected bases)
# to raw data. That function is saved with the fit, so its environment holds only `plan`.
preparer <- function(plan) {
  prepare <- function(newdata) {
    frame <- model.frame(plan$parametric, newdata, xlev = plan$levels, na.action = na.pass)
    X <- model.matrix(plan$parametric, frame, contrasts.arg = plan$contrasts)
    trends <- lapply(plan$stages, function(stage) as.numeric(mgcv::predict.gam(stage, newdata)))
    for (name in names(plan$bases)) {
      known <- complete.cases(X, newdata[plan$bases[[name]]$term])
      basis <- mgcv::PredictMat(plan$bases[[name]], newdata[known, , drop = FALSE])
      newdata[[name]] <- basis[match(seq_along(known), which(known)), , drop = FALSE] - X %*% plan$projections[[name]]
    }
    X <- sweep(X, 2, plan$centres)
    for (name in plan$residuals) X[, name] <- X[, name] - trends[[name]]
    for (name in names(plan$columns)) newdata[[name]] <- X[, plan$columns[[name]]]
    for (name in names(plan$trends)) newdata[[name]] <- trends[[plan$trends[[name]]]]
    newdata
  }
  environment(prepare) <- list2env(list(plan = plan), parent = asNamespace("stats"))
  prepare
}

# Fits a plain gam: the Gaussian regression of `values` on the spatial smooths, or on the right-hand
# side of `stage`.
plain_stage <- function(problem, name, values, weights, sp = NULL, stage = NULL) {
  right <- problem$smooths[problem$spatial]
  if (!is.null(stage)) {
    problem <- stage_problem(problem, stage, values, weights, sp)
    right <- c(plain_terms(problem$reader$parametric), problem$smooths)
  }
  data <- problem$data
  is_own <- is.numeric(data[[name]]) && identical(c(data[[name]])[!is.na(problem$position)], c(values))
  if (!is_own) name <- tail(make.names(c(names(data), name), unique = TRUE), 1)
  data[[name]] <- values[problem$position]
  plain_gam(problem, as.name(name), right, data, gaussian(), sp, weights, offset = 0, scale = 0)
}

plain_terms <- function(parametric) {
  c(if (attr(parametric, "intercept") == 0) 0, lapply(labels(parametric), str2lang))
}

# Fits a gam by a call that reads as a user's would. Short values are written into the formula, and
# arguments that would have no effect are left out.
plain_gam <- function(problem, response, terms, data, family = problem$family, sp = NULL,
                      weights = problem$weights, offset = problem$frame[["(offset)"]],
                      scale = problem$scale, paraPen = NULL) {
  old <- use_contrasts(problem)
  on.exit(options(old))
  scope <- environment(problem$formula)
  known <- mget(ls(scope, all.names = TRUE), scope)
  short <- Filter(function(value) is.atomic(value) && length(value) < 20 && is.null(dim(value)), known)
  formula <- formula_of(problem, response, if (length(terms) > 0) terms else list(1))
  formula <- as.formula(do.call(substitute, list(formula, short)), env = new.env(parent = scope))
  call <- quote(gam(formula, family = family, data = data))
  call[[2]] <- formula
  by_row <- list(weights = if (any(weights != 1)) weights, offset = if (any(offset != 0)) offset)
  for (argument in names(Filter(length, by_row))) {
    data[[paste0(".", argument)]] <- by_row[[argument]][problem$position]
    call[[argument]] <- as.name(paste0(".", argument))
  }
  # R computes scale() and the like on all rows, and only then drops those that are incomplete.
  if (anyNA(problem$position)) {
    data$.complete <- !is.na(problem$position)
    call$subset <- quote(.complete)
  }
  call$method <- problem$method
  if (!is.null(sp)) call$sp <- sp
  if (scale != 0) call$scale <- scale
  if (problem$gamma != 1) call$gamma <- problem$gamma
  if (problem$select) call$select <- TRUE
  if (!problem$drop_unused_levels) call$drop.unused.levels <- FALSE
  long <- list(knots = problem$knots, paraPen = paraPen)
  if (!identical(problem$control, gam.control())) long$control <- problem$control
  for (argument in names(long <- Filter(length, long))) call[[argument]] <- as.name(argument)
  list2env(c(long, list(family = own_copy(family), data = data)), environment(formula))
  fit <- eval(call, list(gam = gam), environment(formula))
  # gam sets the environment of these parts to the workspace, where a colleague would have neither
  # the data nor ns().
  for (part in c("formula", "terms", "pterms", "pred.formula")) environment(fit[[part]]) <- environment(formula)
  fit
}
