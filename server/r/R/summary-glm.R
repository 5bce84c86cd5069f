# A fit as print.glm() and summary.glm() lay it out, less the residuals.

print.smr_glm <- function(x, digits = max(3L, getOption("digits") - 3L), ...) {
  cat("\nCall:  ", call_text(x), "\n\nCoefficients:\n", sep = "")
  print.default(format(x$coefficients, digits = digits), print.gap = 2, quote = FALSE)
  if (!is.null(x$thresholds)) {
    cat("\nIntercepts:\n")
    print(stats::setNames(x$thresholds$estimate, x$thresholds$term), digits = digits)
  }
  print_random_effects(x, digits)
  shown <- function(value) format(signif(value, digits))
  cat("\nDegrees of Freedom:", x$df.null, "Total (i.e. Null); ", x$df.residual, "Residual\n")
  writeLines(dropped_line(x, "  "))
  cat("Null Deviance:\t   ", shown(x$null.deviance), "\nResidual Deviance:", shown(x$deviance), "\tAIC:", shown(x$aic))
  writeLines(c("", closing_lines(x)))
  invisible(x)
}

summary.smr_glm <- function(object, ...) {
  check_no_dots("summary", ...)
  aliased <- is.na(object$coefficients)
  covariance <- vcov(object, complete = FALSE)
  parts <- list(
    coefficients = estimates_matrix(object$table[!aliased, ], object$result),
    aliased = aliased,
    df = c(object$rank, object$df.residual, length(aliased)),
    cov.unscaled = if (!is_robust(object) && !is_imputed(object)) covariance / object$dispersion,
    cov.scaled = covariance,
    fit = object
  )
  kept <- c("call", "family", "deviance", "aic", "df.residual", "null.deviance", "df.null", "iter", "dispersion")
  structure(c(object[intersect(kept, names(object))], parts), class = "summary.smr_glm")
}

estimates_matrix <- function(table, result) {
  letter <- result[["distribution"]] %||% "z"
  columns <- c("Estimate", "Std. Error", paste(letter, "value"), sprintf("Pr(>|%s|)", letter))
  cells <- unlist(table[c("estimate", "std.error", "statistic", "p.value")], use.names = FALSE)
  matrix(cells, ncol = 4, dimnames = list(table$term, columns))
}

print.summary.smr_glm <- function(x, digits = max(3L, getOption("digits") - 3L),
                                  signif.stars = getOption("show.signif.stars"), ...) {
  fit <- x$fit
  singular <- if (any(x$aliased)) paste0(" (", sum(x$aliased), " not defined because of singularities)")
  cat("\nCall:\n", call_text(fit), "\n\nCoefficients:", singular, "\n", sep = "")
  print_estimates(estimates_matrix(fit$table, fit$result), digits = digits, signif.stars = signif.stars, ...)
  if (!is.null(fit$thresholds)) {
    cat("\nIntercepts:\n")
    print(estimates_matrix(fit$thresholds, fit$result)[, 1:3, drop = FALSE], digits = digits)
  }
  print_random_effects(fit, digits)
  cat("\n(Dispersion parameter for ", x$family$family, " family taken to be ", format(x$dispersion), ")\n\n", sep = "")
  deviances <- format(c(x$null.deviance, x$deviance), digits = max(5L, digits + 1L))
  df <- format(c(x$df.null, x$df.residual))
  writeLines(c(
    paste(c("    Null", "Residual"), "deviance:", deviances, " on", df, " degrees of freedom"),
    dropped_line(fit, "  "),
    paste("AIC:", format(x$aic, digits = max(4L, digits + 1L))),
    "",
    closing_lines(fit),
    ""
  ))
  invisible(x)
}

print_random_effects <- function(fit, digits) {
  for (effect in fit$result[["random_effects"]]) {
    sd <- format(number_in(effect, "sd"), digits = digits)
    cat(sprintf("\nRandom intercept of %s: Std.Dev. %s, in %d groups\n", effect[["group"]], sd, effect[["groups"]]))
  }
}
