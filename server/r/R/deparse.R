# R's expressions as text in smr's formula language.
#
# deparse() will not do: it rounds numbers to 15 digits, breaks long lines, and writes escapes such as \t and \u00e9,
# which that language reads as plain letters.

precedence <- c(
  "~" = 1, "|" = 2, "||" = 2, "&" = 3, "&&" = 3, "!" = 4,
  "<" = 5, "<=" = 5, ">" = 5, ">=" = 5, "==" = 5, "!=" = 5,
  "+" = 6, "-" = 6, "*" = 7, "/" = 7, "%%" = 8, "%/%" = 8, "%in%" = 8, ":" = 9, sign = 10, "^" = 11
)

# The function that `expr` calls, without any package, or "".
function_name <- function(expr) {
  if (!is.call(expr)) return("")
  head <- expr[[1]]
  if (is.call(head) && identical(head[[1]], as.name("::"))) head <- head[[3]]
  if (is.name(head)) as.character(head) else ""
}

is_operator <- function(name) name %in% names(precedence) && name != "sign"

is_sum <- function(expr) function_name(expr) %in% c("+", "-") && length(expr) == 3

# A sum of n terms is nested n deep, which is too deep to recurse through.
sum_parts <- function(expr) {
  terms <- list()
  signs <- character()
  while (is_sum(expr)) {
    terms <- c(list(expr[[3]]), terms)
    signs <- c(function_name(expr), signs)
    expr <- expr[[2]]
  }
  list(terms = c(list(expr), terms), signs = signs)
}

binding <- function(expr) {
  if (is.numeric(expr) && length(expr) == 1 && isTRUE(expr < 0)) return(precedence[["sign"]])
  name <- function_name(expr)
  if (!is_operator(name)) return(Inf)
  precedence[[if (length(expr) == 2 && name %in% c("+", "-")) "sign" else name]]
}

expression_text <- function(expr) {
  if (is.name(expr)) return(name_text(as.character(expr)))
  if (!is.call(expr)) return(constant_text(expr))
  name <- function_name(expr)
  if (is_operator(name)) return(operation_text(expr, name))
  if (name %in% c("$", "@", "[", "[[", "")) {
    abort("formula", "Sites cannot work out `", deparse1(expr), "`. Name a column alone, as `age` for `d$age`.")
  }
  arguments <- vapply(as.list(expr)[-1], expression_text, "")
  labels <- names(arguments) %||% character(length(arguments))
  arguments <- paste0(labels, ifelse(nzchar(labels), " = ", ""), arguments, collapse = ", ")
  paste0(if (name != "(") deparse1(expr[[1]], backtick = TRUE), "(", arguments, ")")
}

# A call that a program has built may lack the parentheses that its text needs.
operand_text <- function(expr, least) {
  text <- expression_text(expr)
  if (binding(expr) < least) paste0("(", text, ")") else text
}

operation_text <- function(expr, name) {
  own <- binding(expr)
  if (length(expr) == 2) return(paste0(name, operand_text(expr[[2]], own)))
  if (is_sum(expr)) {
    parts <- sum_parts(expr)
    others <- vapply(parts$terms[-1], operand_text, "", own + 1)
    return(paste(operand_text(parts$terms[[1]], own), paste(parts$signs, others, collapse = " ")))
  }
  least <- if (name == "^") c(own + 1, precedence[["sign"]]) else c(own, own + 1)
  paste(operand_text(expr[[2]], least[[1]]), name, operand_text(expr[[3]], least[[2]]))
}

quoted <- function(text, mark) {
  paste0(mark, gsub(paste0("([\\\\", mark, "])"), "\\\\\\1", as_utf8(text), perl = TRUE), mark)
}

name_text <- function(name) {
  is_plain <- grepl("^[A-Za-z0-9._]*$", name, perl = TRUE, useBytes = TRUE) && (name == "" || make.names(name) == name)
  if (is_plain) name else quoted(name, "`")
}

# As few digits as give the same double back.
number_text <- function(values) {
  short <- sprintf("%.15g", values)
  ifelse(is.na(values) | suppressWarnings(as.numeric(short)) == values, short, sprintf("%.17g", values))
}

constant_text <- function(value) {
  if (is.null(value)) return("NULL")
  if (!is_constant(value)) {
    abort("formula", "A ", class(value)[[1]], " cannot be sent to the sites. Name one of their columns, or a constant.")
  }
  if (inherits(value, "POSIXct")) value <- format(value + 5e-4, "%Y-%m-%d %H:%M:%OS3")
  texts <- if (is.numeric(value)) {
    number_text(as.double(value))
  } else if (is.logical(value)) {
    as.character(value)
  } else {
    quoted(as.character(value), "\"")
  }
  texts[is.na(value)] <- "NA"
  if (length(value) != 1) return(paste0("c(", paste(texts[seq_along(value)], collapse = ", "), ")"))
  if (inherits(value, "Date")) paste0("as.Date(", texts, ")") else texts
}

is_constant <- function(value) {
  is.numeric(value) || is.logical(value) || is_text(value) || inherits(value, c("Date", "POSIXct"))
}
