# Fit a model, and hold its result under the names that glm() and coxph() use.

smr_glm <- function(formula, family = stats::gaussian, federation, weights = NULL, subset = NULL, offset = NULL,
                    cluster = NULL, ...) {
  formula <- as_model_formula(formula, parent.frame())
  options <- read_options(...)
  family <- read_family(family, options[["link"]])
  options <- do.call(add_options, c(list(options), family$options))
  scope <- new_scope(federation, options[["sites"]], environment(), formula)
  fit <- fit_model(formula, scope, options, argument_text("cluster", scope), argument_text("offset", scope))
  fit$call <- match.call()
  fit$formula <- formula
  if (!is.null(family$object)) fit$family <- family$object
  if (identical(fit$family$family, "quasi")) fit$aic <- NA_real_
  fit
}

smr_coxph <- function(formula, federation, weights = NULL, subset = NULL, cluster = NULL, ties = "efron", ...) {
  formula <- as_model_formula(formula, parent.frame())
  if (!identical(ties, "efron")) abort("options", "Sites handle ties by Efron's method only. Leave out `ties`.")
  options <- add_options(read_options(...), family = "cox")
  special <- take_special(formula, "cluster")
  clusters <- c(special$arguments, substitute(cluster))
  if (length(clusters) > 1) abort("options", "There is more than one cluster. Give one, as cluster = id.")
  scope <- new_scope(federation, options[["sites"]], environment(), formula)
  cluster <- if (length(clusters)) argument_text("cluster", scope, clusters[[1]])
  fit <- fit_model(special$formula, scope, options, cluster)
  fit$call <- match.call()
  fit$formula <- formula
  fit
}

fit_model <- function(formula, scope, options, cluster, offset = NULL) {
  written <- write_formula(formula, scope)
  text <- paste0(written$text, if (!is.null(offset)) paste0(" + offset(", offset, ")"))
  options <- add_options(
    options,
    weights = argument_text("weights", scope), where = argument_text("subset", scope), cluster = cluster
  )
  reply <- ask(scope$session, "fit", formula = text, options = options)
  fit <- new_fit(reply, term_namer(scope$session, written$renamed))
  warn_of_coding(fit, scope$federation$factors)
  warn_of_constants(fit$result)
  fit
}

new_fit <- function(reply, name_terms = identity) {
  result <- reply[["result"]]
  table <- coefficient_table(result[["coefficients"]], result, name_terms)
  terms <- table$term
  cells <- unlist(lapply(result[["covariance"]], function(row) lapply(row, `%||%`, NA)))
  fit <- list(
    coefficients = stats::setNames(table$estimate, terms),
    var = matrix(as.numeric(cells %||% NA), length(terms), length(terms), byrow = TRUE, dimnames = list(terms, terms)),
    table = table,
    xlevels = stats::setNames(lapply(result[["levels"]], as.character), name_terms(names(result[["levels"]]))),
    n = result[["rows"]],
    rank = sum(!is.na(table$estimate)),
    aic = number_in(result, "aic"),
    converged = result[["converged"]],
    iter = result[["rounds"]],
    job = result[["job"]],
    result = result,
    parameters = reply[["parameters"]],
    signed = reply[["model"]]
  )
  if (result[["family"]] == "cox") {
    structure(c(fit, cox_parts(result)), class = c("smr_coxph", "smr_fit"))
  } else {
    structure(c(fit, glm_parts(result)), class = c("smr_glm", "smr_fit"))
  }
}

glm_parts <- function(result) {
  list(
    family = family_of(result),
    deviance = number_in(result, "deviance"),
    null.deviance = number_in(result, "null_deviance"),
    df.residual = result[["df_residual"]],
    df.null = result[["df_null"]],
    dispersion = number_in(result, "dispersion"),
    theta = result[["theta"]],
    thresholds = if (length(result[["thresholds"]])) coefficient_table(result[["thresholds"]], result)
  )
}

cox_parts <- function(result) {
  list(
    loglik = c(number_in(result, "null_log_likelihood"), number_in(result, "log_likelihood")),
    nevent = result[["events"]] %||% NA_integer_,
    baseline = if (length(result[["baseline"]])) records_frame(result[["baseline"]])
  )
}

# Under broom's names. `df` is that of the t distribution, and infinite for the normal.
coefficient_table <- function(rows, result, name_terms = identity) {
  fields <- c("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "df", "missing_information")
  table <- lapply(stats::setNames(fields, chartr("_", ".", fields)), numbers_in, records = rows)
  if (is.null(result[["imputation"]])) {
    table$missing.information <- NULL
    table$df[] <- if (identical(result[["distribution"]], "t")) result[["df_residual"]] else Inf
  }
  list2DF(c(list(term = name_terms(texts_in(rows, "term"))), table))
}

# Sites know only treatment contrasts, and order levels by what they have.
warn_of_coding <- function(fit, factors) {
  if (length(fit$xlevels) && !identical(unname(getOption("contrasts")[1]), "contr.treatment")) {
    warn("differs-from-r", "Sites use treatment contrasts, whatever options(\"contrasts\") says.")
  }
  for (name in intersect(gsub("^`|`$", "", names(fit$xlevels)), names(factors))) {
    found <- fit$xlevels[[name]] %||% fit$xlevels[[paste0("`", name, "`")]]
    if (!factors[[name]]$treatment) {
      warn(
        "differs-from-r", "`", name, "` is ordered or has its own contrasts, but sites use treatment contrasts. The ",
        "fitted values are R's, and the coefficients are not. Make it a plain factor to end this warning."
      )
    }
    if (is.unsorted(match(found, factors[[name]]$levels), na.rm = TRUE)) {
      warn(
        "level-order", "No site has all the levels of `", name, "` in these rows, so their order is ", toString(found),
        ". For another, write factor(x, levels = c(...)) in the formula."
      )
    }
  }
}

# R works out scale() and the like on all rows, and only then takes the subset.
warn_of_constants <- function(result) {
  calls <- Filter(function(call) grepl(call, result[["formula"]], fixed = TRUE), names(result[["constants"]]))
  if (length(calls) && !is.null(result[["where"]])) {
    warn(
      "differs-from-r", "`", calls[[1]], "` takes its constants from the rows of the subset, where R takes all rows. ",
      "The fit is R's on data that were subset beforehand."
    )
  }
}
