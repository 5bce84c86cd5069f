# Score the analyst's own rows. No site is asked, so the federation may be closed.

predict.smr_glm <- function(object, newdata = NULL, type = c("link", "response"), site = NULL, skip_unseen = FALSE,
                            ...) {
  check_no_dots("predict", ...)
  score_rows(object, newdata, check_choice(type, c("link", "response"), "type") == "link", site, skip_unseen)
}

predict.smr_coxph <- function(object, newdata = NULL, type = c("lp", "risk", "survival"), site = NULL,
                              skip_unseen = FALSE, reference = "zero", ...) {
  check_no_dots("predict", ...)
  type <- check_choice(type, c("lp", "risk", "survival"), "type")
  if (!identical(reference, "zero")) {
    abort("options", "The covariates' means stay at the sites, so `reference` can only be \"zero\". Leave it out.")
  }
  if (type == "survival" && is.null(object$baseline)) {
    abort("predict", "Survival needs a baseline hazard. Fit the model with its times, as in baseline = c(365, 1825).")
  }
  scores <- score_rows(object, newdata, type != "survival", site, skip_unseen)
  if (type == "survival") colnames(scores) <- sub("^survival_", "", colnames(scores))
  if (type == "risk") exp(scores) else scores
}

score_rows <- function(fit, newdata, linear, site, skip_unseen) {
  if (is.list(newdata) && !is.data.frame(newdata)) {
    newdata <- tryCatch(data.frame(newdata, check.names = FALSE), error = function(error) NULL)
  }
  if (!is.data.frame(newdata)) abort("predict", "The fit's rows stay at the sites. Give `newdata`, as a data frame.")
  if (!is.null(site) && !is_string(site)) abort("options", "`site` must be one site's name, as text.")
  settings <- list(linear = linear, site = site, skip_unseen = check_flag(skip_unseen, "skip_unseen"))
  with_any_session(function(session) {
    with_request_folder(session, function(folder) {
      frame <- write_frame(newdata, folder, "`newdata`", quietly = TRUE)
      request <- c(list(action = "predict", model = fit$signed, frame = frame), settings)
      columns <- unlist(exchange(session, folder, request)[["names"]])
      values <- readBin(file.path(folder, "predictions"), "double", nrow(newdata) * length(columns))
      values[is.nan(values)] <- NA
      if (identical(columns, "prediction")) return(stats::setNames(values, rownames(newdata)))
      matrix(values, nrow(newdata), length(columns), dimnames = list(rownames(newdata), columns))
    })
  })
}
