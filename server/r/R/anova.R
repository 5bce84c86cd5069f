# Tests of nested fits, in the tables of anova.glm() and anova.coxph(). smr-server checks that the fits compare.

anova.smr_fit <- function(object, ..., test = NULL) {
  fits <- list(object, ...)
  if (length(fits) < 2 || !all(vapply(fits, inherits, NA, "smr_fit"))) {
    abort("compare", "anova() compares fits from smr of the same rows. Give two or more, as in anova(smaller, larger).")
  }
  if (!is.null(test) && !isFALSE(test)) test <- check_choice(test, c("Chisq", "LRT", "F"), "test")
  steps <- with_any_session(function(session) ask(session, "compare", models = unname(lapply(fits, `[[`, "signed"))))
  is_tested <- !is.na(numbers_in(steps, "p_value"))
  for (at in which(!is_tested)) {
    warn("not-tested", "Models ", at, " and ", at + 1, " have no test, as neither is nested in the other. Use AIC().")
  }
  has_own_origin <- function(fit) {
    inherits(fit, "smr_coxph") || any(c("random_effects", "theta_std_error") %in% names(fit$result))
  }
  table <- if ("wald" %in% texts_in(steps, "test")) {
    wald_table(fits, steps, test)
  } else if (any(vapply(fits, has_own_origin, NA))) {
    likelihood_table(fits, steps, test)
  } else {
    deviance_table(fits, test)
  }
  title <- attr(table, "title")
  columns <- names(table) %in% c("F", "Pr(>F)", "Pr(>Chi)", "Pr(>|Chi|)")
  table[c(FALSE, !is_tested), columns] <- NA
  table <- table[!(columns & isFALSE(test))]
  formulas <- vapply(fits, function(fit) deparse1(formula(fit)), "")
  heading <- c(paste0(title, "\n"), paste0("Model ", format(seq_along(fits)), ": ", formulas, collapse = "\n"))
  structure(table, heading = heading, row.names = as.character(seq_along(fits)), class = c("anova", "data.frame"))
}

# As in R, every test uses the dispersion of the largest model.
deviance_table <- function(fits, test) {
  df <- numbers_in(fits, "df.residual")
  deviance <- numbers_in(fits, "deviance")
  table <- list2DF(list(
    "Resid. Df" = df, "Resid. Dev" = deviance, Df = c(NA, -diff(df)), Deviance = c(NA, -diff(deviance))
  ))
  largest <- fits[[which.min(df)]]
  is_estimated <- identical(largest$result[["distribution"]], "t")
  if (!is.character(test)) test <- if (is_estimated) "F" else "Chisq"
  if (test == "F" && !is_estimated) abort("options", "This family's dispersion is fixed. Use test = \"Chisq\".")
  table <- stats::stat.anova(table, test, largest$dispersion, min(df), largest$n)
  structure(table, title = "Analysis of Deviance Table")
}

likelihood_table <- function(fits, steps, test) {
  table <- c(list(loglik = vapply(unname(fits), function(fit) as.numeric(logLik(fit)), 0)), step_columns(steps, test))
  names(table)[[4]] <- "Pr(>|Chi|)"
  structure(list2DF(table), title = "Analysis of Deviance Table")
}

# With imputation the test is an F test.
wald_table <- function(fits, steps, test) {
  if (!all(texts_in(steps, "test") %in% c("wald", NA))) {
    abort("compare", "Only some of the fits are robust or imputed. Fit all in the same way, or compare two at a time.")
  }
  uses_f <- any(vapply(fits, is_imputed, NA))
  if (uses_f && is.character(test) && test != "F") {
    abort("options", "Imputed fits have only an F test. Leave out `test`.")
  }
  columns <- step_columns(steps, if (!uses_f) test)
  if (uses_f) columns <- list(F = columns$Chisq / columns$Df, Df = columns$Df, "Pr(>F)" = columns[["Pr(>Chi)"]])
  residual <- vapply(unname(fits), function(fit) number_in(fit$result, "df_residual"), 0)
  structure(list2DF(c(list("Resid. Df" = residual), columns)), title = "Wald tests, with the larger fit's covariance")
}

step_columns <- function(steps, test) {
  if (identical(test, "F") || "F" %in% texts_in(steps, "test")) {
    abort("options", "These fits have only a chi-squared test. Leave out `test`, and compare two at a time.")
  }
  lapply(c(Chisq = "statistic", Df = "df", "Pr(>Chi)" = "p_value"), function(name) c(NA, numbers_in(steps, name)))
}
