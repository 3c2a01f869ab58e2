# What the printed script needs of a model and of its table, and no more: its owner may pass it on.

value_of <- function(expression, ...) tryCatch(eval(expression, ...), error = function(e) NULL)

is_column <- function(value) is.atomic(value) && length(dim(value)) < 2

is_short <- function(value) is.numeric(value) && length(value) <= 20

# The outermost calls of these functions in an expression.
calls_of <- function(expression, functions) {
  if (!is.call(expression)) return(list())
  if (sub(".*::", "", deparse1(expression[[1]])) %in% functions) return(list(expression))
  do.call(c, c(list(list()), lapply(as.list(expression)[-1], calls_of, functions)))
}

# Such as d$x and xy[, 1], which become columns under that text. One that calls anything else could
# have an effect, so it is left to the model frame.
indexed_parts <- function(variables) {
  harmless <- c("$", "[", "[[", "(", ":", "c", "+", "-", "*", "/", "!", "&", "|", "==", "!=", "<", ">", "<=", ">=", "%in%", "is.na", "which")
  is_harmless <- function(part) all(setdiff(all.names(part), all.vars(part)) %in% harmless)
  parts <- Filter(is_harmless, calls_of(variables, c("$", "[", "[[")))
  setNames(parts, vapply(parts, deparse1, ""))
}

# The model's variables as a table, wherever they came from, and the other values that it names.
variables_of <- function(model, call, data, scope, caller) {
  has_data <- is.list(data) || is.environment(data)
  look_up <- function(expression) {
    found <- value_of(expression, if (has_data) data, scope)
    if (is.null(found)) value_of(expression, caller) else found
  }
  named <- Filter(is.name, as.list(call)[intersect(names(call), c("weights", "offset"))])
  used <- unique(c(all.vars(model$pred.formula), all.vars(model$terms), as.character(named)))
  # A gamm's frame has the variables of its random effects and of its weights too.
  used <- union(used, intersect(names(model$model), all.vars(call$random)))
  used <- union(used, intersect(names(model$model), all.vars(call$weights)))
  parts <- indexed_parts(attr(model$terms, "variables"))
  names <- unique(c(used, all.vars(model$formula)))
  values <- lapply(c(sapply(names, as.name, simplify = FALSE), parts), look_up)
  values <- Filter(function(own) !is.null(own) && is_column(own), values)
  columns <- values[intersect(c(used, names(parts)), names(values))]
  rows <- if (is.data.frame(data)) nrow(data) else max(lengths(columns), nrow(model$model))
  columns <- columns[lengths(columns) == rows]
  table <- list2DF(lapply(columns, function(own) unname(if (is.null(dim(own))) own else c(own))), rows)
  if (is.data.frame(data)) attr(table, "row.names") <- attr(data, "row.names")
  list(table = table, constants = Filter(function(own) length(own) != rows && !is.object(own), values))
}

# The table less its labels, and less the rows and the levels that the model did not see. `rows` are
# the fitted ones among what is left.
fitted_part <- function(table, model, call, keeps_levels) {
  n <- nrow(model$model)
  rows <- match(row.names(model$model), row.names(table))
  if (anyNA(rows) && n == nrow(table) && is.null(call$subset)) rows <- seq_len(n)
  read_by <- function(...) {
    calls <- calls_of(attr(model$terms, "variables"), c(...))
    intersect(names(table), unlist(lapply(calls, all.vars)))
  }
  # These learn from all rows, and only then does R drop some.
  learning <- read_by("scale", "poly", "ns", "bs")
  counted <- read_by("as.numeric", "as.integer", "relevel", "<", ">", "<=", ">=")
  coded <- calls_of(attr(model$terms, "variables"), c("as.numeric", "as.integer"))
  coded <- unlist(lapply(coded, calls_of, c("factor", "as.factor", "ordered")))
  learning <- union(learning, intersect(names(table), unlist(lapply(coded, all.vars))))
  if (anyNA(rows) || (length(learning) > 0 && !is.null(call$subset))) {
    return(list(table = data.frame(), rows = seq_len(n))) # so the script reads the model's frame
  }
  if (length(learning) > 0) {
    table[-rows, setdiff(names(table), learning)] <- NA
  } else {
    table <- table[rows, , drop = FALSE]
    rows <- seq_len(n)
  }
  row.names(table) <- NULL
  for (name in setdiff(names(Filter(is.factor, table)), counted)) {
    has_unused <- !all(levels(table[[name]]) %in% table[[name]])
    if (has_unused && !keeps_levels) table[[name]] <- droplevels(table[[name]])
  }
  list(table = table, rows = rows)
}

# do.call() puts the values themselves into a call, and they may be the data.
without_cells <- function(call) {
  for (j in seq_along(call)[-1]) {
    if (is.name(call[[j]]) || is.null(call[[j]])) next
    own <- call[[j]]
    is_by_row <- isTRUE(names(call)[j] %in% c("data", "weights", "offset", "subset"))
    if (is.call(own)) {
      if (!identical(own[[1]], quote(`function`))) call[[j]] <- without_cells(own)
    } else if (!is.atomic(own) || length(own) > 20 || (is_by_row && length(own) > 1)) {
      call[[j]] <- as.name(sprintf("<%s>", class(own)[1]))
    }
  }
  call
}

# What `read_gam` gives a script. A formula's environment could hold a whole workspace.
needed_of_model <- function(model) {
  plain <- function(value) {
    if (is.environment(value) || is.function(value)) return(NULL)
    if (is.null(value) || is.name(value)) return(value)
    about <- lapply(attributes(value), plain)
    if (is.list(value)) value <- lapply(unclass(value), plain)
    attributes(value) <- Filter(Negate(is.null), about)
    value
  }
  frame <- model$model
  frame[] <- lapply(frame, function(own) if (is.matrix(own)) `rownames<-`(own, NULL) else unname(own))
  attr(frame, "na.action") <- NULL
  fields <- c("coefficients", "formula", "Vp", "edf", "call", "contrasts", "smooth")
  needed <- c(unclass(model)[intersect(fields, names(model))], list(model = frame, family = model$family[c("family", "link")], method = "frame"))
  structure(plain(needed), class = "gam")
}
