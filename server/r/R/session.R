# The `smr-server r-session` process that does the work. server/smr_server/_cli/r_session.py has the other end.

open_sessions <- new.env()

# pipe() always starts a shell. It gets this fixed line and nothing else: paths reach it as variables, which it does
# not interpret. It outlives a crash of smr-server, and leaves the file `ended` to say so.
session_command <- paste(
  "trap '' INT; exec >\"$SMR_R_FOLDER/log\" 2>&1;",
  "LD_LIBRARY_PATH=\"$SMR_R_LIBRARIES\" \"$SMR_R_PROGRAM\" r-session \"$SMR_R_FOLDER\" \"$PPID\";",
  "true >\"$SMR_R_FOLDER/ended\""
)

installation_advice <- paste(
  "Install it with `pip install /path/to/checkout`, from the checkout that this R package came from.",
  "Then put it on the PATH, or set options(smr.server = \"/path/to/smr-server\")."
)

find_server <- function() {
  name <- getOption("smr.server", "smr-server")
  if (!is_string(name)) abort("not-installed", "The option smr.server must be the path of smr-server, as text.")
  folders <- strsplit(Sys.getenv("PATH"), ":", fixed = TRUE)[[1]]
  paths <- if (grepl("/", name, fixed = TRUE)) path.expand(name) else file.path(folders, name)
  usable <- paths[file.access(paths, 1) == 0 & !dir.exists(paths)]
  if (!length(usable)) abort("not-installed", "The program ", name, " was not found. ", installation_advice)
  usable[[1]]
}

# R puts the system's folders first in LD_LIBRARY_PATH. A Python from pyenv or conda would then load the system's
# libpython, and fail in its first extension.
users_libraries <- function() {
  listing <- "unset LD_LIBRARY_PATH; . \"$R_HOME/etc$R_ARCH/ldpaths\" && echo \"$LD_LIBRARY_PATH\""
  from_r <- suppressWarnings(system(listing, intern = TRUE, ignore.stderr = TRUE))
  folders <- function(paths) unlist(strsplit(paths, ":", fixed = TRUE))
  paste(setdiff(folders(Sys.getenv("LD_LIBRARY_PATH")), c("", folders(from_r))), collapse = ":")
}

start_session <- function() {
  program <- find_server()
  session <- new.env()
  session$owner <- Sys.getpid()
  session$folder <- tempfile("smr-r-", normalizePath(tempdir(check = TRUE)))
  dir.create(session$folder, mode = "0700")
  Sys.setenv(SMR_R_PROGRAM = program, SMR_R_FOLDER = session$folder, SMR_R_LIBRARIES = users_libraries())
  on.exit(Sys.unsetenv(c("SMR_R_PROGRAM", "SMR_R_FOLDER", "SMR_R_LIBRARIES")))
  session$input <- pipe(session_command, "w")
  open_sessions[[basename(session$folder)]] <- session
  session
}

# A federation that was read from a file has only a copy of its session. And after closeAllConnections(), the
# connection's number may belong to another.
is_open <- function(session) {
  if (!identical(open_sessions[[basename(session$folder)]], session)) return(FALSE)
  number <- as.integer(session$input)
  number %in% getAllConnections() && identical(attr(getConnection(number), "conn_id"), attr(session$input, "conn_id"))
}

has_ended <- function(session) !dir.exists(session$folder) || file.exists(file.path(session$folder, "ended"))

send_order <- function(session, ...) {
  if (is_open(session) && !has_ended(session)) {
    writeLines(paste(...), session$input)
    flush(session$input)
  }
}

# Returns once the process has cleaned up. A fork of R, as from mclapply(), leaves its parent's session alone.
stop_session <- function(session) {
  key <- basename(session$folder)
  if (session$owner != Sys.getpid() || !identical(open_sessions[[key]], session)) return(invisible())
  if (is_open(session)) {
    try(send_order(session, "close"), silent = TRUE)
    try(close(session$input), silent = TRUE)
  }
  rm(list = key, envir = open_sessions)
  unlink(session$folder, recursive = TRUE)
}

.onUnload <- function(libpath) {
  for (session in as.list(open_sessions)) stop_session(session)
}

# Calls use(folder) with a new folder for one request's files.
with_request_folder <- function(session, use) {
  folder <- tempfile("request-", session$folder)
  if (has_ended(session) || !dir.create(folder, showWarnings = FALSE)) abort_ended(session)
  on.exit(unlink(folder, recursive = TRUE))
  use(folder)
}

ask <- function(session, action, ...) {
  request <- list(action = action, ...)
  with_request_folder(session, function(folder) exchange(session, folder, request))
}

# Warnings wait for the end, so that a handler that exits at the first does not cancel a job that is under way.
exchange <- function(session, folder, request) {
  write_json(request, file.path(folder, "request.json"))
  on.exit(send_order(session, "stop", basename(folder)))
  send_order(session, "start", basename(folder))
  warnings <- list()
  number <- 0L
  repeat {
    number <- number + 1L
    reply <- await_reply(session, file.path(folder, paste0(number, ".json")))
    switch(names(reply)[[1]],
      message = message(reply[["message"]]),
      warning = warnings <- c(warnings, list(reply)),
      break
    )
  }
  on.exit()
  for (each in warnings) warn(each[["code"]] %||% "uncoded", each[["warning"]])
  if (!is.null(reply[["error"]])) abort(reply[["code"]], reply[["error"]])
  reply[["value"]]
}

await_reply <- function(session, path) {
  pause <- 0.002
  while (!file.exists(path)) {
    if (has_ended(session)) abort_ended(session)
    Sys.sleep(pause)
    pause <- min(pause * 1.2, 0.05)
  }
  read_json(path)
}

abort_ended <- function(session) {
  log <- file.path(session$folder, "log")
  last <- if (file.exists(log)) utils::tail(readLines(log, warn = FALSE), 3)
  stop_session(session)
  advice <- "Connect or simulate again. If it never starts, it may be older than this package."
  abort("stopped", paste(c("smr-server has stopped.", last, advice, installation_advice), collapse = "\n"))
}

# For work that asks no site. Any open session will do, and spares the start of one.
with_any_session <- function(use) {
  session <- Find(function(each) is_open(each) && !has_ended(each), as.list(open_sessions))
  if (is.null(session)) {
    session <- start_session()
    session$is_abandoned <- TRUE
  }
  session$is_borrowed <- TRUE
  on.exit({
    session$is_borrowed <- FALSE
    if (isTRUE(session$is_abandoned)) stop_session(session)
  })
  use(session)
}

# The garbage collector may find a federation unused just while its session is borrowed.
abandon_session <- function(session) {
  session$is_abandoned <- TRUE
  if (!isTRUE(session$is_borrowed)) stop_session(session)
}
