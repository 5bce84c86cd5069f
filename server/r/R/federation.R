# A connection to a federation, real or simulated.

smr_connect <- function(home = NULL) {
  if (is.null(home) && nzchar(Sys.getenv("SMR_HOME"))) home <- Sys.getenv("SMR_HOME")
  home <- whole_path(home, "home")
  open_federation(function(session) ask(session, "connect", home = home))
}

smr_simulate <- function(data, policy = NULL, pool = FALSE) {
  if (missing(data)) abort("options", "Give `data`: a list with one data frame for each site.")
  data <- named_sites(data)
  settings <- list(policy = whole_path(policy, "policy"), pool = check_flag(pool, "pool"))
  frames <- Filter(is.data.frame, data)
  factors <- pooled_factors(frames)
  levels <- lapply(seq_along(factors), function(at) list(name = names(factors)[[at]], levels = I(factors[[at]]$levels)))
  federation <- open_federation(function(session) {
    with_request_folder(session, function(folder) {
      sites <- unname(Map(site_request, names(data), data, folder))
      exchange(session, folder, c(list(action = "simulate", sites = sites, levels = levels), settings))
    })
  })
  if (length(frames) == length(data)) {
    federation$columns <- as_utf8(unique(unlist(lapply(frames, names))))
    federation$factors <- factors
    federation$dates <- as_utf8(names(Filter(function(column) inherits(column, "Date"), as.list(frames[[1]]))))
  }
  federation
}

named_sites <- function(data) {
  data <- if (is.data.frame(data)) list(data) else if (is.character(data)) as.list(data) else data
  if (!is.list(data) || !length(data) || !all(vapply(data, function(x) is.data.frame(x) || is_string(x), NA))) {
    abort("options", "`data` must be a list with one data frame, or one folder, for each site, as split() gives.")
  }
  given <- as_utf8(names(data) %||% character(length(data)))
  given <- ifelse(is.na(given) | given == "", paste0("site", seq_along(data)), given)
  # split() names sites by a factor's levels, which may have any characters.
  given <- substr(sub("^[._-]+", "", gsub("(*UCP)[^\\w.-]+", "-", given, perl = TRUE)), 1, 40)
  given[given == ""] <- paste0("site", which(given == ""))
  if (anyDuplicated(given)) abort("options", "Two sites are named ", given[duplicated(given)][[1]], ". Rename one.")
  stats::setNames(lapply(data, identity), given)
}

site_request <- function(name, source, folder) {
  if (is.data.frame(source)) {
    if (!nrow(source) || !ncol(source)) abort("options", "The data frame of ", name, " is empty. Leave it out.")
    return(list(name = name, frame = write_frame(source, folder, paste("The data frame of", name))))
  }
  if (!dir.exists(source)) abort("options", source, " is not a folder. Give the folder of one site's files.")
  list(name = name, path = whole_path(source, "data"))
}

# start(session) returns the federation's `sites` and any `home`.
open_federation <- function(start) {
  session <- start_session()
  on.exit(stop_session(session))
  found <- start(session)
  federation <- structure(new.env(parent = emptyenv()), class = "smr_federation")
  federation$session <- session
  federation$home <- found[["home"]]
  federation$sites <- as.character(unlist(found[["sites"]]))
  reg.finalizer(federation, finalize_federation, onexit = TRUE)
  on.exit()
  federation
}

finalize_federation <- function(federation) abandon_session(federation$session)

session_of <- function(federation) {
  if (missing(federation) || !inherits(federation, "smr_federation")) {
    abort("options", "Give `federation`, from smr_connect() or smr_simulate(). It takes the place of `data`.")
  }
  if (!is_open(federation$session)) abort("closed", "This federation is closed. Connect or simulate again.")
  federation$session
}

close.smr_federation <- function(con, ...) {
  stop_session(con$session)
  invisible()
}

print.smr_federation <- function(x, ...) {
  what <- if (is.null(x$home)) "A simulated federation" else paste("The federation of", x$home)
  cat(what, if (!is_open(x$session)) ", closed", "\nSites: ", toString(x$sites), "\n", sep = "")
  invisible(x)
}
