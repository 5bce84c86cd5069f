\name{smr_glm}
\alias{smr_glm}
\alias{smr_coxph}
\title{Fit a Model Across the Sites}
\description{
\code{smr_glm} gives the fit of \code{\link{glm}} on the sites' pooled rows. \code{smr_coxph} gives that of
\code{survival::coxph}, with each site as a stratum of its own.
}
\usage{
smr_glm(formula, family = stats::gaussian, federation, weights = NULL,
        subset = NULL, offset = NULL, cluster = NULL, ...)

smr_coxph(formula, federation, weights = NULL, subset = NULL,
          cluster = NULL, ties = "efron", ...)
}
\arguments{
\item{formula}{A formula, or its text. Sites know a closed list of functions, which is in \file{docs/formulas.md} of the
  checkout. \code{site()} is a factor of the sites, and \code{(1 | g)} a random intercept.}
\item{family}{A family object, its function or its name. Also \code{"negative-binomial"}, \code{"ordinal"} or
  \code{"multinomial"}. With a function or a name, \code{link} may be among the further options.}
\item{federation}{From \code{\link{smr_connect}} or \code{\link{smr_simulate}}.}
\item{weights, subset, offset}{Expressions in the sites' columns, as for \code{glm}. Each may also be a quoted expression,
  a one-sided formula or text. \code{fitted(fit)} in one is an earlier fit's mean for each row.}
\item{cluster}{A column, for cluster-robust standard errors.}
\item{ties}{Only Efron's method is available.}
\item{...}{Further options of \command{smr-server fit}, with underscores for dashes: for example \code{robust = TRUE},
  \code{sites = c("north", "south")}, \code{impute = 20}, \code{penalty = "bic"}, \code{baseline = c(365, 1825)} or \code{report = "fit.html"}.}
}
\details{
A name in the formula or in these expressions is a column if the sites have one, and otherwise a variable of yours. Its
value is then sent to the sites. It must be one number, text or date, or a list of them for \code{\%in\%}, \code{cut},
\code{factor} or a spline. A vector with a value for each row is an error.

Factors have treatment contrasts, also ordered ones, and unused levels are dropped. Rows with a missing value are left
out, with a warning. A fit that does not converge is an error.
}
\value{
An object of class \code{smr_glm} or \code{smr_coxph}, with \link[=predict.smr_glm]{the usual methods}. Its \code{job} is
the job's id, and its \code{result} all that \command{smr-server fit --json} prints, as a list.
}
\examples{
\donttest{
if (nzchar(Sys.which("smr-server"))) {
  federation <- smr_simulate(split(quakes, quakes$long > 181.5))
  least <- 100
  fit <- smr_glm(stations ~ mag, quasipoisson, federation, subset = depth > least)
  print(summary(fit))
  print(predict(fit, data.frame(mag = 5), type = "response"))
  close(federation)
}
}
}
