\name{smr_survfit}
\alias{smr_survfit}
\title{Survival Curves Across the Sites}
\description{
Kaplan-Meier curves with log-rank tests, or cumulative incidences if the event is a factor. They are close to those of
\code{survival::survfit} on the pooled rows, and not equal, since each site blurs its times.
}
\usage{
smr_survfit(formula, federation, subset = NULL, times = NULL,
            conf.int = NULL, ...)
}
\arguments{
\item{formula}{Such as \code{Surv(time, status) ~ arm}, or \code{Surv(time, status) ~ 1} for one curve.}
\item{federation}{From \code{\link{smr_connect}} or \code{\link{smr_simulate}}.}
\item{subset}{As for \code{\link{smr_glm}}.}
\item{times}{The times that \code{summary} reports. By default round ones.}
\item{conf.int}{The confidence level, by default 0.95.}
\item{...}{Further options of \command{smr-server survival}, such as \code{sites} or \code{report = "curves.html"}.}
}
\value{
An object of class \code{smr_survfit}. \code{print} gives each curve's events and median, and the tests. \code{summary}
and \pkg{broom}'s \code{tidy} give the curves at \code{times}, and \code{plot} draws them. A point that is blurred too
much is \code{NA}. \code{stratified.logrank} is the exact test within sites, and \code{logrank} the one over all sites.
}
\examples{
\donttest{
if (nzchar(Sys.which("smr-server")) && requireNamespace("survival")) {
  rows <- survival::rotterdam
  federation <- smr_simulate(split(rows, rows$pid \%\% 2))
  curves <- smr_survfit(Surv(dtime, death) ~ size, federation, times = c(365, 1825))
  print(summary(curves))
  plot(curves)
  close(federation)
}
}
}
