write_plan <- function(...) {
  path <- tempfile(fileext = ".yaml")
  writeLines(c(
    "version: 1",
    "name: trial",
    "variables:",
    "  age: {kind: number, range: [10, 110]}",
    "  arm: {kind: factor, levels: [usual, new, high]}",
    "  ill: {kind: number, range: [0, 1]}",
    "  time: {kind: time, range: [0, 50000]}",
    "analyses:",
    "  adjusted: {fit: ill ~ arm + age, family: binomial}",
    ...
  ), path)
  path
}

test_that("a study waits for its operators, and then gives R's objects and the paper", {
  plan <- write_plan("  baseline: {describe: [age], by: arm}", "  curves: {survival: 'Surv(time, ill) ~ arm'}")
  messages <- capture_messages(codes <- warning_codes(study <- smr_study(plan, connected, timeout = 1)))
  expect_match(messages, study$code, all = FALSE, fixed = TRUE)
  expect_identical(codes, rep("waiting", 3))
  expect_null(study$analyses$adjusted)

  one_site <- suppressMessages(quietly(smr_study(plan, connected, sites = "north", timeout = 1)))
  expect_false(one_site$code == study$code)
  expect_identical(suppressMessages(quietly(smr_study(plan, connected, timeout = 1)))$code, one_site$code)

  out <- tempfile()
  study <- quietly(smr_study(plan, federation, out = out, sites = federation$sites))
  expect_identical(study$states, c(adjusted = "done", baseline = "done", curves = "done"))
  expected <- glm(ill ~ arm + age, binomial, pooled, control = precise)
  expect_same_fit(study$analyses$adjusted, expected)
  expect_equal(predict(study$analyses$adjusted, pooled[1:5, ]), predict(expected, pooled[1:5, ]), tolerance = 1e-6)
  expect_output(print(summary(study$analyses$adjusted)), "armhigh")
  expect_equal(study$analyses$baseline$table$rows[[1]], nrow(pooled))
  expect_equal(study$analyses$curves$table[, "n"], c(table(arm = paste0("arm=", pooled$arm)))[c(3, 2, 1)])
  expect_identical(study$report, file.path(out, "report.html"))
  expect_true(file.exists(study$report))
})

test_that("without a federation a study runs on dummy rows, and leaves nothing", {
  force(federation)
  before <- Sys.glob(file.path(tempdir(), "smr-*"))
  expect_message(study <- quietly(smr_study(write_plan())), "dummy rows")
  expect_named(coef(study$analyses$adjusted), c("(Intercept)", "armnew", "armhigh", "age"))
  expect_smr_error(smr_study(write_plan("  other: {fit: ill ~ height}")), "plan", "height")
  expect_identical(Sys.glob(file.path(tempdir(), "smr-*")), before)
})
