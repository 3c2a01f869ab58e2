# Runs the examples of one of mgcv's help pages, and saves each fit beside its variables.
#   Rscript help_pages.R               lists the pages that fit a model
#   Rscript help_pages.R PAGE FOLDER
suppressPackageStartupMessages(library(mgcv))

# Apart from the workspace, which the examples write in.
local({
  arguments <- commandArgs(trailingOnly = TRUE)
  pages <- tools::Rd_db("mgcv")

  examples_of <- function(page) {
    file <- tempfile()
    tools::Rd2ex(page, file)
    if (file.exists(file)) parse(file) else expression()
  }

  if (length(arguments) == 0) {
    fits <- vapply(pages, function(page) any(c("gam", "bam") %in% all.names(examples_of(page))), NA)
    writeLines(names(pages)[fits])
    quit()
  }

  count <- 0
  made <- character()

  # The table that a user would give: each variable with a value for every row.
  save_fit <- function(fit, caller, seed) {
    call <- fit$call
    assign(".Random.seed", seed, globalenv()) # the call may draw its own data
    data <- eval(call$data, caller)
    names <- unique(c(all.vars(fit$pred.formula), all.vars(fit$terms), all.vars(call)))
    values <- lapply(setNames(nm = names), function(name) {
      tryCatch(eval(as.name(name), data, caller), error = function(condition) NULL)
    })
    values <- Filter(function(value) is.atomic(value) && length(dim(value)) < 2, values)
    sizes <- lengths(values[intersect(all.vars(fit$pred.formula), names(values))])
    rows <- if (is.data.frame(data)) nrow(data) else max(sizes, nrow(fit$model))
    table <- list2DF(lapply(values[lengths(values) == rows], c), rows)
    if (is.data.frame(data)) row.names(table) <- attr(data, "row.names")
    count <<- count + 1
    path <- file.path(arguments[2], paste0(sub("[.]Rd$", "", arguments[1]), "-", count))
    saveRDS(fit, paste0(path, ".model.rds"), compress = FALSE)
    saveRDS(table, paste0(path, ".data.rds"))
    single <- Filter(function(value) length(value) == 1 && !is.character(value), values)
    writeLines(paste0(names(single), rep("=", length(single)), unlist(single)), paste0(path, ".env"))
  }

  saving <- function(name) {
    function(...) {
      call <- match.call(getExportedValue("mgcv", name), sys.call())
      call[[1]] <- call("::", quote(mgcv), as.name(name))
      seed <- .Random.seed
      fit <- eval.parent(call)
      later <- .Random.seed
      on.exit(assign(".Random.seed", later, globalenv()))
      # An optimiser makes one call hundreds of times.
      is_repeat <- !identical(parent.frame(), globalenv()) && deparse1(call) %in% made
      made <<- c(made, deparse1(call))
      if (inherits(fit, "gam") && !is_repeat) save_fit(fit, parent.frame(), seed)
      fit
    }
  }

  attach(list(gam = saving("gam"), bam = saving("bam")), name = "saving", warn.conflicts = FALSE)
  pdf(NULL)
  set.seed(1)
  for (step in examples_of(pages[[arguments[1]]])) try(eval(step, globalenv()), silent = TRUE)
})
