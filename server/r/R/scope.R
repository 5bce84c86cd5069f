# What a name in a formula or a condition means. As in R, it is a column if there is one, and otherwise a variable of
# the caller's. Sites see only text, so the values of such variables are written in.

# `frame` is that of the function which the user called. A formula's own environment is searched first for its terms,
# and last for other arguments.
new_scope <- function(federation, sites, frame, formula = NULL) {
  environments <- c(if (inherits(formula, "formula")) environment(formula), caller_of(frame))
  list(
    session = session_of(federation), federation = federation, sites = sites,
    frame = frame, environments = environments, is_column = new.env()
  )
}

caller_of <- function(frame) do.call(parent.frame, list(), envir = frame)

# Where an argument was written. If it came through `...`, as from lapply(), that is further up than the caller.
written_in <- function(expr, frame) {
  repeat {
    caller <- caller_of(frame)
    number <- Position(function(each) identical(each, frame), sys.frames())
    arguments <- if (!is.na(number)) as.list(sys.call(number))[-1]
    has <- function(wanted) any(vapply(arguments, identical, NA, wanted))
    if (has(expr) || !has(quote(...)) || !exists("...", caller)) return(caller)
    frame <- caller
    while (!exists("...", frame, inherits = FALSE)) frame <- parent.env(frame)
  }
}

# A list of the variable's value, or NULL if there is no such variable.
find_variable <- function(name, scope) {
  for (environment in scope$environments) {
    found <- tryCatch(list(get(name, environment)), error = function(error) NULL)
    if (!is.null(found) && !is.function(found[[1]])) return(found)
  }
  NULL
}

# site() and fitted() differ from row to row, as a column does. They count as the name "".
names_in <- function(expr) {
  if (is.name(expr)) return(setdiff(as.character(expr), ""))
  if (!is.call(expr)) return(character())
  name <- function_name(expr)
  if (name %in% c("site", "fitted")) return("")
  if (name == "::") return(character())
  if (name %in% c("$", "@")) return(names_in(expr[[2]]))
  parts <- if (is_sum(expr)) sum_parts(expr)$terms else as.list(expr)[-1]
  unique(as.character(unlist(lapply(parts, names_in))))
}

# The values of those names in `expr` that are variables, and not columns.
variables_in <- function(expr, scope) {
  candidates <- setdiff(names_in(expr), c("", "."))
  found <- Filter(Negate(is.null), lapply(stats::setNames(nm = candidates), find_variable, scope))
  # smr-server knows these three itself.
  is_builtin <- function(name) name %in% c("T", "F", "pi") && identical(found[[name]][[1]], baseenv()[[name]])
  if (all(vapply(names(found), is_builtin, NA))) return(list())
  lapply(found[!are_columns(names(found), scope)], `[[`, 1)
}

are_columns <- function(names, scope) {
  if (!is.null(scope$federation$columns)) return(as_utf8(names) %in% scope$federation$columns)
  unknown <- setdiff(names, names(scope$is_column))
  found <- if (length(unknown)) ask_for_columns(as_utf8(unknown), scope)
  for (at in seq_along(unknown)) assign(unknown[[at]], found[[at]], scope$is_column)
  unlist(mget(names, scope$is_column))
}

ask_for_columns <- function(names, scope) {
  matches <- tryCatch(
    ask(scope$session, "columns", names = I(names), sites = scope$sites),
    smr_error = function(error) {
      abort(
        error$code, conditionMessage(error), "\nThe sites' columns were asked for because you have a variable `",
        names[[1]], "`. Write its value out, or remove it if the column is meant."
      )
    }
  )
  for (at in which(lengths(matches) > 0)) {
    if (!names[[at]] %in% matches[[at]]) {
      abort(
        "formula", "`", names[[at]], "` may be your variable or the column `", matches[[at]][[1]],
        "`, since sites ignore case. Rename the variable, or spell the column as they do."
      )
    }
  }
  lengths(matches) > 0
}

# A call without any name, such as Sys.Date() - 30, is worked out only where it cannot be part of a term's name.
is_local <- function(expr, variables, scope) {
  used <- names_in(expr)
  if (length(used)) all(used %in% names(variables)) else is.call(expr) && isTRUE(scope$is_condition)
}

