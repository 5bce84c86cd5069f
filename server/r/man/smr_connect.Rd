\name{smr_connect}
\alias{smr_connect}
\alias{smr_simulate}
\alias{close.smr_federation}
\alias{smr_error}
\alias{smr_warning}
\alias{smr}
\alias{smr-package}
\title{Connect to a Federation, or Simulate One}
\description{
A federation is a set of sites that keep their own rows. It takes the place of \code{data} in \code{\link{smr_glm}},
\code{\link{smr_coxph}}, \code{\link{smr_describe}}, \code{\link{smr_survfit}} and \code{\link{smr_study}}.
}
\usage{
smr_connect(home = NULL)

smr_simulate(data, policy = NULL, pool = FALSE)

\method{close}{smr_federation}(con, ...)
}
\arguments{
\item{home}{The analyst's folder, from \command{smr-server init} or \command{smr-server join}. By default
  \env{SMR_HOME}, or else \file{~/.smr/server}.}
\item{data}{A list with one data frame, or the path of one folder, for each site. Its names become the sites' names,
  with a dash for any characters but letters, digits, dots and underscores.}
\item{policy}{The path of a \file{policy.yaml} for every site. By default they have the default policy.}
\item{pool}{Whether the sites answer as one pool, which needs three of them.}
\item{con}{A federation.}
\item{...}{Not used.}
}
\details{
The work is done by the program \command{smr-server}, which is looked for at \code{getOption("smr.server")}, and by
default on the \env{PATH}. Install it with \command{pip install /path/to/checkout}.

A simulation runs an aggregator and one process for each site on this machine. They apply the same privacy rules as real
sites. Its frames may hold numbers, logicals, factors, text, dates and times. Levels have the order that they would have
after \code{rbind()}.

A federation ends when it is closed, when nothing refers to it any more, or when \R ends, and leaves no process or file.
Its results stay usable. An interrupt cancels the job that is under way.
}
\section{Errors and warnings}{
Errors have the class \code{smr_error}, and warnings \code{smr_warning}. Each has a stable \code{code}, such as
\code{"unknown-column"} or \code{"aliased"}. While a job waits for a site or its operator, a message says so.
}
\value{
An object of class \code{smr_federation}. Its \code{sites} are the sites' names.
}
\examples{
\donttest{
if (nzchar(Sys.which("smr-server"))) {
  federation <- smr_simulate(split(quakes, quakes$long > 181.5))
  print(federation)
  print(tryCatch(smr_glm(mag ~ height, gaussian, federation), smr_error = function(error) error$code))
  close(federation)
}
}
}
