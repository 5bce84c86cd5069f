test_that("a logistic fit answers R's generics as glm() does", {
  fit <- smr_glm(ill ~ age + arm * smoker, binomial, federation)
  expected <- glm(ill ~ age + arm * smoker, binomial, pooled, control = precise)
  expect_same_fit(fit, expected)
  expect_equal(coef(summary(fit)), coef(summary(expected)), tolerance = 1e-5)
  expect_equal(confint(fit), confint.default(expected), tolerance = 1e-5)
  expect_equal(confint(fit, "age", level = 0.9), confint.default(expected, "age", level = 0.9), tolerance = 1e-5)
  for (generic in c(logLik, AIC, BIC, deviance, df.residual)) expect_equal(generic(fit), generic(expected))
  expect_identical(family(fit)$link, "logit")
  expect_prints_as(fit, expected, "^Coefficients", "^Residual Deviance")
  expect_prints_as(summary(fit), summary(expected), "^Coefficients", "^AIC")
  expect_same_fit(update(fit, . ~ . - arm:smoker), update(expected, . ~ . - arm:smoker))
})

test_that("a Gaussian fit has t tests, and counts its variance as a parameter", {
  fit <- smr_glm(score ~ age + arm, federation = federation, weights = w)
  expected <- glm(score ~ age + arm, data = pooled, weights = w)
  expect_equal(coef(summary(fit)), coef(summary(expected)))
  expect_equal(logLik(fit), logLik(expected))
  expect_equal(confint(fit, level = 0.8), confint(lm(score ~ age + arm, pooled, weights = w), level = 0.8))
})

test_that("a family may be an object, a function or a name", {
  cases <- list(
    list(ill ~ age, binomial("probit")), list(ill ~ age, "quasibinomial"), list(visits ~ age, quasipoisson),
    list(cost ~ age, "Gamma"), list(cost ~ age, inverse.gaussian()), list(cost ~ age, quasi("log", "mu^2"))
  )
  for (case in cases) {
    fit <- quietly(smr_glm(case[[1]], case[[2]], federation))
    expected <- glm(case[[1]], case[[2]], pooled, control = precise)
    expect_same_fit(fit, expected)
    expect_equal(logLik(fit), logLik(expected))
    expect_identical(family(fit)[c("family", "link")], family(expected)[c("family", "link")])
  }
  expect_same_fit(
    smr_glm(ill ~ age, binomial, federation, link = "cloglog"),
    glm(ill ~ age, binomial("cloglog"), pooled, control = precise)
  )
  expect_smr_error(smr_glm(ill ~ age, binomial(), federation, link = "probit"), "options", "`link` is set")
  expect_smr_error(smr_glm(visits ~ age, poisson("sqrt"), federation), "options", "sqrt")
  expect_smr_error(smr_glm(ill ~ age, mean, federation), "options", "`family` must be")
})

test_that("the negative binomial and ordinal models are those of MASS", {
  skip_if_not_installed("MASS")
  fit <- smr_glm(days ~ age, "negative-binomial", federation)
  expected <- MASS::glm.nb(days ~ age, pooled)
  expect_same_fit(fit, expected)
  expect_equal(c(fit$theta, BIC(fit)), c(expected$theta, BIC(expected)), tolerance = 1e-5)

  family <- MASS::negative.binomial(2.123456789)
  expect_true("differs-from-r" %in% warning_codes(fit <- smr_glm(days ~ age, family, federation)))
  expect_equal(AIC(fit), AIC(glm(days ~ age, family, pooled)))

  fit <- quietly(smr_glm(mood ~ age + smoker, "ordinal", federation))
  expected <- MASS::polr(mood ~ age + smoker, pooled, control = list(reltol = 1e-14))
  expect_equal(coef(fit), coef(expected), tolerance = 1e-4)
  expect_equal(AIC(fit), AIC(expected))
  expect_equal(predict(fit, pooled[1:3, ], "response"), predict(expected, pooled[1:3, ], "probs"), tolerance = 1e-4)
  expect_output(print(summary(fit)), "poor|fair", fixed = TRUE)
})

test_that("an offset may be an argument or a term, also in predictions", {
  expected <- glm(visits ~ age, poisson, pooled, offset = log(years), control = precise)
  fit <- smr_glm(visits ~ age, poisson, federation, offset = log(years))
  expect_same_fit(fit, expected)
  expect_equal(fit$null.deviance, expected$null.deviance)
  expect_equal(predict(fit, pooled[1:5, ]), predict(expected, pooled[1:5, ]), tolerance = 1e-6)
  expect_same_fit(smr_glm(visits ~ age + offset(log(years)), poisson, federation), expected)
})