evaluate_locally <- function(expr, variables, scope) {
  tryCatch(eval(expr, variables, scope$environments[[1]]), error = function(error) {
    abort("formula", "`", deparse1(expr), "` cannot be worked out: ", conditionMessage(error))
  })
}

# Replaces each part of `expr` that reads no column by its value. Only a list of options may have several values.
with_values <- function(expr, scope, variables = variables_in(expr, scope), is_list = FALSE) {
  if (is_local(expr, variables, scope)) {
    return(checked_constant(evaluate_locally(expr, variables, scope), expr, is_list))
  }
  if (!is.call(expr)) return(expr)
  name <- function_name(expr)
  if (name == "fitted" && length(expr) == 2) return(call("fitted", job_of(expr[[2]], scope)))
  if (!length(variables) && !isTRUE(scope$is_condition) && !"" %in% names_in(expr)) return(expr)
  takes_lists <- name %in% c("%in%", "cut", "factor", "ordered", "ns", "bs")
  for (at in seq_along(expr)[-1]) {
    is_option <- takes_lists && (at > 2 || !c(names(expr)[at], "")[[1]] %in% c("", "x"))
    expr[at] <- list(with_values(expr[[at]], scope, variables, is_option))
  }
  expr
}

checked_constant <- function(value, expr, is_list) {
  if (inherits(value, "POSIXt")) {
    warn("differs-from-r", "Sites compare `", deparse1(expr), "` by its clock time. Give it in the column's time zone.")
  }
  if (is_constant(value) && (is_list || length(value) == 1)) return(value)
  what <- if (is_constant(value)) paste(length(value), "values") else paste("a", class(value)[[1]])
  abort(
    "formula", "`", deparse1(expr), "` is no column of the sites, and in R it is ", what, ". ",
    "The rows stay at the sites, so name one of their columns, or a single number, text or date."
  )
}

job_of <- function(expr, scope) {
  variables <- lapply(stats::setNames(nm = names_in(expr)), function(name) find_variable(name, scope)[[1]])
  fit <- evaluate_locally(expr, variables, scope)
  if (inherits(fit, "smr_fit")) return(fit$job)
  if (!is_string(fit)) abort("formula", "fitted() takes a fit from smr_glm() or its job, not `", deparse1(expr), "`.")
  fit
}

# Reads an argument such as `subset` without evaluating it. Returns an expression, text for smr-server, or NULL.
read_argument <- function(name, scope, expr = do.call(substitute, list(as.name(name), scope$frame))) {
  scope$environments <- c(written_in(expr, scope$frame), scope$environments)
  scope$is_condition <- name == "subset"
  resolve_argument(expr, scope, name)
}

# It may also be, or name, a quoted expression, a one-sided formula or text.
resolve_argument <- function(expr, scope, name) {
  if (function_name(expr) %in% c("~", "quote") && length(expr) == 2) {
    if (inherits(expr, "formula")) scope$environments <- c(environment(expr), scope$environments)
    return(resolve_argument(expr[[2]], scope, name))
  }
  if (is_string(expr)) return(as_utf8(expr))
  if (is.null(expr) || (name == "subset" && isTRUE(expr))) return(NULL)
  variables <- variables_in(expr, scope)
  if (is_local(expr, variables, scope)) {
    value <- evaluate_locally(expr, variables, scope)
    if (is.expression(value) && length(value) == 1) value <- value[[1]]
    is_whole <- is.null(value) || is.language(value) || is_string(value) || isTRUE(value)
    if (is_whole && !identical(value, expr)) return(resolve_argument(value, scope, name))
  } else if (length(names_in(expr))) {
    return(with_values(expr, scope, variables))
  }
  abort(
    "options", "`", name, "` reads no column of the sites. The rows stay there, so give it in terms of their ",
    "columns, as in subset = age >= 18 or weights = w."
  )
}

argument_text <- function(name, scope, ...) {
  resolved <- read_argument(name, scope, ...)
  if (is.language(resolved)) expression_text(resolved) else resolved
}
