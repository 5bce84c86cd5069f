# What the printed forms of all fits share.

# A fit of a study has no call.
call_text <- function(fit) paste(deparse(fit[["call"]] %||% fit$formula), collapse = "\n")

# A penalised fit has only estimates.
print_estimates <- function(estimates, digits, ...) {
  has_values <- colSums(!is.na(estimates)) > 0
  if (!has_values[[ncol(estimates)]]) return(print(estimates[, has_values, drop = FALSE], digits = digits))
  stats::printCoefmat(estimates, digits = digits, na.print = "NA", P.values = TRUE, has.Pvalue = TRUE, ...)
}

dropped_line <- function(fit, indent) {
  count <- sum(numbers_in(fit$result[["sites"]], "rows_dropped"), na.rm = TRUE)
  cause <- if (is.null(fit$result[["weights"]])) "missingness" else "missingness or no weight"
  sprintf("%s(%.0f observation%s deleted due to %s)", indent, count, if (count == 1) "" else "s", cause)[count > 0]
}

closing_lines <- function(fit) {
  result <- fit$result
  sites <- sum(vapply(result[["sites"]], function(site) max(1, length(site[["members"]])), 0))
  c(
    if (inherits(fit, "smr_coxph")) paste0("Stratified by ", paste(result[["strata"]], collapse = " and "), "."),
    if (!is.null(result[["theta"]])) paste("Theta:", format(result[["theta"]], digits = 4)),
    if (!is.null(result[["cluster"]])) {
      paste0("Standard errors allow for ", result[["clusters"]], " clusters of ", result[["cluster"]], ".")
    } else if (!is.null(result[["robust"]])) {
      paste0("Standard errors are robust", if (inherits(fit, "smr_glm")) paste0(" (", result[["robust"]], ")"), ".")
    },
    if (is_imputed(fit)) paste("Missing covariates were imputed", result[["imputation"]][["sets"]], "times."),
    if (!is.null(result[["penalty"]])) {
      sprintf("Penalty: %.4g, with l1_ratio %g. No standard errors.", result[["penalty"]], result[["l1_ratio"]])
    },
    if (isTRUE(result[["approximate"]])) "Estimates and standard errors are approximate.",
    sprintf("%.0f rows at %.0f site(s), in %.0f round(s). Job %s.", fit$n, sites, fit$iter, fit$job)
  )
}
