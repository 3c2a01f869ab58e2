# Spatial+ and its rivals in plain R, on mgcv.
#
#   source("reference_r/spplus.R")
#   fit <- spatial_plus(log(CMEDV) ~ NOX + RM + LSTAT + s(x, y, k = 100), boston)
#   summary(fit)
#
# The arguments are those of `spatial_problem`. To fit several models and share their common work,
# make the problem once and hand it to the `fit_` functions of models.R.

suppressPackageStartupMessages(library(mgcv))

local({
  # `source` keeps the path of this file in its frame, as `ofile`.
  sourcing <- Find(function(frame) !is.null(frame$ofile), sys.frames(), right = TRUE)
  folder <- if (isTRUE(sourcing$chdir)) "." else dirname(sourcing$ofile)
  for (file in c("data.R", "areas.R", "problem.R", "models.R", "predict.R", "plain.R")) {
    sys.source(file.path(folder, file), envir = parent.env(environment()))
  }
})

null_model <- function(formula, data, ...) fit_null(spatial_problem(formula, data, ...))
spatial_model <- function(formula, data, ...) fit_spatial(spatial_problem(formula, data, ...))
spatial_plus <- function(formula, data, ...) fit_spatial_plus(spatial_problem(formula, data, ...))
rsr <- function(formula, data, ...) fit_rsr(spatial_problem(formula, data, ...))
gsem <- function(formula, data, ...) fit_gsem(spatial_problem(formula, data, ...))
augmented <- function(formula, data, ...) fit_augmented(spatial_problem(formula, data, ...))
