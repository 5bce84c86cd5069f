# R's families under smr-server's names.

family_names <- c(
  gaussian = "gaussian", binomial = "binomial", quasibinomial = "quasibinomial", poisson = "poisson",
  quasipoisson = "quasipoisson", Gamma = "gamma", inverse.gaussian = "inverse-gaussian"
)

# quasi() gives the estimates and errors of the family with its variance.
quasi_families <- c(
  constant = "gaussian", "mu(1-mu)" = "quasibinomial", mu = "quasipoisson",
  "mu^2" = "gamma", "mu^3" = "inverse-gaussian"
)

# Returns the `options` for smr-server, and the family's `object` if one was given.
# `link` is that of `...`, which only a name or a function leaves open.
read_family <- function(family, link) {
  if (inherits(family, "smr_federation")) {
    abort("options", "The second argument is `family`. Name the federation, as in smr_glm(y ~ x, federation = f).")
  }
  if (is_string(family) && family != "quasi") return(list(options = list(family = family)))
  leaves_link <- !inherits(family, "family") && !is.null(link)
  if (identical(family, "quasi")) family <- stats::quasi
  if (is.function(family)) family <- tryCatch(family(), error = function(error) NULL)
  if (!inherits(family, "family")) {
    abort("options", "`family` must be a family such as binomial(), its function, or a name such as \"ordinal\".")
  }
  options <- family_options(family)
  if (leaves_link) return(list(options = options))
  options$link <- if (family$link == "1/mu^2") "inverse-squared" else family$link
  list(options = options, object = family)
}

family_options <- function(family) {
  if (startsWith(family$family, "Negative Binomial(") && is.numeric(environment(family$variance)$.Theta)) {
    warn(
      "differs-from-r", "The negative binomial's dispersion is taken to be 1, as in MASS::glm.nb(), where ",
      "summary() of a glm() estimates it. family = \"negative-binomial\" with `theta` gives no such warning."
    )
    return(list(family = "negative-binomial", theta = as.vector(environment(family$variance)$.Theta)))
  }
  name <- if (family$family == "quasi") quasi_families[family$varfun] else family_names[family$family]
  if (!is_string(name)) {
    known <- toString(names(family_names))
    abort("options", "Sites cannot fit the family ", family$family, ". Choose from ", known, ".")
  }
  list(family = unname(name))
}

# R's object for the family of a result. Where R has none, one with just the names.
family_of <- function(result) {
  name <- names(family_names)[family_names == result[["family"]]]
  link <- if (result[["link"]] == "inverse-squared") "1/mu^2" else result[["link"]]
  if (length(name) && link != "loglog") return(getExportedValue("stats", name)(link = stats::make.link(link)))
  structure(list(family = result[["family"]], link = link), class = "family")
}
