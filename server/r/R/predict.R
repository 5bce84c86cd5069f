# Score the analyst's own rows. No site is asked, so the federation may be closed.

predict.smr_glm <- function(object, newdata = NULL, type = c("link", "response"), site = NULL, ...) {
  check_no_dots("predict", ...)
  score_rows(object, newdata, check_choice(type, c("link", "response"), "type") == "link", site)
}

predict.smr_coxph <- function(object, newdata = NULL, type = c("lp", "risk", "survival"), site = NULL,
                              reference = "zero", ...) {
  check_no_dots("predict", ...)
  type <- check_choice(type, c("lp", "risk", "survival"), "type")
  if (!identical(reference, "zero")) {
    abort("options", "The covariates' means stay at the sites, so `reference` can only be \"zero\". Leave it out.")
  }
  if (type == "survival") return(predict_survival(object, newdata, site))
  linear <- score_rows(object, newdata, TRUE, site)
  if (type == "risk") exp(linear) else linear
}

# A row for each of `newdata`, and a column for each time of the baseline.
predict_survival <- function(object, newdata, site) {
  if (is.null(object$baseline)) {
    abort("predict", "Survival needs a baseline hazard. Fit the model with its times, as in baseline = c(365, 1825).")
  }
  is_party <- function(party) is_string(site) && site %in% c(party[["name"]], party[["members"]])
  party <- Find(is_party, object$result[["sites"]])
  baseline <- object$baseline[object$baseline$site %in% c(site, party[["name"]]), ]
  if (is.null(party) || !nrow(baseline)) {
    abort("predict", "Each site has its own baseline hazard. Give `site` one of: ", toString(unique(object$baseline$site)))
  }
  linear <- score_rows(object, newdata, TRUE, if (site %in% party[["members"]] || is.null(party[["members"]])) site)
  exp(-outer(exp(linear), stats::setNames(baseline$cumulative_hazard, number_text(baseline$time))))
}

score_rows <- function(fit, newdata, linear, site) {
  if (is.list(newdata) && !is.data.frame(newdata)) {
    newdata <- tryCatch(data.frame(newdata, check.names = FALSE), error = function(error) NULL)
  }
  if (!is.data.frame(newdata)) abort("predict", "The fit's rows stay at the sites. Give `newdata`, as a data frame.")
  if (!is.null(site) && !is_string(site)) abort("options", "`site` must be one site's name, as text.")
  with_any_session(function(session) {
    with_request_folder(session, function(folder) {
      frame <- write_frame(newdata, folder, "`newdata`", quietly = TRUE)
      request <- list(action = "predict", model = fit$signed, frame = frame, linear = linear, site = site)
      columns <- unlist(exchange(session, folder, request)[["names"]])
      values <- readBin(file.path(folder, "predictions"), "double", nrow(newdata) * length(columns))
      values[is.nan(values)] <- NA
      if (identical(columns, "prediction")) return(stats::setNames(values, rownames(newdata)))
      matrix(values, nrow(newdata), length(columns), dimnames = list(rownames(newdata), columns))
    })
  })
}
