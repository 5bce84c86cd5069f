# Writes reference.json, the values that these tests expect. Run it in this folder: Rscript reference.R
suppressMessages({library(survival); library(glmnet)})
glmnet.control(epsnr = 1e-13, mxitnr = 200, fdev = 0)
d <- read.csv("../reporting/rows.csv")
x <- model.matrix(~ age + sex + factor(stage) + arm + treated + w + entry, d)[, -1]

penalised <- function(y, family, lambda, alpha, ...)
  unname(coef(glmnet(x, y, family = family, lambda = lambda, alpha = alpha, thresh = 1e-15, maxit = 1e7, ...))[, 1])

by_bic <- function(y, family, criterion = identity, ...) {
  path <- glmnet(x, y, family = family, thresh = 1e-15, ...)
  best <- which.min(criterion(deviance(path)) + (path$df + 1) * log(nrow(x)))
  list(penalty = path$lambda[best], coefficients = unname(coef(path)[, best]), penalties = path$lambda,
       standardised = unname(t(as.matrix(path$beta) * apply(x, 2, sd) * sqrt(1 - 1 / nrow(x)))))
}

out <- list(
  penalised = list(
    lasso = penalised(d$event, "binomial", 0.02, 1),
    ridge = penalised(d$event, "binomial", 0.1, 0),
    weighted = penalised(d$event, "binomial", 0.02, 0.3, weights = d$w),
    trials = penalised(cbind(d$stage, d$visits), "binomial", 0.01, 1),
    probit = penalised(d$event, binomial("probit"), 0.02, 0.5),
    linear = penalised(d$score, "gaussian", 0.08, 0.4),
    linear_offset = penalised(d$score, "gaussian", 0.3, 0, offset = d$years, weights = d$w),
    offset = penalised(d$visits, "poisson", 0.1, 0.8, offset = log(d$years)),
    gamma = penalised(d$time, Gamma("log"), 0.03, 1),
    everything = penalised(d$event, "binomial", 1, 1)
  ),
  bic = list(
    binomial = by_bic(d$event, "binomial"),
    offset = by_bic(d$visits, "poisson", offset = log(d$years)),
    linear = by_bic(d$score, "gaussian", function(deviance) nrow(x) * log(deviance / nrow(x)))
  )
)

times <- c(365, 730, 1825)
cox <- function(formula, weights = rep(1, nrow(d))) {
  d$prior <- weights
  fit <- coxph(formula, d, weights = prior, model = TRUE, control = coxph.control(eps = 1e-11, toler.chol = 1e-13))
  found <- concordance(fit)
  hazards <- basehaz(fit, centered = FALSE)
  at <- function(own) stepfun(own$time, c(0, own$hazard))(times)
  list(concordance = found$concordance, std_error = sqrt(found$var),
       baseline = if (nlevels(hazards$strata) == 4) unname(t(sapply(split(hazards, hazards$strata), at))))
}
out$cox <- list(
  plain = cox(Surv(time, cause == 1) ~ age + sex + treated + strata(site)),
  late = cox(Surv(entry, time, cause == 1) ~ age + arm + strata(site)),
  weighted = cox(Surv(time, cause == 1) ~ age + sex + strata(site), weights = d$w),
  tied = cox(Surv(ceiling(time / 365) * 365, cause == 1) ~ sex + arm + strata(site)),
  strata = cox(Surv(time, cause == 1) ~ age + treated + strata(sex, site))
)
fit <- coxph(Surv(time, cause == 1) ~ age + sex + treated + strata(site), d)
new <- data.frame(age = c(50, 72), sex = c("f", "m"), treated = 0:1, site = "b")
out$survival <- matrix(summary(survfit(fit, new), times = times)$surv, 2, byrow = TRUE)
jsonlite::write_json(out, "reference.json", auto_unbox = TRUE, digits = I(9), null = "null")
