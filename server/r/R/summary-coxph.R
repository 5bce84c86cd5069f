# A Cox model as the survival package lays it out, less the concordance.

print.smr_coxph <- function(x, digits = max(1L, getOption("digits") - 3L), signif.stars = FALSE, ...) {
  cat("Call:\n", call_text(x), "\n\n", sep = "")
  estimates <- hazards_matrix(x)
  colnames(estimates)[[5]] <- "p"
  print_estimates(estimates, digits = digits, signif.stars = signif.stars, ...)
  test <- test_vector(x$result[["likelihood_ratio_test"]])
  writeLines(c(
    "",
    test_line("Likelihood ratio test=", test, "  on ", ", p=", digits),
    paste0("n= ", x$n, ", number of events= ", x$nevent, " "),
    dropped_line(x, "   "),
    closing_lines(x)
  ))
  invisible(x)
}

# A robust fit has only its robust errors, where coxph() has both kinds.
hazards_matrix <- function(fit) {
  table <- fit$table
  letter <- fit$result[["distribution"]] %||% "z"
  error <- if (is_robust(fit)) "robust se" else "se(coef)"
  cells <- c(table$estimate, exp(table$estimate), table$std.error, table$statistic, table$p.value)
  columns <- c("coef", "exp(coef)", error, letter, sprintf("Pr(>|%s|)", letter))
  matrix(cells, ncol = 5, dimnames = list(table$term, columns))
}

test_vector <- function(test) {
  c(test = number_in(test, "statistic"), df = number_in(test, "df"), pvalue = number_in(test, "p_value"))
}

# The test that all coefficients are 0, which follows from the estimates and their covariance.
overall_wald_test <- function(fit) {
  estimates <- coef(fit, complete = FALSE)
  if (is_imputed(fit)) return(test_vector(NULL))
  scores <- estimates / sqrt(diag(vcov(fit, complete = FALSE)))
  statistic <- tryCatch(
    sum(scores * solve(stats::cov2cor(vcov(fit, complete = FALSE)), scores)),
    condition = function(singular) NA_real_
  )
  c(test = statistic, df = length(estimates), pvalue = stats::pchisq(statistic, length(estimates), lower.tail = FALSE))
}

test_line <- function(label, test, before_df, before_p, digits) {
  if (is.na(test[["test"]])) return(character())
  p <- format.pval(test[["pvalue"]], digits = digits)
  paste0(label, format(round(test[["test"]], 2), digits = max(digits, 4)), before_df, test[["df"]], " df", before_p, p)
}

summary.smr_coxph <- function(object, conf.int = object$result[["level"]], ...) {
  check_no_dots("summary", ...)
  estimates <- object$coefficients
  intervals <- exp(cbind(estimates, -estimates, confint(object, level = check_level(conf.int, "conf.int"))))
  colnames(intervals) <- c("exp(coef)", "exp(-coef)", paste0(c("lower .", "upper ."), round(100 * conf.int, 2)))
  parts <- list(
    call = object[["call"]], n = object$n, nevent = object$nevent, loglik = object$loglik,
    coefficients = hazards_matrix(object),
    conf.int = intervals,
    logtest = test_vector(object$result[["likelihood_ratio_test"]]),
    waldtest = overall_wald_test(object),
    sctest = test_vector(object$result[["score_test"]]),
    fit = object
  )
  structure(parts, class = "summary.smr_coxph")
}

print.summary.smr_coxph <- function(x, digits = max(getOption("digits") - 3, 3),
                                    signif.stars = getOption("show.signif.stars"), ...) {
  cat("Call:\n", call_text(x$fit), "\n\n", sep = "")
  writeLines(c(paste0("  n= ", x$n, ", number of events= ", x$nevent, " "), dropped_line(x$fit, "   "), ""))
  print_estimates(x$coefficients, digits = digits, signif.stars = signif.stars, ...)
  cat("\n")
  print(x$conf.int, digits = digits)
  line <- function(label, test) test_line(label, test, "  on ", ",   p=", max(1, digits - 4))
  writeLines(c(
    "",
    line("Likelihood ratio test= ", x$logtest),
    line("Wald test            = ", x$waldtest),
    line("Score (logrank) test = ", x$sctest),
    if (is_robust(x$fit) && !is_imputed(x$fit)) "The likelihood ratio and score tests assume independent rows.",
    "",
    closing_lines(x$fit)
  ))
  invisible(x)
}
