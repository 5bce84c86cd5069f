# Writes grouped.csv.gz, which is simulated, and grouped.json: what lme4, sandwich and MASS make of it.
# Run from this folder: Rscript grouped.R
suppressMessages({library(lme4); library(sandwich); library(MASS)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(11)
sizes <- rep(c(1, 1, 1, 1, 2, 2, 3, 3, 4, 4, 6, 6, 8, 8, 12, 12, 20, 20), 5)
id <- rep(seq_along(sizes), sizes)
n <- length(id)
d <- data.frame(site = paste0("s", (id - 1) %/% 18), g = (id - 1) %% 18, x = round(rnorm(n), 3),
                year = sample(2010:2020, n, TRUE), a = sample(c("lo", "mid", "top"), n, TRUE),
                k = sample(letters[1:10], n, TRUE), w = sample(1:3, n, TRUE), time = round(runif(n, 1, 4), 2))
eta <- 0.5 * d$x + 0.4 * (d$a == "mid") + rnorm(length(sizes), 0, 0.7)[id] + c(-0.6, -0.2, 0, 0.3, 0.6)[(id - 1) %/% 18 + 1]
d$y <- round(50 + eta + rnorm(n), 3)
d$event <- rbinom(n, 1, plogis(eta))
d$count <- rpois(n, d$time * exp(eta))
d$hits <- rbinom(n, 2 + d$w, plogis(eta))
d$misses <- 2 + d$w - d$hits
d$cost <- round(rgamma(n, 5, 5 / exp(1 + eta / 4)), 3)
d$flat <- round(d$x + ave(rnorm(n), id, FUN = function(e) e - mean(e)), 3)
d <- d[sample(n), ]
write.csv(d, gzfile("grouped.csv.gz"), row.names = FALSE, quote = FALSE)
d$id <- paste(d$site, d$g)

fit <- function(formula, family, link = NULL, weights = NULL, cluster = NULL, robust = NULL, quadrature = NULL) {
  options <- Filter(Negate(is.null), list(family = family, link = link, weights = weights, cluster = cluster, robust = robust, quadrature = quadrature))
  f <- as.formula(sub("| g)", "| id)", sub("site()", "site", formula, fixed = TRUE), fixed = TRUE))
  d$prior <- if (is.null(weights)) 1 else d[[weights]]
  name <- switch(family, gamma = "Gamma", `inverse-gaussian` = "inverse.gaussian", `negative-binomial` = "poisson", family)
  kind <- do.call(name, if (is.null(link)) list() else list(link = link))
  tight <- glm.control(1e-12, 200)
  if (grepl("|", formula, fixed = TRUE)) {
    control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-11)
    m <- if (family == "gaussian") lmer(f, d, weights = prior, REML = FALSE) else glmer(f, d, kind, control, weights = prior, nAGQ = max(1, quadrature))
    found <- list(estimate = fixef(m), std_error = sqrt(diag(as.matrix(vcov(m)))), sd = sqrt(VarCorr(m)[[1]][1]), dispersion = sigma(m)^2)
  } else {
    m <- if (family == "negative-binomial") glm.nb(f, d, weights = prior, control = tight) else glm(f, kind, d, prior, control = tight)
    v <- if (!is.null(cluster)) vcovCL(m, if (cluster == "g") d$id else d$site, type = if (is.null(robust)) "HC0" else robust)
         else if (is.null(robust)) vcov(m) else vcovHC(m, robust)
    found <- list(estimate = coef(m), std_error = sqrt(diag(v)), deviance = deviance(m), null_deviance = m$null.deviance)
    found$theta <- m$theta
    found$theta_std_error <- m$SE.theta
  }
  # With several nodes, lme4 leaves the saturated model's likelihood out of its AIC.
  if (!is.na(AIC(m)) && (is.null(quadrature) || startsWith(formula, "event") && is.null(weights))) found$aic <- AIC(m)
  c(list(formula = formula, options = options), found)
}
ratio <- function(small, large, family, a, b) {
  statistic <- 2 * as.numeric(logLik(b) - logLik(a))
  list(small = small, large = large, family = family, statistic = statistic, df = attr(logLik(b), "df") - attr(logLik(a), "df"))
}
jsonlite::write_json(list(
  mixed = list(
    fit("y ~ x + a + year + (1 | g)", "gaussian"),
    fit("y ~ 0 + k + offset(x) + (1 | g)", "gaussian", weights = "w"),
    fit("y ~ x + (1 | site())", "gaussian"),
    fit("flat ~ x + (1 | g)", "gaussian"),
    fit("event ~ x * a + (1 | g)", "binomial"),
    fit("event ~ x + (1 | g)", "binomial", "probit", "w"),
    fit("event ~ x + (1 | site())", "binomial", "cloglog"),
    fit("cbind(hits, misses) ~ x + k + (1 | g)", "binomial"),
    fit("count ~ x + offset(log(time)) + (1 | g)", "poisson")
  ),
  quadrature = list(
    fit("event ~ x * a + (1 | g)", "binomial", quadrature = 25),
    fit("event ~ x + (1 | g)", "binomial", quadrature = 2),
    fit("event ~ x + (1 | g)", "binomial", "probit", "w", quadrature = 5),
    fit("event ~ x + (1 | g)", "binomial", "cloglog", quadrature = 15),
    fit("cbind(hits, misses) ~ x + (1 | g)", "binomial", quadrature = 7),
    fit("count ~ x + offset(log(time)) + (1 | g)", "poisson", quadrature = 9)
  ),
  wald = local({
    m <- glm(event ~ x + a, binomial, d, control = glm.control(1e-12))
    drop(coef(m)[3:4] %*% solve(vcovCL(m, d$id, type = "HC0")[3:4, 3:4], coef(m)[3:4]))
  }),
  clustered = list(
    fit("y ~ x + year + k", "gaussian", weights = "w", cluster = "g"),
    fit("y ~ x", "gaussian", cluster = "g", robust = "HC1"),
    fit("y ~ 0 + x + time", "gaussian", cluster = "site()"),
    fit("event ~ x + a", "binomial", "probit", cluster = "g"),
    fit("cbind(hits, misses) ~ x", "quasibinomial", cluster = "g"),
    fit("count ~ x + offset(log(time))", "poisson", cluster = "g"),
    fit("cost ~ x", "gamma", cluster = "g"),
    fit("cost ~ x", "inverse-gaussian", "log", cluster = "g")
  ),
  theta = list(
    fit("count ~ x + a + year", "negative-binomial"),
    fit("count ~ x + k + offset(log(time))", "negative-binomial", weights = "w"),
    fit("count ~ x", "negative-binomial", robust = "HC0"),
    fit("count ~ x + offset(log(time))", "negative-binomial", cluster = "g")
  ),
  comparisons = list(
    ratio("y ~ x + (1 | g)", "y ~ x + a + (1 | g)", "gaussian", lmer(y ~ x + (1 | id), d, FALSE), lmer(y ~ x + a + (1 | id), d, FALSE)),
    ratio("y ~ x", "y ~ x + (1 | g)", "gaussian", glm(y ~ x, data = d), lmer(y ~ x + (1 | id), d, FALSE)),
    ratio("count ~ x", "count ~ x + a", "negative-binomial", glm.nb(count ~ x, d), glm.nb(count ~ x + a, d))
  )
), "grouped.json", digits = 10, auto_unbox = TRUE)
