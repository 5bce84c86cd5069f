\name{smr_study}
\alias{smr_study}
\title{Run a Study Plan}
\description{
Proposes a study plan to the sites, waits for their operators to approve it, and runs all its analyses.
}
\usage{
smr_study(plan, federation = NULL, out = NULL, sites = NULL, timeout = NULL)
}
\arguments{
\item{plan}{The path of the plan's YAML file. \file{docs/studies.md} of the checkout describes it.}
\item{federation}{From \code{\link{smr_connect}} or \code{\link{smr_simulate}}. Without one, the plan runs on dummy rows.}
\item{out}{A folder for the report, the tables and the transcripts.}
\item{sites}{The names of the sites to ask. By default all, or those that the plan was proposed to before.}
\item{timeout}{The seconds to wait, by default a day. The study goes on at the sites after that, and after an interrupt.}
}
\details{
A message gives the study's code, which each operator needs. In a simulation the operators approve at once.

Call it again with the same plan to take the study up, or to get its stored results. So may any of the plan's
\code{analysts}. A changed plan replaces the study of its name, and needs new approvals. So do \code{sites}, unless
the same analyst gave the same before.
}
\value{
An object of class \code{smr_study}, which prints all results. It has the study's \code{name} and \code{code}, whether the
rows were \code{dummy}, the path of the \code{report}, and for each analysis its entry in \code{states} and in
\code{analyses}. Those are objects as from \code{\link{smr_glm}}, \code{\link{smr_coxph}}, \code{\link{smr_describe}} and
\code{\link{smr_survfit}}. One that is not done is \code{NULL}, with a warning.
}
\examples{
\donttest{
if (nzchar(Sys.which("smr-server"))) {
  plan <- tempfile(fileext = ".yaml")
  writeLines(c(
    "version: 1",
    "name: relapse",
    "variables: {age: {kind: number, range: [18, 100]}, relapse: {kind: boolean}}",
    "analyses: {by_age: {fit: relapse ~ age, family: binomial}}"
  ), plan)
  study <- smr_study(plan)
  print(summary(study$analyses$by_age))
}
}
}
