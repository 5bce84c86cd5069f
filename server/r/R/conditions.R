# Errors and warnings with a stable code, and the checks of arguments that raise them.

abort <- function(code, ...) {
  stop(errorCondition(paste0(...), code = code, class = "smr_error"))
}

warn <- function(code, ...) {
  warning(warningCondition(paste0(...), code = code, class = "smr_warning"))
}

`%||%` <- function(value, otherwise) if (is.null(value)) otherwise else value

is_string <- function(value) is.character(value) && length(value) == 1 && !is.na(value)

check_flag <- function(value, name) {
  if (!isTRUE(value) && !isFALSE(value)) abort("options", "`", name, "` must be TRUE or FALSE.")
  value
}

check_level <- function(value, name) {
  if (!is.numeric(value) || length(value) != 1 || !isTRUE(value > 0 && value < 1)) {
    abort("options", "`", name, "` must be a number between 0 and 1, such as 0.95.")
  }
  value
}

# As match.arg(), with an smr_error.
check_choice <- function(value, choices, name) {
  if (identical(value, choices)) return(choices[[1]])
  place <- if (is_string(value)) pmatch(value, choices) else NA
  if (is.na(place)) abort("options", "`", name, "` must be one of: ", toString(dQuote(choices, FALSE)), ".")
  choices[[place]]
}

# An argument that R's own method honours, such as se.fit, must not be passed over in silence.
check_no_dots <- function(method, ...) {
  if (...length() == 0) return(invisible())
  name <- c(names(substitute(list(...)))[-1], "")[[1]]
  what <- if (nzchar(name)) paste0("`", name, "`") else "further argument"
  abort("options", method, "() takes no ", what, " here. Leave it out.")
}

# smr-server does not follow setwd(), so it gets whole paths.
whole_path <- function(path, name) {
  if (is.null(path)) return(NULL)
  if (!is_string(path) || !nzchar(path)) abort("options", "`", name, "` must be one path, as text.")
  path <- path.expand(path)
  as_utf8(if (startsWith(path, "/")) as.character(path) else file.path(getwd(), path))
}
