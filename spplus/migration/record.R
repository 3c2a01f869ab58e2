# R's start-up profile under `spplus migrate --run`. It saves each model that the script fits, with
# the variables that the model saw, and changes nothing else about the run.
local({
  folder <- Sys.getenv("SPPLUS_RECORD_FOLDER")
  count <- 0
  depth <- 0

  is_column <- function(value) is.atomic(value) && length(dim(value)) < 2

  # Such as d$x and xy[, 1], which become columns under that text.
  parts_of <- function(expression) {
    if (!is.call(expression)) return(list())
    if (deparse1(expression[[1]]) %in% c("$", "[", "[[")) return(list(expression))
    do.call(c, c(list(list()), lapply(as.list(expression)[-1], parts_of)))
  }

  # The call's table if it had one, with the variables that came from elsewhere.
  record <- function(fit, call, caller) {
    model <- if (inherits(fit, "gam")) fit else fit$gam
    value_of <- function(expression, ...) tryCatch(eval(expression, ...), error = function(e) NULL)
    data <- value_of(call$data, caller)
    formula <- value_of(call$formula, caller)
    scope <- if (is.environment(environment(formula))) environment(formula) else caller
    used <- unique(c(all.vars(model$pred.formula), all.vars(model$terms)))
    names <- setNames(nm = unique(c(used, all.vars(model$formula), all.vars(call))))
    values <- lapply(names, function(name) {
      found <- value_of(as.name(name), if (is.list(data) || is.environment(data)) data, scope)
      if (is.null(found)) value_of(as.name(name), caller) else found
    })
    parts <- parts_of(attr(model$terms, "variables"))
    values[vapply(parts, deparse1, "")] <- lapply(parts, value_of, if (is.list(data)) data, scope)
    used <- c(used, vapply(parts, deparse1, ""))
    values <- Filter(is_column, Filter(Negate(is.null), values))
    sizes <- lengths(values[intersect(used, names(values))])
    rows <- if (is.data.frame(data)) nrow(data) else max(sizes, nrow(model$model))
    columns <- c(if (is.data.frame(data)) Filter(is_column, as.list(data)), values)
    columns <- columns[lengths(columns) == rows & !duplicated(names(columns)) & nzchar(names(columns))]
    table <- list2DF(lapply(columns, function(own) if (is.null(dim(own))) own else c(own)), rows)
    if (is.data.frame(data)) attr(table, "row.names") <- attr(data, "row.names")
    options <- lapply(as.list(call)[intersect(names(call), c("gamma", "select", "drop.unused.levels"))], value_of, caller)
    about <- list(
      call = deparse1(call), in_function = !identical(caller, globalenv()),
      env = c(options, Filter(function(own) length(own) != rows && !is.object(own), values))
    )
    count <<- count + 1
    # By time, since the workers of a parallel loop record theirs too.
    stem <- file.path(folder, sprintf("%.0f-%d-%06d", 1e6 * as.numeric(Sys.time()), Sys.getpid(), count))
    saveRDS(table, paste0(stem, ".rds"))
    saveRDS(fit, paste0(stem, ".model"), compress = FALSE)
    saveRDS(about, paste0(stem, ".about"))
  }

  recording <- function(original, name) {
    force(name)
    wrapper <- function() .run(sys.call(), parent.frame())
    formals(wrapper) <- formals(original)
    .run <- function(given, caller) {
      seed <- globalenv()$.Random.seed
      depth <<- depth + 1
      on.exit(depth <<- depth - 1)
      call <- given
      call[[1]] <- original
      fit <- eval(call, caller)
      if (is.call(fit$call) && is.function(fit$call[[1]])) fit$call[[1]] <- given[[1]]
      if (depth > 1 || !(inherits(fit, "gam") || inherits(fit$gam, "gam"))) return(fit)
      # The call may draw its own data, which must come out the same, and leave the stream as it is.
      later <- globalenv()$.Random.seed
      if (!is.null(seed)) assign(".Random.seed", seed, globalenv())
      call <- match.call(original, given, envir = caller)
      call[[1]] <- as.name(name)
      tryCatch(suppressWarnings(record(fit, call, caller)), error = function(condition) {
        writeLines(c(deparse1(call), conditionMessage(condition)), tempfile("", folder, ".lost"))
      })
      if (!is.null(later)) assign(".Random.seed", later, globalenv())
      fit
    }
    wrapper
  }

  wrap <- function(package, names) {
    setHook(packageEvent(package, "onLoad"), function(...) {
      for (name in names) {
        namespace <- asNamespace(package)
        unlockBinding(name, namespace)
        assign(name, recording(namespace[[name]], name), namespace)
        lockBinding(name, namespace)
      }
    })
  }
  wrap("mgcv", c("gam", "bam", "gamm"))
  wrap("gamm4", "gamm4")

  # The profile that R would have read in place of this one.
  own <- path.expand(c(Sys.getenv("SPPLUS_OWN_PROFILE"), ".Rprofile", "~/.Rprofile"))
  if (any(file.exists(own))) source(own[file.exists(own)][1])
  writeLines("", file.path(folder, "started"))
})

globalCallingHandlers(error = function(condition) {
  writeLines(conditionMessage(condition), file.path(Sys.getenv("SPPLUS_RECORD_FOLDER"), "error"))
})
