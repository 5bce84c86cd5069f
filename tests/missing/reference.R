# Writes rows.csv and reference.json, the values that these tests expect. Run it in this folder: Rscript reference.R
suppressMessages({library(survival); library(mice); library(sandwich)})
set.seed(26)
n <- 1500
d <- data.frame(site = rep(c("a", "b", "c"), c(600, 500, 400)), age = round(rnorm(n, 60, 10), 1))
d$sex <- sample(c("f", "m"), n, TRUE)
d$bmi <- round(exp(3.2 + 0.004 * (d$age - 60) + 0.08 * (d$sex == "m") + rnorm(n, 0, 0.12)), 1)
d$smoking <- c("never", "former", "current")[1 + (runif(n) < plogis((d$age - 60) / 15)) + (runif(n) < 0.25)]
d$pay <- round(exp(rnorm(n, 10, 0.4)))
d$ward <- paste0(d$site, sample(30, n, TRUE))
d$w <- round(runif(n, 0.5, 2), 2)
eta <- 0.03 * (d$age - 60) + 3 * log(d$bmi / 25) + 0.7 * (d$smoking == "current") + 0.3 * (d$sex == "m") - 0.6
d$event <- rbinom(n, 1, plogis(eta))
d$score <- round(eta + rnorm(n), 3)
d$visits <- rpois(n, d$w * exp(eta / 2))
failure <- rexp(n, exp(eta) / 1000)
d$time <- ceiling(pmin(failure, runif(n, 300, 3000)))
d$died <- as.integer(failure <= d$time)
d$bmi[runif(n) < plogis(-1.2 + 0.04 * (d$age - 60))] <- NA
d$smoking[runif(n) < ifelse(d$sex == "m", 0.25, 0.1)] <- NA
d$score[sample(n, 30)] <- NA
write.csv(d, "rows.csv", row.names = FALSE, quote = FALSE, na = "")
d$smoking <- factor(d$smoking)
d$sex <- factor(d$sex)

# Rubin's rules over 200 imputations of the pooled rows.
by_mice <- function(outcome, fit, covariance = vcov, rows = d) {
  sets <- complete(mice(rows[c("age", "sex", "bmi", "smoking", outcome)], 200, printFlag = FALSE), "all")
  fits <- lapply(sets, function(set) fit(cbind(set, rows[setdiff(names(rows), names(set))])))
  estimates <- sapply(fits, coef)
  variances <- sapply(fits, function(own) diag(covariance(own)))
  pooled <- sapply(seq_len(nrow(estimates)), function(j)
    unlist(pool.scalar(estimates[j, ], variances[j, ], nrow(rows), nrow(estimates))[c("qbar", "t", "fmi")]))
  list(estimate = pooled[1, ], std_error = sqrt(pooled[2, ]), missing_information = pooled[3, ])
}
d$hazard <- nelsonaalen(d, time, died)
terms <- function(response) reformulate(c("age", "sex", "log(bmi)", "smoking"), response)
cox <- function(set) coxph(Surv(time, died) ~ age + sex + log(bmi) + smoking + strata(site), set)
out <- list(
  logistic = by_mice("event", function(set) glm(terms("event"), binomial, set)),
  linear = by_mice("score", function(set) glm(terms("score"), gaussian, set), rows = d[!is.na(d$score), ]),
  robust = by_mice("event", function(set) glm(terms("event"), poisson, set), function(own) vcovHC(own, "HC1")),
  clustered = by_mice("event", function(set) glm(terms("event"), binomial, set),
                      function(own) vcovCL(own, d$ward, type = "HC0")),
  offset = by_mice(c("visits", "w"), function(set)
    glm(visits ~ age + sex + log(bmi) + smoking + offset(log(w)), poisson, set)),
  cox = by_mice(c("died", "hazard"), cox),
  cox_weighted = by_mice(c("died", "hazard"), function(set)
    coxph(Surv(time, died) ~ age + sex + log(bmi) + smoking + strata(site), set, weights = w))
)
jsonlite::write_json(out, "reference.json", digits = I(6))
