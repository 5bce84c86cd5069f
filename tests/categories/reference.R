# Writes reference.csv and reference.json beside this file: Rscript tests/categories/reference.R
library(MASS); library(nnet); library(sandwich); library(jsonlite)
set.seed(1)
n <- 900
d <- data.frame(age = round(rnorm(n, 60, 10), 1), arm = sample(c("a", "b", "c"), n, TRUE),
                year = sample(2015:2020, n, TRUE), w = sample(1:3, n, TRUE), ward = rep(1:90, each = 10))
latent <- 0.05 * (d$age - 60) + 0.7 * (d$arm == "b") + rnorm(90, 0, 0.5)[d$ward] + rlogis(n)
d$grade <- c(0, 1, 2, 10)[findInterval(latent, c(-1, 0.3, 1.6)) + 1]
d$grade[d$ward <= 30 & d$grade == 10] <- 2  # The first site lacks a category.
write.csv(d, "tests/categories/reference.csv", row.names = FALSE)

told <- function(formula, options, fit, estimate, covariance) {
  list(formula = formula, options = options, estimate = as.list(estimate), std_error = sqrt(diag(covariance)),
       deviance = deviance(fit), aic = AIC(fit), first = unname(fitted(fit)[1, ]))
}
ordinal <- function(formula, options, method = "logistic", covariance = vcov, ...) {
  fit <- polr(as.formula(formula), d, method = method, Hess = TRUE, control = list(reltol = 1e-15, maxit = 5000,
              ndeps = rep(1e-5, 6)), ...)
  told(formula, c(family = "ordinal", options), fit, c(coef(fit), fit$zeta), covariance(fit))
}
nominal <- function(formula, options, ...) {
  fit <- multinom(as.formula(formula), d, reltol = 1e-15, maxit = 5000, trace = FALSE, Hess = TRUE, ...)
  told(formula, c(family = "multinomial", options), fit, setNames(c(t(coef(fit))), colnames(vcov(fit))), vcov(fit))
}
f <- "ordered(grade) ~ age + arm"
whole <- polr(ordered(grade) ~ age + arm, d, Hess = TRUE, control = list(reltol = 1e-15, ndeps = rep(1e-5, 6)))
cases <- list(
  ordinal(f, list()),
  ordinal(f, list(link = "probit"), "probit"),
  ordinal(f, list(link = "cloglog"), "cloglog"),
  ordinal(f, list(link = "loglog"), "loglog"),
  do.call(ordinal, list(f, list(weights = "w", where = "year > 2015"), weights = d$w, subset = d$year > 2015)),
  ordinal("ordered(grade) ~ age + arm + offset(year / 10 - 201)", list()),
  ordinal(f, list(robust = "HC0"), covariance = function(fit) sandwich(whole)),
  ordinal(f, list(cluster = "ward"), covariance = function(fit) vcovCL(whole, cluster = d$ward)),
  nominal("factor(grade) ~ age + arm", list()),
  nominal("arm ~ 0 + age", list()),
  do.call(nominal, list("factor(grade) ~ age * arm", list(weights = "w"), weights = d$w))
)
write_json(cases, "tests/categories/reference.json", auto_unbox = TRUE, digits = 10)
