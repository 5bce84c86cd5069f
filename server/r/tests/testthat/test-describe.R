test_that("a Table 1 has the pooled counts and means, in the levels' order", {
  described <- quietly(smr_describe(c("age", "arm", "seen", "-dose"), federation, by = centre, quantiles = 0.9))
  table <- as.data.frame(described)
  arms <- table[table$column == "arm" & table$group != "Overall", ]
  expect_identical(unique(arms$group), levels(pooled$centre))
  expect_identical(unique(arms$level), c("usual", "new", "high"))
  expect_equal(arms$count, c(table(droplevels(pooled$arm), pooled$centre)))
  numbers <- table[table$column != "arm" & table$group == "Overall", ]
  for (at in 1:3) {
    values <- as.numeric(pooled[[numbers$column[[at]]]])
    expect_lt(abs(numbers$mean[[at]] - mean(values)), 0.01 * sd(values))
    expect_lt(abs(mean(values <= numbers$quantile_0.9[[at]]) - 0.9), 0.03)
  }
  expect_output(print(described), "age, mean (SD)", fixed = TRUE)
})

test_that("columns may be a formula, and groups a condition", {
  least <- 2
  table <- quietly(smr_describe(~ log(cost) + smoker, federation, by = w >= least, subset = ill == 1))$table
  expect_identical(unique(table$column), c("log(cost)", "smoker"))
  expect_equal(table$rows[table$column == "log(cost)"][-1], as.vector(table(pooled$w[pooled$ill == 1] >= least)))
  expect_smr_error(smr_describe(~ age - w, federation), "options", "`columns`")
})
