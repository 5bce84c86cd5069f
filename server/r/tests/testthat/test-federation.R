with_server <- function(path, expr) {
  old <- options(smr.server = path)
  on.exit(options(old))
  expr
}

test_that("a missing smr-server says how to install it", {
  expect_smr_error(with_server("/no/smr-server", smr_connect()), "not-installed", "pip install /path/to/checkout")
  expect_smr_error(with_server("false", smr_connect()), "stopped", "pip install /path/to/checkout")
})

test_that("a refusal is an smr_error with the site's code", {
  expect_smr_error(smr_glm(score ~ height, gaussian, federation), "unknown-column", "height")
  expect_smr_error(smr_glm(score ~ median(age), gaussian, federation), "formula")
  expect_smr_error(smr_connect(tempfile()), "not-joined", "smr-server init")
})

test_that("frames that no site could hold are refused", {
  force(federation)
  expect_smr_error(smr_simulate(list(1, 2)), "options", "data frame")
  expect_smr_error(smr_simulate(list(a = pooled, a = pooled)), "options", "Two sites")
  expect_smr_error(smr_simulate(list(pooled[0, ])), "options", "empty")
  expect_smr_error(smr_simulate(setNames(pooled[1:2], c("a", "a"))), "options", "two with the same")
  expect_smr_error(smr_simulate(data.frame(a = "caf\xe9")), "options", "iconv")
})

test_that("an interrupt cancels the job that waits, and the federation goes on", {
  waiting <- NULL
  ending <- tryCatch(
    withCallingHandlers(
      smr_glm(score ~ I(tanh(age^2 / years + cost)), gaussian, connected),
      message = function(message) {
        waiting <<- conditionMessage(message)
        tools::pskill(Sys.getpid(), tools::SIGINT)
        invokeRestart("muffleMessage")
      }
    ),
    interrupt = function(interrupt) "interrupted"
  )
  expect_identical(ending, "interrupted")
  expect_match(waiting, "^Job \\w+ waits for (north|south)")
  expect_same_fit(smr_glm(score ~ age, gaussian, connected), glm(score ~ age, gaussian, pooled))
  line <- c("show", strsplit(waiting, " ")[[1]][[2]], "--home", shQuote(connected$home))
  libraries <- paste0("LD_LIBRARY_PATH=", shQuote(users_libraries()))
  shown <- suppressWarnings(system2("smr-server", line, stdout = TRUE, stderr = TRUE, env = libraries))
  expect_match(shown, "cancelled", all = FALSE)
})

test_that("a federation closes, from any path of smr-server", {
  home <- connected$home
  folder <- file.path(tempdir(), "a b'\"$(touch x)")
  dir.create(folder)
  file.symlink(Sys.which("smr-server"), folder)
  own <- with_server(file.path(folder, "smr-server"), smr_connect(home))
  expect_output(print(own), "Sites: north, south")
  expect_false(file.exists("x"))
  expect_smr_error(smr_glm(score ~ age, gaussian, unserialize(serialize(own, NULL))), "closed")
  close(own)
  close(own)
  expect_false(dir.exists(own$session$folder))
  expect_smr_error(smr_glm(score ~ age, gaussian, own), "closed")
})

test_that("a federation that nothing refers to ends by itself", {
  folder <- smr_connect(connected$home)$session$folder
  gc()
  expect_false(dir.exists(folder))
})

test_that("forks of R share a federation", {
  formulas <- list(score ~ age, score ~ arm)
  force(federation)
  fits <- parallel::mclapply(formulas, smr_glm, gaussian, federation, mc.cores = 2)
  for (at in 1:2) expect_same_fit(fits[[at]], glm(formulas[[at]], gaussian, pooled))
})
