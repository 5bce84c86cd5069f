# JSON to and from smr-server. Whatever is null or absent there is NA here.

# In the C locale R does not know that its text is UTF-8, and enc2utf8() would write the bytes as <c3><a9>.
as_utf8 <- function(text) {
  if (!length(text)) return(character())
  if (!l10n_info()[["UTF-8"]] && !l10n_info()[["Latin-1"]]) {
    Encoding(text)[Encoding(text) == "unknown" & validUTF8(text)] <- "UTF-8"
  }
  faulty <- !validUTF8(text) & Encoding(text) != "latin1" & !l10n_info()[["Latin-1"]]
  if (any(faulty)) {
    shown <- iconv(text[faulty][[1]], "UTF-8", "ASCII", sub = "byte")
    abort("options", "The text \"", shown, "\" is not valid UTF-8. Convert it with iconv().")
  }
  enc2utf8(text)
}

# A vector of length 1 becomes a scalar, unless it is in I().
write_json <- function(content, path) {
  text <- jsonlite::toJSON(content, auto_unbox = TRUE, null = "null", digits = I(17))
  writeBin(charToRaw(enc2utf8(text)), path)
}

read_json <- function(path) jsonlite::parse_json(rawToChar(readBin(path, "raw", file.size(path))))

number_in <- function(record, name) as.numeric(record[[name]] %||% NA)

numbers_in <- function(records, name) vapply(records, number_in, numeric(1), name)

texts_in <- function(records, name) vapply(records, function(record) record[[name]] %||% NA_character_, "")

# One row for each record, and one column for each of their fields that holds single values.
records_frame <- function(records) {
  fields <- unique(unlist(lapply(records, names)))
  columns <- lapply(fields, function(name) lapply(records, function(record) record[[name]] %||% NA))
  names(columns) <- fields
  flat <- vapply(columns, function(cells) !any(vapply(cells, is.list, NA)), NA)
  list2DF(lapply(columns[flat], unlist, use.names = FALSE), length(records))
}
