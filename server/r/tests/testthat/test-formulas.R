expect_as_glm <- function(formula) {
  expect_same_fit(quietly(smr_glm(formula, gaussian, federation)), glm(formula, gaussian, pooled))
}

test_that("a factor keeps its order, even if each site has one level", {
  expect_as_glm(score ~ arm + centre * age)
  expect_as_glm(score ~ relevel(arm, "high"))
  expect_identical(warning_codes(smr_glm(score ~ arm + centre, gaussian, federation)), character())
})

test_that("an ordered factor gets treatment contrasts, with a warning", {
  expect_warning(fit <- smr_glm(score ~ grade, gaussian, federation), "treatment contrasts", class = "smr_warning")
  expect_same_fit(fit, glm(score ~ grade, gaussian, pooled, contrasts = list(grade = "contr.treatment")))
})

test_that("text stays as it is: codes, NA, quotes, case and accents", {
  skip_if_not(l10n_info()[["UTF-8"]])
  region <- as.name("r\u00e9gion `x`")
  expect_as_glm(as.formula(bquote(score ~ code + `-dose` + .(region))))
  levels <- c("\u00fc'$(touch x)\\", "say \"b\"", "-a", "b")
  fit <- smr_glm(score ~ age, gaussian, federation, subset = bquote(.(region) %in% .(levels)), weights = `-dose`)
  expect_same_fit(fit, glm(score ~ age, gaussian, pooled[pooled[[region]] %in% levels, ], weights = `-dose`))
  expect_false(file.exists("x"))
})

test_that("a date is a number of days", {
  expect_as_glm(score ~ seen * smoker)
  fit <- smr_glm(score ~ seen, gaussian, federation, subset = seen > as.Date("2020-09-01") + 30, na.action = na.omit)
  expected <- glm(score ~ seen, gaussian, pooled, subset = seen > as.Date("2020-09-01") + 30)
  expect_same_fit(fit, expected)
  expect_equal(predict(fit, pooled[1:3, ]), predict(expected, pooled[1:3, ]))
})

test_that("numbers keep all their digits, in rows and in conditions", {
  next_double <- 1 + 2^-52
  fit <- smr_glm(cost ~ years, gaussian, federation, subset = tiny >= next_double)
  expect_same_fit(fit, glm(cost ~ years, gaussian, pooled, subset = tiny >= next_double))
  expect_lt(nobs(fit), nrow(pooled))
})

test_that("the caller's variables are written in, and terms keep R's names", {
  old <- 65
  breaks <- c(0, 1.5, 2.5, Inf)
  expect_as_glm(score ~ I(age > old) * smoker + cut(years, breaks) + poly(cost, 2))

  age <- 1000
  settings <- list(since = as.Date("2020-06-01"), arms = c("usual", "new"))
  expected <- glm(score ~ age, gaussian, pooled, subset = seen >= settings$since & arm %in% settings$arms & age > 0)
  for (each in c(federation, connected)) {
    fit <- smr_glm(score ~ age, gaussian, each, subset = seen >= settings$since & arm %in% settings$arms & age > 0)
    expect_same_fit(fit, expected)
  }
})

test_that("a variable is looked up where the condition was written", {
  formula <- local(score ~ age, list2env(list(i = "high")))
  passing_on <- function(..., i = "usual") smr_glm(...)
  i <- "new"
  rows <- sum(pooled$arm == "new")
  expect_equal(nobs(passing_on(formula, gaussian, federation, subset = arm == i)), rows)
  expect_equal(nobs(lapply(c(formula), passing_on, gaussian, federation, subset = arm == i)[[1]]), rows)
  for (condition in list(quote(arm == i), ~ arm == i, "arm == 'new'")) {
    expect_equal(nobs(smr_glm("score ~ age", gaussian, federation, subset = condition)), rows)
  }
})

test_that("a name that may be a variable or a column is refused", {
  AGE <- 60
  expect_smr_error(smr_glm(score ~ 1, gaussian, connected, subset = age > AGE), "formula", "ignore case")
})

test_that("values for each row cannot be sent", {
  keep <- pooled$age > 60
  expect_smr_error(smr_glm(score ~ age, gaussian, federation, subset = keep), "options", "reads no column")
  expect_smr_error(smr_glm(score ~ age, gaussian, federation, subset = 1:100), "options", "reads no column")
  expect_smr_error(smr_glm(score ~ age, gaussian, federation, weights = pooled$w), "options", "reads no column")
  expect_smr_error(smr_glm(score ~ age, gaussian, federation, subset = smoker & keep), "formula", "2400 values")
  expect_smr_error(smr_glm(score ~ pooled$age, gaussian, federation), "formula", "2400 values")
  expect_smr_error(smr_glm(~age, gaussian, federation), "formula", "response")
})

test_that("constants that a subset changes come with a warning", {
  expect_warning(fit <- smr_glm(score ~ scale(years), gaussian, federation, subset = smoker), "rows of the subset")
  expect_same_fit(fit, glm(score ~ scale(years), gaussian, pooled[pooled$smoker, ]))
})

test_that("weights may use an earlier fit", {
  propensity <- smr_glm(smoker ~ age, binomial, federation)
  p <- fitted(glm(smoker ~ age, binomial, pooled, control = precise))
  overlap <- ~ ifelse(smoker, 1 - fitted(propensity), fitted(propensity))
  fit <- quietly(smr_glm(score ~ smoker, gaussian, federation, weights = overlap))
  expect_same_fit(fit, glm(score ~ smoker, gaussian, pooled, weights = ifelse(smoker, 1 - p, p)))
})

test_that("a formula may be very long", {
  expect_as_glm(reformulate(rep(c("age", "arm", "log(years)"), 600), "score"))
})

test_that("a call that a program built keeps its meaning as text", {
  values <- list(a = 2, b = 3, c = 5)
  calls <- list(
    bquote(.(quote(a + b)) * c), bquote(a - .(quote(b - c))), bquote(.(-2)^a), bquote(.(quote(a^b))^c), quote(a^-b / c),
    bquote(!.(quote(a > b | c > b))), bquote(-.(quote(a + b))), bquote(a * .(0.1 + 0.2)), quote(base::log(a, base = b))
  )
  for (call in calls) expect_identical(eval(str2lang(expression_text(call)), values), eval(call, values))
})
