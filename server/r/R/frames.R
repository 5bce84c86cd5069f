# Data frames on their way to smr-server. Every column travels as doubles, so nothing is rounded or guessed.

# Returns the description of a new file in `folder`. `owner` names the frame in messages.
write_frame <- function(frame, folder, owner, quietly = FALSE) {
  headers <- as_utf8(names(frame))
  if (anyNA(headers) || !all(nzchar(headers)) || anyDuplicated(headers)) {
    abort("options", owner, " has a column without a name, or two with the same. Give each its own.")
  }
  columns <- lapply(frame, encode_column)
  usable <- !vapply(columns, is.null, NA)
  if (!all(usable) && !quietly) {
    left_out <- toString(paste0("`", headers[!usable], "`"))
    warn("unusable-column", owner, " loses ", left_out, ". A column must hold numbers, text, logicals or dates.")
  }
  path <- tempfile("frame-", folder)
  output <- file(path, "wb")
  on.exit(close(output))
  for (column in columns[usable]) writeBin(column$values, output)
  described <- Map(function(name, column) c(list(name = name), column[-1]), headers[usable], columns[usable])
  list(file = basename(path), rows = nrow(frame), columns = unname(described))
}

# NULL for a column that a site cannot hold, such as a list or a matrix.
encode_column <- function(column) {
  encoded <- function(values, kind, ...) list(values = as.double(values), kind = kind, ...)
  if (inherits(column, "POSIXt")) {
    column <- as.POSIXct(column)
    return(encoded(finite(round(as.double(column) * 1000)), "time", zone = time_zone(column)))
  }
  if (!is.atomic(column) || NCOL(column) != 1) return(NULL)
  if (is_text(column)) {
    text <- text_of(column)
    labels <- unique(text[!is.na(text)])
    return(encoded(match(text, labels) - 1, "text", labels = I(labels)))
  }
  if (inherits(column, "Date")) return(encoded(finite(floor(as.double(column))), "date"))
  if (is.logical(column)) return(encoded(column, "boolean"))
  # Without its package, the bits of an integer64 would pass for a double.
  if (inherits(column, "integer64") && !isNamespaceLoaded("bit64")) return(NULL)
  if (typeof(column) %in% c("integer", "double")) encoded(column, "number")
}

finite <- function(values) replace(values, !is.finite(values), NA)

time_zone <- function(times) {
  zones <- c(attr(times, "tzone")[1], Sys.getenv("TZ"))
  zone <- Find(nzchar, zones) %||% suppressWarnings(Sys.timezone())
  if (is.na(zone)) "UTC" else zone
}

is_text <- function(column) is.factor(column) || is.character(column)

# The level that addNA() makes is named as in R's coefficients.
level_labels <- function(column) as_utf8(replace(levels(column), is.na(levels(column)), "NA"))

text_of <- function(column) {
  if (is.factor(column)) level_labels(column)[as.integer(column)] else as_utf8(as.character(column))
}

# For each column of text, what a model of the pooled rows would make of it:
#   levels     those in use, in the order of rbind() or else factor(); none if they are too many for any model
#   settled    whether some site has them all, and so can tell their order
#   treatment  whether R would give it treatment contrasts
pooled_factors <- function(frames) {
  columns <- do.call(c, unname(lapply(frames, function(frame) Filter(is_text, as.list(frame)))))
  headers <- as_utf8(as.character(names(columns)))
  lapply(split(as.list(columns), factor(headers, unique(headers))), function(parts) {
    used <- lapply(parts, function(part) setdiff(text_of(part), NA))
    pooled <- unique(unlist(used, use.names = FALSE))
    if (length(pooled) > 1000) return(list(levels = character(), settled = TRUE, treatment = TRUE))
    declared <- unlist(lapply(Filter(is.factor, parts), level_labels), use.names = FALSE)
    list(
      levels = intersect(c(declared, sort(pooled)), pooled),
      settled = any(lengths(used) == length(pooled)),
      treatment = !any(vapply(parts, function(part) is.ordered(part) || !is.null(attr(part, "contrasts")), NA))
    )
  })
}
