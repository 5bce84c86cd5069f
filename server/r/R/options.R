# The arguments in `...`, as options of smr-server. It knows which there are, and checks their values.

file_options <- c("report", "representatives", "csv")

read_options <- function(...) {
  given <- names(substitute(list(...)))[-1] %||% character(...length())
  if (!all(nzchar(given))) abort("options", "Name each further option, as in robust = TRUE.")
  if ("data" %in% given) abort("options", "The rows stay at the sites. Give `federation` in place of `data`.")
  given <- chartr(".-", "__", given)
  if (anyDuplicated(given)) abort("options", "`", given[duplicated(given)][[1]], "` is given twice. Give it once.")
  options <- stats::setNames(list(), character())
  for (at in seq_along(given)) {
    name <- given[[at]]
    value <- tryCatch(...elt(at), error = function(error) {
      abort("options", "`", name, "`: ", conditionMessage(error), ". Put a column's name in quotes here.")
    })
    if (name == "na_action") {
      if (identical(value, "na.omit") || identical(value, stats::na.omit)) next
      abort("options", "Sites always leave incomplete rows out, unless you `impute`. Leave out `na.action`.")
    }
    options[[name]] <- if (name %in% file_options) whole_path(value, name) else option_value(value, name)
  }
  options
}

option_value <- function(value, name) {
  if (is.null(value)) return(NULL)
  if (is.list(value) && !is.null(names(value))) return(lapply(value, option_value, name))
  if (is.factor(value)) value <- as.character(value)
  is_usable <- is.character(value) || is.logical(value) || (is.numeric(value) && all(is.finite(value)))
  if (!is_usable || !length(value) || anyNA(value)) {
    abort("options", "`", name, "` must be finite numbers, text, TRUE or FALSE, and not empty or NA.")
  }
  if (is.character(value)) as_utf8(as.vector(value)) else as.vector(value)
}

# Adds the options that R has under its own arguments. NULL stands for one that was not given.
add_options <- function(options, ...) {
  added <- Filter(Negate(is.null), list(...))
  twice <- intersect(names(added), names(options))
  if (length(twice)) abort("options", "`", twice[[1]], "` is set by another argument already. Leave one of them out.")
  options[names(added)] <- added
  options
}
