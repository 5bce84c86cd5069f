# Writes rows.csv and reference.json, the values that these tests expect. Run it in this folder: Rscript reference.R
suppressMessages({library(survival); library(sandwich); library(metafor); library(survey); library(nnet)})
set.seed(25)
n <- 1600
d <- data.frame(site = rep(c("a", "b", "c", "d"), c(500, 450, 350, 300)), age = round(rnorm(n, 60, 10), 1))
d$sex <- sample(c("f", "m"), n, TRUE)
d$stage <- sample(1:3, n, TRUE, c(0.5, 0.3, 0.2))
d$arm <- sample(c("control", "high", "low"), n, TRUE)
d$treated <- rbinom(n, 1, plogis(0.05 * (d$age - 60) + 0.6 * (d$sex == "m") - 0.2 * d$stage))
d$ward <- paste0(d$site, sample(25, n, TRUE))
d$w <- round(runif(n, 0.5, 3), 2)
d$years <- round(runif(n, 0.5, 2), 2)
effect <- c(a = 0.1, b = 0.9, c = 0.5, d = -0.3)[d$site]
eta <- 0.03 * (d$age - 60) + effect * d$treated + 0.4 * (d$arm == "high") * (d$sex == "m") + 0.2 * d$stage - 1
d$event <- rbinom(n, 1, plogis(eta))
d$visits <- rpois(n, d$years * exp(eta + 1))
d$score <- round(eta + rnorm(n), 3)
d$grade <- c("one", "three", "two")[1 + (runif(n) < plogis(eta)) + (runif(n) < 0.4)]
times <- cbind(runif(n, 200, 3000), rexp(n, exp(eta) / 1500), rexp(n, 1 / 4000))
d$time <- ceiling(apply(times, 1, min))
d$cause <- apply(times, 1, which.min) - 1
d$entry <- floor(d$time * runif(n) * (runif(n) < 0.3))
write.csv(d, "rows.csv", row.names = FALSE, quote = FALSE)

tight <- glm.control(epsilon = 1e-13, maxit = 100)

# The delta method, with derivatives of predict() taken numerically.
margins <- function(fit, factor, covariance = vcov(fit), rows = d, weights = rep(1, nrow(rows))) {
  levels <- sort(unique(d[[factor]]))
  means <- function(beta) sapply(levels, function(level) {
    fit$coefficients <- beta
    rows[[factor]] <- level
    weighted.mean(predict(fit, rows, type = "response"), weights)
  })
  summarise <- function(of) {
    beta <- coef(fit)
    slopes <- sapply(seq_along(beta), function(j) {
      step <- replace(0 * beta, j, 1e-6)
      (of(means(beta + step)) - of(means(beta - step))) / 2e-6
    })
    slopes <- matrix(slopes, ncol = length(beta))
    list(estimate = I(unname(of(means(beta)))), std_error = I(sqrt(diag(slopes %*% covariance %*% t(slopes)))))
  }
  list(means = summarise(identity), differences = summarise(function(m) m[-1] - m[1]),
       ratios = summarise(function(m) m[-1] / m[1]))
}
logit <- glm(event ~ arm * sex + age, binomial, d, control = tight)
weighted <- glm(event ~ arm + age, quasibinomial, d, weights = w, control = tight)
out <- list(margins = list(
  logit = margins(logit, "arm"),
  robust = margins(logit, "sex", vcovHC(logit, "HC1")),
  clustered = margins(logit, "arm", vcovCL(logit, d$ward, type = "HC0")),
  among = margins(logit, "arm", rows = d[d$arm == "high", ]),
  weighted = margins(weighted, "arm", weights = d$w),
  offset = margins(glm(visits ~ factor(stage) + age + offset(log(years)), poisson, d, control = tight), "stage"),
  probit = margins(glm(event ~ 0 + sex + sex:age, binomial("probit"), d, control = tight), "sex"),
  linear = margins(glm(score ~ arm * age, gaussian, d), "arm")
))