test_that("an aliased term is NA, and missing rows are counted", {
  expect_setequal(
    warning_codes(fit <- smr_glm(score ~ age + twice + bmi, gaussian, federation)), c("aliased", "dropped-rows")
  )
  expected <- glm(score ~ age + twice + bmi, gaussian, pooled)
  expect_same_fit(fit, expected)
  expect_equal(vcov(fit, complete = FALSE), vcov(expected, complete = FALSE))
  expect_equal(coef(summary(fit)), coef(summary(expected)))
  expect_equal(logLik(fit), logLik(expected))
  expect_prints_as(summary(fit), summary(expected), "^Coefficients", "^AIC")
})

test_that("further options reach smr-server", {
  skip_if_not_installed("sandwich")
  expected <- glm(ill ~ age, binomial, pooled, control = precise)
  report <- file.path(tempdir(), "-a $(report).html")
  fit <- smr_glm(ill ~ age, binomial, federation, robust = "HC0", level = 0.9, report = report)
  expect_equal(vcov(fit), sandwich::vcovHC(expected, "HC0"), tolerance = 1e-5)
  expect_identical(colnames(confint(fit)), c("5 %", "95 %"))
  expect_match(readLines(report, warn = FALSE), fit$job, all = FALSE)
  fit <- smr_glm(ill ~ age, binomial, federation, cluster = person)
  expect_equal(vcov(fit), sandwich::vcovCL(expected, pooled$person, type = "HC0"), tolerance = 1e-5)
  expect_same_fit(
    smr_glm(score ~ age, gaussian, federation, sites = "north"),
    glm(score ~ age, gaussian, pooled, subset = clinic == "north")
  )
  expect_smr_error(smr_glm(ill ~ age, binomial, federation, robst = TRUE), "options", "Unknown option `robst`")
  expect_smr_error(smr_glm(ill ~ age, binomial, federation, robust = NA), "options", "NA")
  expect_smr_error(smr_glm(ill ~ age, binomial, data = pooled), "options", "in place of `data`")
  expect_smr_error(smr_glm(ill ~ age, binomial, pooled), "options", "smr_connect")
  expect_smr_error(smr_glm(ill ~ age, federation), "options", "second argument")
})

test_that("predict() has glm()'s types, names and missing values", {
  fit <- smr_glm(ill ~ age + arm + code + smoker, binomial, federation)
  expected <- glm(ill ~ age + arm + code + smoker, binomial, pooled, control = precise)
  rows <- pooled[c(11:40, 7), ]
  rows$age[[2]] <- NA
  rows$arm <- as.character(rows$arm)
  expect_equal(predict(fit, rows), predict(expected, rows), tolerance = 1e-6)
  expect_equal(predict(fit, rows, type = "response"), predict(expected, rows, type = "response"), tolerance = 1e-6)
  expect_length(predict(fit, rows[0, ]), 0)
  expect_smr_error(predict(fit, transform(rows, arm = "other")), "unseen-level", "other")
  expect_true(all(is.na(quietly(predict(fit, transform(rows, arm = "other"), skip_unseen = TRUE)))))
  expect_smr_error(predict(fit, rows["age"]), "predict", "arm")
  expect_smr_error(predict(fit), "predict", "newdata")
  expect_smr_error(predict(fit, rows, se.fit = TRUE), "options", "se.fit")
  expect_smr_error(predict(fit, rows, type = "terms"), "options", "type")
  expect_smr_error(residuals(fit), "predict")
  expect_smr_error(fitted(fit), "predict")
})

test_that("anova() gives R's table of nested fits", {
  formulas <- list(score ~ age, score ~ age + arm, score ~ age + arm + smoker)
  fits <- lapply(formulas, smr_glm, gaussian, federation)
  expected <- lapply(formulas, glm, gaussian, pooled)
  expect_equal(do.call(anova, fits), do.call(anova, c(expected, test = "F")))
  expect_equal(anova(fits[[3]], fits[[1]], test = "Chisq"), anova(expected[[3]], expected[[1]], test = "Chisq"))
  expect_named(anova(fits[[1]], fits[[2]], test = FALSE), c("Resid. Df", "Resid. Dev", "Df", "Deviance"))

  formulas <- list(ill ~ age, ill ~ age + arm)
  binary <- lapply(formulas, smr_glm, binomial, federation)
  expect_equal(do.call(anova, binary), do.call(anova, c(lapply(formulas, glm, binomial, pooled), test = "Chisq")))

  robust <- lapply(formulas, smr_glm, binomial, federation, robust = TRUE)
  added <- coef(robust[[2]])[3:4]
  expect_equal(do.call(anova, robust)$Chisq[[2]], sum(added * solve(vcov(robust[[2]])[3:4, 3:4], added)))

  expect_warning(table <- anova(fits[[1]], smr_glm(score ~ arm, gaussian, federation)), "neither is nested")
  expect_true(all(is.na(table[["Pr(>F)"]])))
  expect_smr_error(anova(fits[[1]], quietly(smr_glm(score ~ age + bmi, gaussian, federation))), "rows-differ")
  expect_smr_error(anova(fits[[1]]), "compare", "two or more")
})

