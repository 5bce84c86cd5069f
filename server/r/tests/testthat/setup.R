# One simulation serves all the tests. Expected values come from R's own functions on `pooled`.

set.seed(27)
pooled <- local({
  n <- 2400
  pick <- function(...) sample(c(...), n, replace = TRUE)
  rows <- data.frame(
    clinic = rep(c("north", "south"), each = n / 2),
    person = rep(seq_len(n / 3), each = 3),
    age = rnorm(n, 60, 10),
    arm = factor(pick("usual", "new", "high"), c("usual", "unused", "new", "high")),
    grade = factor(pick("low", "mid", "top"), c("top", "mid", "low"), ordered = TRUE),
    smoker = runif(n) < 0.3,
    code = pick("007", "7", "10", "NA", ""),
    seen = as.Date("2020-01-01") + pick(1:700),
    w = pick(1:3),
    years = runif(n, 1, 3),
    tiny = 1 + pick(0:1) * 2^-52
  )
  rows[["r\u00e9gion `x`"]] <- pick("-a", "say \"b\"", "\u00fc'$(touch x)\\", "B", "b")
  rows[["-dose"]] <- runif(n)
  rows$centre <- factor(rows$clinic, c("south", "north"))
  risk <- (rows$age - 60) / 20 + 0.3 * (rows$arm == "new")
  rows$ill <- rbinom(n, 1, plogis(risk))
  rows$score <- risk + rnorm(n) + rnorm(n / 3)[rows$person]
  rows$visits <- rpois(n, rows$years * exp(risk / 2))
  rows$days <- rnbinom(n, size = 2, mu = 3 * exp(risk / 2))
  rows$cost <- rgamma(n, 8, 8 / exp(1 + risk / 4))
  rows$time <- ceiling(rexp(n, exp(risk) / 500))
  rows$status <- rbinom(n, 1, 0.7)
  rows$mood <- cut(risk + rlogis(n), c(-Inf, -1, 1, Inf), c("poor", "fair", "good"))
  rows$bmi <- replace(rnorm(n, 26, 4), sample(n, n / 8), NA)
  rows$twice <- 2 * rows$age
  rows
})

# A federation starts when a test first uses it. Without smr-server that test is skipped.
share <- function(name, start) {
  started <- NULL
  makeActiveBinding(name, env = parent.frame(), function() {
    skip_if(!nzchar(Sys.which("smr-server")), "smr-server is not on the PATH.")
    if (is.null(started)) started <<- start()
    started
  })
}

share("federation", function() {
  policy <- tempfile(fileext = ".yaml")
  writeLines("max_jobs_per_day: 1000", policy)
  smr_simulate(split(pooled, pooled$clinic), policy = policy)
})

# The same sites, as an analyst reaches them who cannot approve anything, and knows no column.
share("connected", function() {
  smr_connect(Sys.glob(file.path(federation$session$folder, "smr-simulate-*", "aggregator")))
})

precise <- glm.control(epsilon = 1e-12)
Surv <- function(...) survival::Surv(...)
strata <- function(...) survival::strata(...)

quietly <- function(expr) suppressWarnings(expr, classes = "smr_warning")

warning_codes <- function(expr) {
  codes <- character()
  withCallingHandlers(expr, smr_warning = function(warning) {
    codes <<- c(codes, warning$code)
    invokeRestart("muffleWarning")
  })
  codes
}

expect_smr_error <- function(expr, code, pattern = NULL) {
  error <- expect_error(expr, pattern, class = "smr_error")
  expect_identical(error$code, code)
}

expect_same_fit <- function(fit, expected) {
  expect_equal(coef(fit), coef(expected), tolerance = 1e-5)
  expect_equal(vcov(fit), vcov(expected), tolerance = 1e-4)
  expect_equal(nobs(fit), nobs(expected))
}

# The lines that `expected` prints from the one that matches `first` to the one that matches `last`.
expect_prints_as <- function(object, expected, first, last) {
  section <- function(x) {
    lines <- trimws(capture.output(print(x, digits = 3)), "right")
    lines[grep(first, lines)[[1]]:grep(last, lines)[[1]]]
  }
  expect_identical(section(object), section(expected))
}
