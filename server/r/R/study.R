# All the analyses of a study plan.

smr_study <- function(plan, federation = NULL, out = NULL, sites = NULL, timeout = NULL) {
  if (missing(plan) || is.null(plan)) abort("options", "Give `plan`, the path of a study's YAML file.")
  plan <- whole_path(plan, "plan")
  settings <- list(
    sites = option_value(sites, "sites"), timeout = option_value(timeout, "timeout"), out = whole_path(out, "out")
  )
  if (is.null(federation)) {
    federation <- open_federation(function(session) ask(session, "dummy", plan = plan))
    on.exit(close(federation))
  }
  reply <- do.call(ask, c(list(session_of(federation), "study", plan = plan), settings))
  outcomes <- reply[["result"]][["analyses"]]
  for (name in names(outcomes)) warn_of_outcome(name, outcomes[[name]])
  parts <- list(
    states = texts_in(outcomes, "state"),
    analyses = lapply(stats::setNames(nm = names(outcomes)), function(name) {
      if (outcomes[[name]][["state"]] == "done") new_analysis(reply[["analyses"]][[name]])
    })
  )
  study <- c(reply[["result"]][c("name", "code", "dummy")], parts, reply[c("report", "text", "result")])
  if (study$dummy) message("These are dummy rows: the figures describe nobody.")
  structure(study, class = "smr_study")
}

warn_of_outcome <- function(name, outcome) {
  for (text in outcome[["warnings"]]) warn("uncoded", name, ": ", text)
  error <- outcome[["error"]]
  if (!is.null(error)) warn(error[["code"]], name, " is not done (", outcome[["state"]], "): ", error[["message"]])
}

new_analysis <- function(reply) {
  analysis <- switch(reply[["kind"]], fit = new_fit(reply), curves = new_survfit(reply), table = new_table(reply))
  # In the C locale R parses no accents outside quotes.
  text <- reply[["result"]][["formula"]]
  if (!is.null(text)) analysis$formula <- tryCatch(stats::as.formula(text, globalenv()), error = function(error) text)
  analysis
}

print.smr_study <- function(x, ...) {
  writeLines(x$text)
  invisible(x)
}
