\name{smr_fit-methods}
\alias{predict.smr_glm}
\alias{predict.smr_coxph}
\alias{anova.smr_fit}
\alias{confint.smr_fit}
\alias{summary.smr_glm}
\alias{summary.smr_coxph}
\title{Methods for Fits}
\description{
Fits from \code{\link{smr_glm}} and \code{\link{smr_coxph}} have these methods, and those for \code{print}, \code{coef},
\code{vcov}, \code{nobs}, \code{logLik}, \code{AIC}, \code{BIC}, \code{update}, and \pkg{broom}'s \code{tidy} and
\code{glance}. Only \code{update} asks the sites, so the others work after the federation is closed.
}
\usage{
\method{summary}{smr_glm}(object, ...)

\method{summary}{smr_coxph}(object, conf.int = object$result[["level"]], ...)

\method{confint}{smr_fit}(object, parm, level = object$result[["level"]], ...)

\method{predict}{smr_glm}(object, newdata = NULL, type = c("link", "response"),
        site = NULL, skip_unseen = FALSE, ...)

\method{predict}{smr_coxph}(object, newdata = NULL, type = c("lp", "risk", "survival"),
        site = NULL, skip_unseen = FALSE, reference = "zero", ...)

\method{anova}{smr_fit}(object, ..., test = NULL)
}
\arguments{
\item{object}{A fit.}
\item{conf.int, level}{The confidence level. By default the fit's, which is 0.95 unless it was given \code{level}.}
\item{parm}{The names or numbers of some coefficients. By default all.}
\item{newdata}{A data frame. It is needed, since the fit's own rows stay at the sites.}
\item{type}{What to predict. \code{"survival"} needs a fit with \code{baseline} times, and \code{site}.}
\item{site}{The site that the rows belong to. A model with \code{site()} needs it.}
\item{skip_unseen}{Whether a row with a level that the fit never saw gets \code{NA}. By default that is an error.}
\item{reference}{A Cox model's predictions are relative to a row with zeros and reference levels. This is
  \code{coxph}'s \code{reference = "zero"}, and not its default.}
\item{test}{\code{"Chisq"}, \code{"LRT"} or \code{"F"}, or \code{FALSE} for none. By default F if the dispersion is
  estimated, and otherwise chi-squared.}
\item{...}{For \code{anova}, further fits of the same rows. The others take no further argument.}
}
\details{
Intervals are Wald's, from the t distribution where the tests are. Fits with robust errors or imputation are compared by Wald tests. As
for \code{coxph}, \code{nobs} of a Cox model counts its events.

What a fit lacks is \code{NA}: an aliased term's estimate, a penalised fit's standard errors, or the likelihood of a quasi
family. There are no residuals, fitted values or standard errors of predictions.
}
\value{
What the methods for \code{glm} and \code{coxph} return. \code{predict} returns a matrix with a column for each category
of an ordinal or multinomial response, or for each time with \code{type = "survival"}.
}
