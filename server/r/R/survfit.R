# Survival curves, as the survival package lays them out.

smr_survfit <- function(formula, federation, subset = NULL, times = NULL, conf.int = NULL, ...) {
  formula <- as_model_formula(formula, parent.frame())
  if ("weights" %in% names(match.call())) abort("options", "Survival curves take no weights. Leave them out.")
  options <- read_options(...)
  scope <- new_scope(federation, options[["sites"]], environment(), formula)
  written <- write_formula(formula, scope)
  options <- add_options(
    options,
    where = argument_text("subset", scope),
    times = option_value(times, "times"),
    level = if (!is.null(conf.int)) check_level(conf.int, "conf.int")
  )
  reply <- ask(scope$session, "survival", formula = written$text, options = options)
  curves <- new_survfit(reply, term_namer(scope$session, written$renamed))
  curves$call <- match.call()
  curves
}

new_survfit <- function(reply, name_terms = identity) {
  result <- reply[["result"]]
  curves <- result[["curves"]]
  variables <- as.character(reply[["variables"]])
  strata <- strata_names(texts_in(curves, "group"), name_terms(variables))
  causes <- texts_in(curves, "cause")
  fields <- c("rows", "events", if (anyNA(causes)) c("median", "median_conf_low", "median_conf_high"))
  table <- do.call(cbind, lapply(fields, numbers_in, records = curves))
  columns <- c("n", "events", "median", paste0(result[["level"]], c("LCL", "UCL")))[seq_along(fields)]
  labels <- if (anyNA(causes)) strata else if (is.null(strata)) causes else paste0(strata, ", ", causes)
  dimnames(table) <- list(labels %||% "", columns)
  parts <- list(
    table = table,
    points = points_frame(lapply(curves, `[[`, "points"), strata, causes),
    steps = points_frame(reply[["steps"]], strata, causes),
    conf.int = result[["level"]],
    logrank = test_vector(result[["log_rank_test"]]),
    stratified.logrank = test_vector(result[["stratified_log_rank_test"]]),
    job = result[["job"]],
    result = result
  )
  structure(parts, class = "smr_survfit")
}

# "arm=new, sex=F" for the group "new, F". A label with a comma of its own leaves its group's name as it is.
strata_names <- function(groups, variables) {
  if (!length(variables)) return(NULL)
  variables <- gsub("^`|`$", "", variables)
  levels <- if (length(variables) == 1) as.list(groups) else strsplit(groups, ", ", fixed = TRUE)
  named <- vapply(levels, function(own) paste0(variables, "=", own, collapse = ", "), "")
  ifelse(lengths(levels) == length(variables), named, groups)
}

# Under broom's names. `points` has a list for each curve.
points_frame <- function(points, strata, causes) {
  height <- if (anyNA(causes)) "survival" else "incidence"
  fields <- c(time = "time", n.risk = "at_risk", estimate = height, conf.high = "conf_high", conf.low = "conf_low")
  frame <- list2DF(lapply(fields, numbers_in, records = do.call(c, points)))
  if (!anyNA(causes)) frame$state <- rep(causes, lengths(points))
  if (!is.null(strata)) frame$strata <- rep(strata, lengths(points))
  frame
}

by_curve <- function(points) {
  labels <- do.call(paste, c(points[intersect(c("strata", "state"), names(points))], sep = ", "))
  if (length(labels)) split(points, factor(labels, unique(labels))) else list(points)
}

print_curves_call <- function(curves) {
  if (!is.null(curves[["call"]])) cat("Call: ", call_text(curves), "\n\n", sep = "")
}

print.smr_survfit <- function(x, digits = max(getOption("digits") - 4, 3), ...) {
  print_curves_call(x)
  print(x$table, digits = digits)
  writeLines(c(
    "",
    test_line("Log-rank test within sites: Chisq= ", x$stratified.logrank, " on ", ", p= ", digits),
    test_line("Log-rank test over all sites: Chisq= ", x$logrank, " on ", ", p= ", digits),
    paste0("Each site has blurred its times. Job ", x$job, ".")
  ))
  invisible(x)
}

summary.smr_survfit <- function(object, times = NULL, ...) {
  check_no_dots("summary", ...)
  points <- object$points
  if (!all(times %in% points$time)) {
    abort("options", "The curves were not reported at all of these times. Give `times` to smr_survfit().")
  }
  if (!is.null(times)) points <- points[points$time %in% times, ]
  as_factor <- function(labels) if (!is.null(labels)) factor(labels, unique(labels))
  parts <- list(
    time = points$time, n.risk = points$n.risk, surv = points$estimate,
    lower = points$conf.low, upper = points$conf.high,
    strata = as_factor(points[["strata"]]), state = as_factor(points[["state"]]),
    table = object$table, conf.int = object$conf.int, call = object[["call"]], points = points
  )
  if (!is.null(parts$state)) names(parts)[[3]] <- "pstate"
  structure(parts, class = "summary.smr_survfit")
}

print.summary.smr_survfit <- function(x, digits = max(getOption("digits") - 4, 3), ...) {
  print_curves_call(x)
  height <- if (is.null(x[["state"]])) "survival" else "incidence"
  columns <- c("time", "n.risk", height, paste0(c("lower ", "upper "), 100 * x$conf.int, "% CI"))
  curves <- by_curve(x$points)
  for (at in seq_along(curves)) {
    if (!is.null(names(curves))) cat(strrep(" ", 15), names(curves)[[at]], "\n")
    shown <- curves[[at]][c("time", "n.risk", "estimate", "conf.low", "conf.high")]
    print(stats::setNames(shown, columns), digits = digits, row.names = FALSE)
    cat("\n")
  }
  invisible(x)
}

nobs.smr_survfit <- function(object, ...) object$result[["rows"]]

plot.smr_survfit <- function(x, col = seq_len(nrow(x$table)), lty = 1, lwd = 1, xlim = range(0, x$steps$time),
                             ylim = c(0, 1), xlab = "Time", ylab = NULL, ...) {
  start <- as.numeric(is.null(x$steps[["state"]]))
  ylab <- ylab %||% if (start == 1) "Survival" else "Cumulative incidence"
  graphics::plot.default(NA, xlim = xlim, ylim = ylim, xlab = xlab, ylab = ylab, ...)
  curves <- by_curve(x$steps)
  for (at in seq_along(curves)) {
    own <- function(values) rep_len(values, length(curves))[[at]]
    steps <- curves[[at]]
    heights <- c(start, steps$estimate)
    graphics::lines(c(0, steps$time), heights, type = "s", col = own(col), lty = own(lty), lwd = own(lwd))
  }
  if (length(curves) > 1) {
    corner <- if (start == 1) "topright" else "topleft"
    graphics::legend(corner, names(curves), col = col, lty = lty, lwd = lwd, bty = "n")
  }
  invisible(x)
}
