# Writes cox_reference.csv and cox_reference.json. Run it in this folder. Written with survival 3.5.
library(survival)
library(jsonlite)
set.seed(16)
n <- 600
d <- data.frame(
  centre = rep(c("a", "b", "c"), each = n / 3), family = sample(60, n, TRUE), ward = sample(c("u", "v"), n, TRUE),
  age = round(rnorm(n, 60, 10), 1), arm = sample(c("high", "low", "none"), n, TRUE), dose = round(rexp(n), 3),
  w = round(runif(n, 0.5, 3), 2), copies = sample(3, n, TRUE)
)
failure <- rexp(n, exp(0.04 * (d$age - 60) + 0.5 * (d$arm == "high") + 0.3 * d$dose + 0.4 * (d$centre == "b")) / 400)
leaving <- runif(n, 0, 700)
d$time <- floor(pmin(failure, leaving))
d$time[seq(7, n, 19)] <- 0
d$event <- as.integer(failure <= leaving)
d$status <- d$event + 1
d$year <- ceiling(d$time / 200)
d$start <- ifelse(runif(n) < 0.6, floor(d$time * runif(n, 0, 1.02)), -1)
d$level <- c(a = 0.1, b = 0.7, c = 0.3)[d$centre]
d$safe <- as.integer(d$event == 0 & runif(n) < 0.2)
d$age[c(5, 300)] <- NA
d$family[11] <- NA
write.csv(d, "cox_reference.csv", row.names = FALSE, na = "")

cox <- function(formula, weights = NULL, cluster = NULL, robust = NULL, where = NULL) {
  rows <- if (is.null(where)) d else d[eval(str2lang(where), d), ]
  given <- list(as.formula(paste(formula, "+ strata(centre)")), data = rows, robust = robust)
  if (!is.null(weights)) given$weights <- rows[[weights]]
  if (!is.null(cluster)) given$cluster <- ifelse(is.na(rows[[cluster]]), NA, paste(rows$centre, rows[[cluster]]))
  fit <- suppressWarnings(do.call(coxph, Filter(Negate(is.null), given)))
  list(
    formula = formula, options = Filter(Negate(is.null), list(weights = weights, cluster = cluster, robust = robust, where = where)),
    terms = I(names(coef(fit))), estimate = I(unname(coef(fit))), std_error = I(unname(sqrt(diag(vcov(fit))))),
    rows = fit$n, events = fit$nevent, loglik = fit$loglik, score = fit$score
  )
}
fits <- list(
  plain = cox("Surv(time, event) ~ age + arm * dose"),
  one_two = cox("Surv(time, status) ~ age"),
  logical = cox("Surv(time, status == 2) ~ arm - 1"),
  heavy_ties = cox("Surv(year, event) ~ age + arm"),
  late_entry = cox("Surv(start, time, event) ~ age + arm + strata(ward)"),
  many_strata = cox("Surv(time, event) ~ age + dose + strata(family)"),
  offset = cox("Surv(time, event) ~ age + offset(dose / 3)"),
  whole_weights = cox("Surv(year, event) ~ age + arm", weights = "copies"),
  sampling_weights = cox("Surv(start, time, event) ~ age + arm", weights = "w"),
  robust = cox("Surv(year, event) ~ age + dose", robust = TRUE),
  clusters = cox("Surv(start, time, event) ~ age + arm", weights = "w", cluster = "family"),
  aliased = cox("Surv(time, event) ~ age + I(2 * age + 1) + level + dose"),
  filtered_to_ones = cox("Surv(time, status) ~ age", where = "centre != 'a' | status == 1")
)
monotone <- cox("Surv(time, event) ~ age + safe")
zph <- cox.zph(coxph(Surv(start, time, event) ~ age + arm + strata(ward), d[d$start < d$time, ], ties = "efron"))$table
curves <- summary(survfit(Surv(year, event) ~ ward, d), times = 0:2)
writeLines(toJSON(list(
  fits = fits, monotone = monotone, zph = as.list(zph[, "chisq"]),
  curves = curves[c("surv", "lower", "upper", "n.risk")], log_rank = survdiff(Surv(year, event) ~ ward, d)$chisq
), digits = 12, auto_unbox = TRUE, na = "null"), "cox_reference.json")