# Each level's effect is the first term's coefficient with that level as the reference.
subgroups <- function(fitter, term, factor) {
  d$g <- factor(factor)
  effects <- lapply(levels(d$g), function(level) {
    d$g <- relevel(d$g, level)
    fit <- fitter(d)
    own <- grepl(paste0("^", term, "[a-z]*$"), names(coef(fit)))
    cbind(coef(fit)[own], sqrt(diag(vcov(fit)))[own])
  })
  fit <- fitter(d)
  crossed <- grepl(":", names(coef(fit)))
  statistic <- drop(coef(fit)[crossed] %*% solve(vcov(fit)[crossed, crossed], coef(fit)[crossed]))
  effects <- do.call(rbind, effects)
  list(estimate = unname(effects[, 1]), std_error = unname(effects[, 2]), statistic = statistic, df = sum(crossed),
       p_value = pchisq(statistic, sum(crossed), lower.tail = FALSE))
}
out$subgroups <- list(
  sex = subgroups(function(d) glm(event ~ treated * g + age + stage, binomial, d, control = tight), "treated", d$sex),
  stage = subgroups(function(d) glm(event ~ treated * g + age, binomial, d, control = tight), "treated", d$stage),
  arms = subgroups(function(d) lm(score ~ arm * g + age, d), "arm", d$sex),
  cox = subgroups(function(d) coxph(Surv(time, cause == 1) ~ treated * g + age + strata(site), d), "treated", d$age > 60)
)
out$subgroups$arms$p_value <- anova(lm(score ~ arm + sex + age, d), lm(score ~ arm * sex + age, d))[2, "Pr(>F)"]

described <- function(fit) list(estimate = drop(fit$beta), std_error = fit$se, p_value = fit$pval, tau2 = fit$tau2,
                                i2 = fit$I2, q = fit$QE, q_p_value = fit$QEp, weights = unname(weights(fit)) / 100)
exact <- list(threshold = 1e-14, maxiter = 10000, stepadj = 0.5)
by_site <- function(fitter, term) {
  own <- sapply(split(d, d$site), function(rows) c(coef(fitter(rows))[term], sqrt(vcov(fitter(rows))[term, term])))
  c(described(rma(own[1, ], sei = own[2, ], control = exact)), list(own = unname(own[1, ]), errors = unname(own[2, ])))
}
out$by_site <- list(
  logit = by_site(function(rows) glm(event ~ treated + age, binomial, rows, control = tight), "treated"),
  cox = by_site(function(rows) coxph(Surv(time, cause == 1) ~ treated + age, rows), "treated")
)
out$rma <- lapply(1:25, function(seed) {
  k <- c(2, 3, 5, 12, 30)[seed %% 5 + 1]
  v <- rexp(k)^2 + 0.01
  y <- rnorm(k, 0, sqrt(v + c(0, 0.1, 4)[seed %% 3 + 1]))
  list(y = y, v = v, tau2 = rma(y, v, control = exact)$tau2)
})

propensity <- fitted(glm(treated ~ age + sex + factor(stage), binomial, d, control = tight))
d$ipw <- ifelse(d$treated == 1, 1 / propensity, 1 / (1 - propensity))
out$balance <- lapply(split(d, d$treated), function(rows) {
  design <- svydesign(~1, weights = ~ipw, data = rows)
  age <- svymean(~age, design)
  list(weight = sum(rows$ipw), mean = unname(coef(age)), std_error = drop(SE(age)),
       sd = sqrt(svyvar(~age, design)[1]), shares = unname(coef(svymean(~factor(stage), design))))
})

incidence <- function(fit) {
  at <- summary(fit, times = c(100, 365, 730, 1825))
  lapply(2:3, function(k) list(incidence = at$pstate[, k], conf_low = at$lower[, k], conf_high = at$upper[, k],
                               at_risk = at$n.risk[, 1]))
}
d$id <- seq_len(n)
out$incidence <- list(
  sex = incidence(survfit(Surv(time, factor(cause)) ~ sex, d)),
  late = incidence(survfit(Surv(entry, time, factor(cause)) ~ 1, d, id = id))
)
jsonlite::write_json(out, "reference.json", digits = 10, auto_unbox = TRUE)
