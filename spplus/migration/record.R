# R's start-up profile under `spplus migrate --run`. It saves each model that the script fits, with
# the variables that the model saw, and changes nothing else about the run.
local({
  # Read the profile that R would have read in place of this file.
  read_first <- function(...) {
    profiles <- path.expand(c(Sys.getenv("SPPLUS_OWN_PROFILE"), ...))
    if (any(file.exists(profiles))) source(profiles[file.exists(profiles)][1])
  }
  # A project's profile, such as renv's, may look for the user's profile by R_PROFILE_USER, and so
  # read this file a second time.
  if (isTRUE(getOption("spplus.recording"))) return(invisible(read_first("~/.Rprofile")))
  options(spplus.recording = TRUE)

  folder <- Sys.getenv("SPPLUS_RECORD_FOLDER")
  source(file.path(dirname(Sys.getenv("SPPLUS_RECORDER")), "needed.R"), local = TRUE)
  count <- 0
  depth <- 0
  options_with_values <- c("gamma", "select", "drop.unused.levels", "knots")

  # Write one fit's files: its table, the model, the parts that a script needs, and the call.
  record <- function(fit, call, caller, seen) {
    # A name can safely be looked up again. A call may have side effects, so its kept value is used.
    argument <- function(name) if (is.call(call[[name]])) seen[[name]] else value_of(call[[name]], caller)
    is_mixed <- !inherits(fit, "gam")
    model <- if (is_mixed) fit$gam else fit
    formula_scope <- environment(argument("formula"))
    scope <- if (is.environment(formula_scope)) formula_scope else caller
    options <- Filter(length, sapply(options_with_values, argument, simplify = FALSE))
    found <- variables_of(model, call, argument("data"), scope, caller)
    kept <- fitted_part(found$table, model, call, isFALSE(options$drop.unused.levels))
    row.names(model$model) <- kept$rows
    model$call <- without_cells(if (is_mixed) call else model$call)
    if (is_mixed) fit$gam <- model else fit <- model
    options$knots <- lapply(options$knots, function(own) if (is_short(own)) c(own))
    about <- list(
      call = deparse1(without_cells(call)), in_function = !identical(caller, globalenv()),
      env = c(Filter(length, options), found$constants)
    )
    count <<- count + 1
    # Files are named by time and process, since the workers of a parallel loop record fits too.
    stem <- file.path(folder, sprintf("%.0f-%d-%06d", 1e6 * as.numeric(Sys.time()), Sys.getpid(), count))
    saveRDS(kept$table, paste0(stem, ".rds"))
    saveRDS(fit, paste0(stem, ".model"), compress = FALSE)
    saveRDS(needed_of_model(model), paste0(stem, ".needed"))
    saveRDS(about, paste0(stem, ".about"))
  }

  # Return the call with each computed argument passed through a function that keeps its first
  # value in `seen`, so that nothing is evaluated more often than the fitter evaluates it.
  watched <- function(call, seen) {
    for (name in intersect(names(call), c("formula", "data", options_with_values))) {
      if (!is.call(call[[name]]) || identical(call[[name]][[1]], quote(`~`))) next
      keep <- local({
        own <- name
        function(value) {
          if (!own %in% names(seen)) seen[[own]] <- value
          value
        }
      })
      call[[name]] <- as.call(list(structure(keep, class = "spplus_watcher"), call[[name]]))
    }
    call
  }

  # Return the call as the script wrote it, without the functions that `watched` put in.
  as_written <- function(call, name) {
    if (!is.call(call)) return(call)
    if (is.function(call[[1]])) call[[1]] <- name
    for (j in seq_along(call)[-1]) {
      if (is.call(call[[j]]) && inherits(call[[j]][[1]], "spplus_watcher")) call[[j]] <- call[[j]][[2]]
    }
    call
  }

  # Return a wrapper of a fitting function, which records each fit that no other fitter asked for.
  recording <- function(original, name) {
    force(name)
    wrapper <- function() .run(sys.call(), parent.frame())
    formals(wrapper) <- formals(original)
    .run <- function(given, caller) {
      depth <<- depth + 1
      on.exit(depth <<- depth - 1)
      call <- match.call(original, given, envir = caller)
      seen <- new.env()
      made <- if (depth > 1 || identical(watched(call, seen), call)) given else watched(call, seen)
      made[[1]] <- original
      fit <- eval(made, caller)
      for (part in intersect(c("call", "cl"), names(fit))) fit[[part]] <- as_written(fit[[part]], given[[1]])
      if (depth > 1 || !(inherits(fit, "gam") || inherits(fit$gam, "gam"))) return(fit)
      call[[1]] <- as.name(name)
      seed <- globalenv()$.Random.seed # looking up a name may force a promise that draws numbers
      tryCatch(suppressWarnings(record(fit, call, caller, seen)), error = function(condition) {
        writeLines(c(deparse1(without_cells(call)), conditionMessage(condition)), tempfile("", folder, ".lost"))
      })
      if (!is.null(seed)) assign(".Random.seed", seed, globalenv())
      fit
    }
    wrapper
  }

  # Replace the named functions of a package by their recording wrappers when it is loaded.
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

  read_first(".Rprofile", "~/.Rprofile")
  writeLines("", file.path(folder, "started"))
  globalCallingHandlers(error = function(condition) {
    writeLines(conditionMessage(condition), file.path(folder, "error"))
  })
})
