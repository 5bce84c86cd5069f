\name{smr_describe}
\alias{smr_describe}
\title{Describe the Sites' Columns}
\description{
A paper's Table 1: counts, means, quartiles and levels, overall or by groups.
}
\usage{
smr_describe(columns = NULL, federation, by = NULL, subset = NULL,
             weights = NULL, ...)
}
\arguments{
\item{columns}{Names, as \code{c("age", "sex")}, or a one-sided formula, as \code{~ age + log(pay)}. By default all that
  the sites share. The federation may come first instead.}
\item{federation}{From \code{\link{smr_connect}} or \code{\link{smr_simulate}}.}
\item{by}{A column or an expression that makes the groups, such as \code{arm} or \code{site()}.}
\item{subset, weights}{As for \code{\link{smr_glm}}.}
\item{...}{Further options of \command{smr-server describe}, such as \code{tests = TRUE}, \code{quantiles = c(0.1, 0.9)} or
  \code{report = "table.html"}.}
}
\details{
Counts are exact. Sites round their means and standard deviations, and quantiles come from bins. A figure that too few
rows are behind is withheld, with a warning.
}
\value{
An object of class \code{smr_table}, which prints as the table. \code{as.data.frame} and \pkg{broom}'s \code{tidy} give a
row for each column, group and level. There a withheld figure is \code{NA}, and a date is in days since 1970.
}
\examples{
\donttest{
if (nzchar(Sys.which("smr-server"))) {
  federation <- smr_simulate(split(quakes, quakes$long > 181.5))
  print(smr_describe(~ mag + stations, federation, by = depth > 300))
  close(federation)
}
}
}
