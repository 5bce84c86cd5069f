# The parts of a fit, through R's own generics.

is_robust <- function(fit) !is.null(fit$result[["robust"]] %||% fit$result[["cluster"]])

is_imputed <- function(fit) !is.null(fit$result[["imputation"]])

coef.smr_fit <- function(object, complete = TRUE, ...) {
  object$coefficients[complete | !is.na(object$coefficients)]
}

vcov.smr_fit <- function(object, complete = TRUE, ...) {
  kept <- complete | !is.na(object$coefficients)
  object$var[kept, kept, drop = FALSE]
}

# Wald intervals. A profile would take many more rounds at the sites.
wald_intervals <- function(table, level, fit) {
  if (level == fit$result[["level"]]) return(cbind(table$conf.low, table$conf.high))
  table$estimate + outer(stats::qt((1 + level) / 2, table$df) * table$std.error, c(-1, 1))
}

confint.smr_fit <- function(object, parm, level = object$result[["level"]], ...) {
  check_no_dots("confint", ...)
  intervals <- wald_intervals(object$table, check_level(level, "level"), object)
  tails <- format(50 * c(1 - level, 1 + level), trim = TRUE, scientific = FALSE, digits = 3)
  dimnames(intervals) <- list(object$table$term, paste(tails, "%"))
  if (missing(parm)) return(intervals)
  tryCatch(intervals[parm, , drop = FALSE], error = function(error) {
    abort("options", "`parm` must name or number some of the coefficients: ", toString(object$table$term, 200))
  })
}

nobs.smr_fit <- function(object, ...) object$n

# As for coxph(), whose BIC counts events.
nobs.smr_coxph <- function(object, ...) object$nevent

logLik.smr_fit <- function(object, ...) {
  check_no_dots("logLik", ...)
  has_scale <- isTRUE(object[["family"]]$family %in% c("gaussian", "Gamma", "inverse.gaussian"))
  df <- as.numeric(object$parameters + has_scale)
  structure(df - object$aic / 2, nobs = nobs(object), df = df, class = "logLik")
}

formula.smr_fit <- function(x, ...) x$formula

family.smr_glm <- function(object, ...) object$family

# The default methods would return NULL.
fitted.smr_fit <- function(object, ...) {
  abort("predict", "The rows stay at the sites, and so do their fitted values. Use predict() with `newdata`.")
}

residuals.smr_fit <- function(object, ...) {
  abort("predict", "The rows stay at the sites, and so do their residuals. `smr-server evaluate` summarises them.")
}
