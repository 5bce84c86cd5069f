# A model's formula on its way to the sites, and R's names for its terms on the way back.

as_model_formula <- function(formula, environment) {
  if (!missing(formula) && is_string(formula)) formula <- tryCatch(str2lang(formula), error = function(error) NULL)
  if (missing(formula) || function_name(formula) != "~" || length(formula) != 3) {
    abort("formula", "`formula` must have a response and terms, as y ~ x + z does.")
  }
  if (inherits(formula, "formula")) formula else stats::as.formula(formula, environment)
}

# Applies change() to each variable on the right of a formula: to `a` and `log(b)` in `a * log(b) + (1 | c)`.
map_variables <- function(expr, change) {
  if (is_sum(expr)) {
    parts <- sum_parts(expr)
    terms <- lapply(parts$terms, map_variables, change)
    expr <- terms[[1]]
    for (at in seq_along(parts$signs)) expr <- call(parts$signs[[at]], expr, terms[[at + 1]])
    return(expr)
  }
  name <- function_name(expr)
  if (name == "|" && identical(expr[[2]], 1)) return(expr)
  # With values on its right, %in% is a condition, and not nesting.
  if (name == "%in%" && function_name(expr[[3]]) == "c") return(change(expr))
  if (!name %in% c("+", "-", "*", "/", ":", "^", "(", "%in%")) return(if (is.language(expr)) change(expr) else expr)
  for (at in seq_along(expr)[-1]) expr[[at]] <- map_variables(expr[[at]], change)
  expr
}

# Returns the formula's `text`, and `renamed`: the text of each variable that was changed, named as R names it.
write_formula <- function(formula, scope) {
  renamed <- character()
  settle <- function(variable) {
    settled <- if (is.name(variable)) with_order(variable, scope) else with_values(variable, scope)
    if (!is.language(settled)) {
      abort("formula", "`", deparse1(variable), "` reads no column of the sites. Check its spelling.")
    }
    with_orthogonal_poly(settled)
  }
  settle_term <- function(variable) {
    settled <- if (is_date(variable, scope)) call("as.numeric", variable) else settle(variable)
    if (!identical(settled, variable) && !function_name(variable) %in% c("offset", "strata")) {
      renamed[[as_utf8(deparse1(variable, backtick = TRUE))]] <<- expression_text(settled)
    }
    settled
  }
  text <- expression_text(call("~", settle(formula[[2]]), map_variables(formula[[3]], settle_term)))
  list(text = text, renamed = renamed)
}

# To R a date is a number of days, and sites must be told so.
is_date <- function(variable, scope) is.name(variable) && as_utf8(as.character(variable)) %in% scope$federation$dates

# A site tells only the levels that it has. If none has them all, the job itself must give their order.
with_order <- function(variable, scope) {
  known <- scope$federation$factors[[as_utf8(as.character(variable))]]
  needs_order <- !is.null(known) && !known$settled && length(known$levels) <= 200
  if (needs_order) call("factor", variable, levels = known$levels) else variable
}

# smr-server's poly() is raw unless it is told otherwise.
with_orthogonal_poly <- function(variable) {
  if (function_name(variable) == "poly" && !"raw" %in% names(variable)) variable$raw <- FALSE
  variable
}

# Returns a function that gives terms such as `I(age > 65)TRUE:sexM` the names that R would, as `I(age > old)TRUE:sexM`.
term_namer <- function(session, renamed) {
  if (!length(renamed)) return(identity)
  spelt <- unlist(ask(session, "spell", expressions = I(unname(renamed))))
  patterns <- paste0("(^|:)", gsub("([[:punct:]])", "\\\\\\1", spelt, perl = TRUE))
  patterns <- paste0(patterns, ifelse(grepl("[0-9]$", spelt), "(?![0-9.])", ""))
  replacements <- paste0("\\1", gsub("\\", "\\\\", names(renamed), fixed = TRUE))
  function(terms) {
    for (at in order(-nchar(spelt))) terms <- gsub(patterns[[at]], replacements[[at]], terms, perl = TRUE)
    terms
  }
}

# Splits the terms that call `name`, as cluster(id) does, from the formula. Returns the `formula` and their `arguments`.
take_special <- function(formula, name) {
  parts <- sum_parts(formula[[3]])
  is_special <- vapply(parts$terms, function(term) function_name(term) == name && length(term) == 2, NA)
  is_special <- is_special & c("+", parts$signs) == "+"
  if (any(is_special)) {
    right <- 1
    for (at in which(!is_special)) right <- call(c("+", parts$signs)[[at]], right, parts$terms[[at]])
    formula[[3]] <- right
  }
  list(formula = formula, arguments = lapply(parts$terms[is_special], `[[`, 2))
}
