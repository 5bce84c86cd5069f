if (requireNamespace("testthat", quietly = TRUE)) {
  library(smr)
  testthat::test_check("smr")
}
