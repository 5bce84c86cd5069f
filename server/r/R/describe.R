# Table 1.

smr_describe <- function(columns = NULL, federation, by = NULL, subset = NULL, weights = NULL, ...) {
  if (inherits(columns, "smr_federation")) {
    others <- if (!missing(federation)) federation
    federation <- columns
    columns <- others
  }
  options <- read_options(...)
  scope <- new_scope(federation, options[["sites"]], environment(), columns)
  by <- read_argument("by", scope)
  if (is_string(by) && by %in% federation$columns) by <- as.name(by)
  if (is.name(by)) by <- with_order(by, scope)
  options <- add_options(
    options,
    by = if (is.language(by)) variable_text(by) else by,
    where = argument_text("subset", scope),
    weights = argument_text("weights", scope)
  )
  new_table(ask(scope$session, "describe", columns = column_texts(columns, scope), options = options))
}

# smr-server takes anything but a function's call for a header.
variable_text <- function(expr) {
  name <- function_name(expr)
  expression_text(if (is_operator(name) || name == "(") call("I", expr) else expr)
}

column_texts <- function(columns, scope) {
  if (is.character(columns) && length(columns) && !anyNA(columns) && all(nzchar(columns))) {
    columns <- as_utf8(columns)
    is_header <- columns %in% scope$federation$columns | !grepl("[(`]", columns)
    return(I(ifelse(is_header, quoted(columns, "`"), columns)))
  }
  if (is.null(columns)) return(NULL)
  parts <- if (inherits(columns, "formula") && length(columns) == 2) sum_parts(columns[[2]])
  if (is.null(parts) || any(parts$signs == "-")) {
    abort("options", "`columns` must be names, as c(\"age\", \"sex\"), or a sum, as ~ age + log(pay).")
  }
  if (identical(parts$terms, list(quote(.)))) return(NULL)
  I(vapply(parts$terms, function(term) variable_text(if (is.name(term)) term else with_values(term, scope)), ""))
}

new_table <- function(reply) {
  parts <- list(table = records_frame(lapply(reply[["records"]], dates_as_days)), job = reply[["result"]][["job"]])
  structure(c(parts, reply[c("text", "result")]), class = "smr_table")
}

# Dates as text would turn the means of all other columns into text too.
dates_as_days <- function(record) {
  if (!identical(record[["kind"]], "date")) return(record)
  is_day <- grepl("^(mean|q1|median|q3|quantile_[0-9].*)$", names(record)) & vapply(record, is.character, NA)
  record[is_day] <- lapply(record[is_day], function(text) as.numeric(as.Date(text)))
  record
}

print.smr_table <- function(x, ...) {
  writeLines(x$text)
  invisible(x)
}

as.data.frame.smr_table <- function(x, ...) x$table
