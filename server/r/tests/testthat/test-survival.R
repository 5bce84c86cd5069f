skip_if_not_installed("survival")
used <- droplevels(pooled)

test_that("a Cox fit is coxph()'s, stratified by site", {
  fit <- quietly(smr_coxph(Surv(time, status) ~ age + arm, federation))
  expected <- survival::coxph(Surv(time, status) ~ age + arm + strata(clinic), used)
  expect_same_fit(fit, expected)
  for (generic in c(confint, logLik, AIC, BIC)) expect_equal(generic(fit), generic(expected), tolerance = 1e-5)
  for (part in c("coefficients", "conf.int", "logtest", "sctest", "waldtest", "n", "nevent")) {
    expect_equal(summary(fit, conf.int = 0.9)[[part]], summary(expected, conf.int = 0.9)[[part]], tolerance = 1e-3)
  }
  expect_prints_as(fit, expected, "exp\\(coef\\)", "^armhigh")
  expect_prints_as(summary(fit), summary(expected), "number of events", "^Signif")
  for (type in c("lp", "risk")) {
    wanted <- predict(expected, used[1:5, ], type, reference = "zero")
    expect_equal(predict(fit, used[1:5, ], type), wanted, tolerance = 1e-5)
  }
  expect_smr_error(predict(fit, used, reference = "strata"), "options", "zero")
  expect_smr_error(predict(fit, used, "survival"), "predict", "baseline")

  smaller <- quietly(smr_coxph(Surv(time, status) ~ age, federation))
  wanted <- anova(survival::coxph(Surv(time, status) ~ age + strata(clinic), used), expected)
  expect_equal(unname(as.matrix(anova(smaller, fit))), unname(as.matrix(wanted)), tolerance = 1e-6)
  expect_named(anova(smaller, fit), c("loglik", "Chisq", "Df", "Pr(>|Chi|)"))

  skip_if_not_installed("broom")
  tidied <- lapply(list(fit, expected), broom::tidy, conf.int = TRUE, exponentiate = TRUE)
  expect_equal(tidied[[1]], tidied[[2]], tolerance = 1e-5)
  glanced <- broom::glance(fit)
  shared <- setdiff(names(glanced), "nobs")
  expect_equal(glanced[shared], broom::glance(expected)[shared], tolerance = 1e-3, ignore_attr = TRUE)
})

test_that("a Cox fit takes strata, clusters, weights and a subset", {
  formula <- Surv(time, status == 1) ~ age + strata(arm) + cluster(person)
  fit <- quietly(smr_coxph(formula, federation, weights = w, subset = !smoker))
  expected <- survival::coxph(
    Surv(time, status) ~ age + strata(arm, clinic), used,
    weights = w, subset = !smoker, cluster = person
  )
  expect_same_fit(fit, expected)
  expect_equal(coef(summary(fit))[, "robust se"], coef(summary(expected))[, "robust se"], tolerance = 1e-5)
  expect_smr_error(smr_coxph(formula, federation, cluster = person), "options", "more than one")
  expect_smr_error(smr_coxph(formula, federation, ties = "breslow"), "options", "Efron")
})

test_that("a baseline hazard gives survfit()'s survival at a site", {
  fit <- quietly(smr_coxph(Surv(time, status) ~ age, federation, baseline = c(365, 1000)))
  rows <- used[used$clinic == "south", ][1:3, ]
  curves <- survival::survfit(survival::coxph(Surv(time, status) ~ age + strata(clinic), used), rows)
  expected <- matrix(summary(curves, times = c(365, 1000))$surv, 3, byrow = TRUE)
  dimnames(expected) <- list(rownames(rows), c("365", "1000"))
  expect_equal(predict(fit, rows, "survival", site = "south"), expected, tolerance = 0.02)
  expect_equal(predict(fit, rows, "risk"), exp(coef(fit) * setNames(rows$age, rownames(rows))))
  expect_smr_error(predict(fit, rows, "survival"), "predict", "north")
})

test_that("an imputed Cox fit has no tests of the whole model", {
  fit <- quietly(smr_coxph(Surv(time, status) ~ age + bmi, federation, impute = 5))
  expect_equal(fit$n, nrow(used))
  printed <- c(capture.output(print(fit)), capture.output(print(summary(fit))))
  expect_length(grep("^bmi", printed), 3)
  expect_length(grep("test", printed), 0)
  skip_if_not_installed("broom")
  expect_true(all(is.na(broom::glance(fit)[c("statistic.log", "statistic.sc", "AIC")])))
})

test_that("curves are survfit()'s, within their blur", {
  curves <- quietly(smr_survfit(Surv(time, status) ~ arm, federation, times = c(100, 365), conf.int = 0.9))
  expected <- survival::survfit(Surv(time, status) ~ arm, used, conf.int = 0.9)
  for (part in c("time", "strata", "n.risk", "surv", "lower", "upper")) {
    expect_equal(summary(curves)[[part]], summary(expected, times = c(100, 365))[[part]], tolerance = 0.01)
  }
  expect_equal(curves$table[, "events"], summary(expected)$table[, "events"])
  expect_equal(curves$table[, "median"], summary(expected)$table[, "median"], tolerance = 0.05)
  test <- survival::survdiff(Surv(time, status) ~ arm + strata(clinic), used)
  expect_equal(curves$stratified.logrank[["test"]], test$chisq)
  expect_output(print(curves), "n events median 0.9LCL 0.9UCL\narm=usual")
  expect_output(print(summary(curves, times = 365)), "arm=high")
  expect_smr_error(summary(curves, times = 200), "options", "smr_survfit")

  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  plot(curves, xaxs = "i")
  expect_equal(graphics::par("usr")[1:2], c(0, max(curves$steps$time)))
})

test_that("competing risks give survfit()'s incidences", {
  formula <- Surv(time, factor(status * (1 + ill))) ~ 1
  curves <- quietly(smr_survfit(formula, federation, times = 365))
  expected <- summary(survival::survfit(formula, used), times = 365)
  expect_equal(summary(curves)$pstate, expected$pstate[, -1], tolerance = 0.01, ignore_attr = TRUE)
  expect_output(print(summary(curves)), "incidence")
})