test_that("a random intercept is that of nlme", {
  skip_if_not_installed("nlme")
  fit <- smr_glm(score ~ age + (1 | person), gaussian, federation)
  expected <- nlme::lme(score ~ age, pooled[c("score", "age", "person")], ~ 1 | person, method = "ML")
  expect_equal(coef(fit), nlme::fixef(expected), tolerance = 1e-4)
  expect_equal(c(AIC(fit), BIC(fit)), c(AIC(expected), BIC(expected)))
  gain <- 2 * (c(logLik(expected)) - c(logLik(lm(score ~ age, pooled))))
  expect_equal(anova(smr_glm(score ~ age, gaussian, federation), fit)$Chisq[[2]], gain, tolerance = 1e-6)
  expect_output(print(summary(fit)), "Random intercept of person")
})

test_that("an imputed fit has degrees of freedom for each coefficient, and no likelihood", {
  fits <- quietly(lapply(list(ill ~ bmi, ill ~ bmi + age), smr_glm, binomial, federation, impute = 5))
  fit <- fits[[2]]
  expect_equal(nobs(fit), nrow(pooled))
  expect_equal(coef(fit)[["age"]], coef(glm(ill ~ age, binomial, pooled))[["age"]], tolerance = 0.01)
  width <- qt(0.95, numbers_in(fit$result$coefficients, "df")) * sqrt(diag(vcov(fit)))
  expect_equal(confint(fit, level = 0.9)[, 2], coef(fit) + width)
  expect_equal(confint(fit, level = 0.95 + 1e-12), confint(fit))
  expect_identical(c(AIC(fit), BIC(fit)), c(NA_real_, NA_real_))
  expect_output(print(summary(fit)), "imputed 5 times")
  expect_equal(do.call(anova, fits)$F[[2]], coef(summary(fit))[["age", 3]]^2)
  skip_if_not_installed("broom")
  expect_gt(broom::tidy(fit)$missing.information[[2]], 0.02)
  expect_identical(broom::glance(fit)$logLik, NA_real_)
})

test_that("a penalised fit has estimates and predictions, and no errors", {
  fit <- smr_glm(score ~ age, gaussian, federation, penalty = 0.1, l1_ratio = 1)
  spread <- sqrt(mean(scale(pooled$age, scale = FALSE)^2))
  expect_equal(coef(fit)[["age"]], coef(glm(score ~ age, gaussian, pooled))[["age"]] - 0.1 / spread, tolerance = 1e-5)
  expect_equal(predict(fit, data.frame(age = 50)), c("1" = sum(coef(fit) * c(1, 50))))
  expect_true(all(is.na(c(vcov(fit), confint(fit), confint(fit, level = 0.5), AIC(fit), coef(summary(fit))[, -1]))))
  expect_output(print(summary(fit)), "Penalty: 0.1, with l1_ratio 1")
  chosen <- smr_glm(score ~ age + years + arm, gaussian, federation, penalty = "bic")
  expect_output(print(chosen), "Penalty")
  expect_smr_error(anova(fit, chosen), "compare", "penalised")
  skip_if_not_installed("broom")
  expect_equal(broom::tidy(fit, conf.int = TRUE)$estimate, unname(coef(fit)))
  expect_equal(broom::glance(fit)$nobs, nrow(pooled))
})

test_that("tidy() and glance() give broom's tables", {
  skip_if_not_installed("broom")
  fit <- smr_glm(ill ~ age + arm, binomial, federation)
  expected <- glm(ill ~ age + arm, binomial, pooled, control = precise)
  expect_equal(broom::tidy(fit), broom::tidy(expected), tolerance = 1e-5)
  expect_equal(broom::glance(fit), broom::glance(expected))
  ratios <- broom::tidy(fit, conf.int = TRUE, conf.level = 0.9, exponentiate = TRUE)
  expect_equal(
    as.matrix(ratios[c("estimate", "conf.low", "conf.high")]),
    exp(cbind(coef(expected), confint.default(expected, level = 0.9))),
    tolerance = 1e-5, ignore_attr = TRUE
  )
})
