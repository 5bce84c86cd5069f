# broom's tidy() and glance(). They are registered once the package generics is loaded, so neither is needed.

as_tidy <- function(frame) {
  rownames(frame) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(frame) else frame
}

tidy.smr_fit <- function(x, conf.int = FALSE, conf.level = x$result[["level"]], exponentiate = FALSE, ...) {
  table <- rbind(x$table, x[["thresholds"]])
  table[c("conf.low", "conf.high")] <- as.data.frame(wald_intervals(table, check_level(conf.level, "conf.level"), x))
  if (check_flag(exponentiate, "exponentiate")) {
    ratios <- c("estimate", "conf.low", "conf.high")
    table[ratios] <- exp(table[ratios])
  }
  if (!check_flag(conf.int, "conf.int")) table[c("conf.low", "conf.high")] <- NULL
  if (!is_imputed(x)) table$df <- NULL
  if (!is.null(x[["thresholds"]])) {
    table$coef.type <- rep(c("coefficient", "scale"), c(nrow(x$table), nrow(x$thresholds)))
  }
  as_tidy(table)
}

likelihood_columns <- function(fit) list(logLik = as.numeric(logLik(fit)), AIC = stats::AIC(fit), BIC = stats::BIC(fit))

glance.smr_glm <- function(x, ...) {
  columns <- c(x[c("null.deviance", "df.null")], likelihood_columns(x), x[c("deviance", "df.residual")], nobs = x$n)
  as_tidy(list2DF(columns))
}

glance.smr_coxph <- function(x, ...) {
  tests <- summary(x)[c("logtest", "sctest", "waldtest")]
  figures <- as.list(unlist(lapply(tests, `[`, c("test", "pvalue")), use.names = FALSE))
  names(figures) <- paste0(c("statistic.", "p.value."), rep(c("log", "sc", "wald"), each = 2))
  as_tidy(list2DF(c(x[c("n", "nevent")], figures, likelihood_columns(x), nobs = x$n)))
}

tidy.smr_table <- function(x, ...) as_tidy(x$table)

tidy.smr_survfit <- function(x, ...) as_tidy(x$points)
