# Writes r_reference.json: what R makes of formulas and models on r_reference.csv, which it also writes.
# Run from this folder: Rscript r_reference.R (needs jsonlite, sandwich and MASS).
library(splines)
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(7)
n <- 600
d <- data.frame(
  x = round(rnorm(n), 3), z = round(runif(n, 1, 9), 3), age = sample(18:90, n, TRUE), k = sample(c(2, 10, 33), n, TRUE),
  a = sample(c("lo", "mid", "Top"), n, TRUE), b = sample(c("no", "yes"), n, TRUE), g = sample(letters[1:11], n, TRUE),
  flag = runif(n) < 0.4, w = sample(1:4, n, TRUE), site = rep(c("north", "south"), each = n / 2)
)
d$`odd name` <- round(rnorm(n), 3)
eta <- 0.4 * d$x + 0.3 * (d$a == "mid") + 0.2 * (d$site == "south")
d$y <- round(2 + eta + rnorm(n), 3)
d$event <- rbinom(n, 1, plogis(eta - 0.8))
d$count <- rnbinom(n, mu = d$z * exp(eta - 0.5), size = 3)
d$cost <- round(rgamma(n, 6, 6 / exp(1 + eta / 2)), 3)
d$hits <- rbinom(n, 3 + d$w, plogis(eta))
d$misses <- 3 + d$w - d$hits
d$share <- d$hits / (3 + d$w)
d$trials <- 3 + d$w
d$z[sample(n, 12)] <- NA
write.csv(d, "r_reference.csv", row.names = FALSE, na = "", quote = FALSE)
d <- read.csv("r_reference.csv", check.names = FALSE, stringsAsFactors = TRUE)

formulas <- c(
  "x + a", "a * b", "b:a", "a:x", "x + a:x", "x:a + b", "a + a:b", "a * b * x", "a * b - a", "(a + b) * x", "a:b + x:b + b",
  "(a + b + x)^2", "a * b * flag - a:b:flag", "0 + a", "a + b - 1", "0 + x + a:b", "0 + a:x + b", "-1 + x + z", "x + 0 + 1",
  "1", "x + x + z - z", "x + y", "g * x", "g:a", "factor(k) * log(z)", "as.factor(k)", "`odd name` * b", "flag", "0 + flag",
  "I(x^2) + I(x/z) + I(x * z - 1)", "I(-x^2) + I((x+z)/2) + I(2^-x)", "I(age>=65) + I(age %% 7) + I(age %/% 10)",
  "I(x > 0 & !flag | a == 'lo')", "I(a %in% c('lo', \"Top\")) + I(k != 10)", "I(is.na(z))", "I(age/1000) + I(x * 1e5) + I(z + .0001)",
  "log1p(z) + exp(x) + sqrt(z) + abs(x) + log10(z) + log2(age)", "poly(x, 3, raw = TRUE) * b", "poly(x, 1, raw = TRUE)",
  "poly(x, 2, raw = TRUE):poly(z, 2, raw = TRUE)", "cut(age, c(0, 30, 60, Inf))", "cut(age, c(18, 40, 90), right = FALSE)",
  "cut(age, breaks = c(18, 40, 90), include.lowest = TRUE)", "cut(x, c(-Inf, -0.5, 0.12345, 1000, 2000))",
  "cut(age, c(0, 50, 100), labels = c('young', 'old'))", "relevel(a, ref = 'mid') * b", "relevel(factor(k), '10')",
  "factor(a, levels = c('mid', 'lo'))", "ns(age, knots = c(40, 60), Boundary.knots = c(25, 80))",
  "ns(x, knots = 0, Boundary.knots = c(-1, 1)):b", "ns(x, Boundary.knots = c(-1, 1))", "x + offset(log(z)) + offset(x/2)"
)
for (i in 1:60) {
  terms <- replicate(sample(2:4, 1), paste(sample(c("a", "b", "x", "flag", "z"), sample(1:3, 1)), collapse = sample(c(":", "*"), 1)))
  formulas <- c(formulas, paste0(paste(terms, collapse = " + "), sample(c("", " - 1", " - a:b"), 1)))
}
formulas <- c(
  formulas, "a/x", "a/b/x", "(a + b)/x", "a/(x + z)", "a + x %in% a", "a + b + (x + z) %in% (a + b)", "a * b/x", "a/b * x",
  "(age > 50)", "age > 50", "(age > 50) * a", "(a == 'lo' | x < -1) + z", "(a != 'Top'):x", "x + !is.na(z)", "(!flag) + x",
  "((x > 0)) + (x > 0 & b == 'no')", "I(x**2)", "(a + b + x)**2", "splines::ns(age, knots = 50, Boundary.knots = c(25, 80))",
  "stats::poly(x, 2, raw = T) + base::log(z)", "stats::relevel(a, 'mid')", "log(z, 2) + log(age, base = 10) + log(z, exp(1))",
  "floor(log(age + 10, 10)) + ceiling(x) + trunc(x) + sign(x) + floor(x)", "round(x) + round(x, 2) + round(z, digits = 1) + round(age, -1)",
  "round(age/20, 1) + signif(z, 2) + signif(age, 1) + signif(x/7)", "sin(x) + cos(x) + tan(x/4) + atan(x) + tanh(x) + asinh(x) + expm1(x)",
  "asin(sqrt(share)) + acos(share) + plogis(x) + pnorm(x) + qlogis(z/10) + qnorm(z/10)", "pmin(x, 1) + pmax(x, z - 5, 0) + pmin(age, z * 10, 60)",
  "pmax(z, 4, na.rm = TRUE)", "ifelse(age >= 50, 1, 0) + ifelse(x > 0, log(x), 0)", "ifelse(x > 0, log(x), NA)", "ifelse(flag, x > 0, FALSE)",
  "ifelse(age < 30, 'young', ifelse(age < 60, 'mid', 'old')) * x", "ifelse(z > 5, 'high', 0)", "ifelse(a == 'lo', NA, as.character(a))",
  "ifelse(is.na(z), 5, z) + xor(flag, x > 0)", "as.numeric(flag) + as.integer(x * 3) + as.double(b == 'yes') + as.logical(count)",
  "as.numeric(cut(age, c(0, 30, 60, 90))) + as.integer(factor(a, levels = c('mid', 'Top', 'lo')))", "as.numeric(as.character(factor(k)))",
  "as.numeric(relevel(cut(age, c(0, 30, 60, 90)), 3))", "as.character(w) + droplevels(a)", "interaction(a, b)", "interaction(factor(k), flag, b) + x",
  "interaction(w, b, sep = '_', drop = TRUE)", "interaction(a, b, lex.order = TRUE):x", "interaction(w/2, k)", "interaction(k, w/2)",
  "interaction(cut(x, c(-9, 0.5, 9)), relevel(a, 'mid'))", "relevel(interaction(a, b), 'mid.no')", "relevel(a, 2)", "relevel(factor(k), ref = 2)",
  "relevel(cut(age, c(0, 10, 30, 60, 90)), 3)", "factor(k, labels = c('S', 'M', 'L')) * x", "factor(k, c(33, 2, 10), c('L', 'S', 'M'))",
  "relevel(factor(w, levels = 1:4, labels = c('few', 'few', 'some', 'many')), 'some')", "factor(flag, levels = c(T, F))", "I(w %in% 2:3)",
  "cut(age, seq(0, 100, by = 20), right = F)", "cut(age, seq(10, 90, length.out = 3), labels = FALSE)", "cut(age * 365, c(0, 40, 95) * 365, dig.lab = 6)",
  "scale(x, 1, 2) + scale(z, center = 5, scale = FALSE)", "bs(age, knots = c(40, 60), Boundary.knots = c(25, 80))",
  "bs(x, degree = 1, knots = 0, Boundary.knots = c(-4, 4)):b", "bs(z, degree = 2, Boundary.knots = c(0, 10))",
  "0 + ns(x, knots = 0, intercept = TRUE, Boundary.knots = c(-1, 1))", "0 + bs(x, knots = 0, intercept = TRUE, Boundary.knots = c(-1, 1))"
)
design <- function(formula, data = d) {
  frame <- suppressWarnings(model.frame(as.formula(formula), data, drop.unused.levels = TRUE))
  m <- suppressWarnings(model.matrix(attr(frame, "terms"), frame))
  # One weighted sum stands for each column.
  list(formula = formula, rows = nrow(m), names = I(colnames(m)), sums = I(unname(colSums(m * cos(seq_len(nrow(m)))))))
}
designs <- lapply(paste("y ~", formulas), design)
few <- d[c("x", "z", "age", "a", "flag", "odd name", "y", "cost")]
resolved <- lapply(c(
  "y ~ .", "log(cost) ~ age + . - x", "y ~ (. - z - cost - `odd name`)^2 + z", "y ~ . + a:x + offset(age/100)", "y ~ scale(x) + scale(age) * a",
  "y ~ scale(x) + z", "y ~ scale(z) + scale(log(cost), scale = FALSE) + scale(age, center = FALSE) + scale(x, center = 1)",
  "y ~ I(age - mean(age)) + I(z/sd(z, na.rm = TRUE)) + (x > mean(x))", "y ~ poly(x, 3, raw = FALSE):flag", "y ~ poly(x, 2, raw = FALSE) + z", "y ~ poly(age + 1950, 6, raw = F)",
  "y ~ poly(cost, 8, raw = FALSE)", "y ~ poly(age, 12, raw = FALSE)", "y ~ poly(scale(x)^2, 2, raw = FALSE) + scale(age)", "y ~ poly(x, raw = FALSE)",
  "y ~ sin(2 * pi * age/12) + (flag == T) + ifelse(x > 0, F, T)"
), design, data = few)

model <- function(formula, family, link, r_family, weights = NULL, where = NULL, theta = NULL, r_formula = formula) {
  rows <- if (is.null(where)) d else d[which(eval(parse(text = where), d)), ]
  rows$.w <- if (is.null(weights)) 1 else rows[[weights]]
  m <- glm(as.formula(r_formula), r_family, rows, weights = .w, control = list(epsilon = if (link == "identity") 1e-8 else 1e-14, maxit = 200))
  s <- if (is.null(theta)) summary(m) else summary(m, dispersion = 1)
  list(
    formula = formula, options = Filter(Negate(is.null), list(family = family, link = link, weights = weights, where = where, theta = theta)),
    terms = I(names(coef(m))), table = unname(coef(s)), rows = nobs(m), deviance = m$deviance, null_deviance = m$null.deviance,
    dispersion = s$dispersion, aic = m$aic, df_residual = m$df.residual, df_null = m$df.null,
    HC0 = I(unname(sqrt(diag(sandwich::sandwich(m))))), HC1 = I(unname(sqrt(diag(sandwich::sandwich(m, adjust = TRUE)))))
  )
}
models <- list(
  model("y ~ x * a + z", "gaussian", "identity", gaussian(), weights = "w"),
  model("y ~ 0 + x + offset(z/4)", "gaussian", "identity", gaussian()),
  model("y ~ x + I(2 * x) + a + z + I(x + z)", "gaussian", "identity", gaussian()),
  model("y ~ g * x + poly(age, 3)", "gaussian", "identity", gaussian(), r_formula = "y ~ g * x + poly(age, 3, raw = TRUE)"),
  model("event ~ x + site()", "binomial", "logit", binomial(), r_formula = "event ~ x + site"),
  model("event ~ x + a + offset(z/10)", "binomial", "probit", binomial("probit"), weights = "w"),
  model("event ~ b + flag", "binomial", "log", binomial("log")),
  model("b ~ x + cut(age, c(0, 40, 65, Inf))", "binomial", "cloglog", binomial("cloglog"), where = "age >= 25 & a != 'lo'"),
  model("flag ~ ns(age, knots = c(40, 60), Boundary.knots = c(25, 80))", "binomial", "cauchit", binomial("cauchit")),
  model("cbind(hits, misses) ~ x + relevel(a, ref = 'mid')", "binomial", "logit", binomial()),
  model("cbind(hits, misses) ~ x", "binomial", "logit", binomial(), weights = "k"),
  model("share ~ x", "binomial", "logit", binomial(), weights = "trials"),
  model("cbind(hits, misses) ~ x + g", "quasibinomial", "logit", quasibinomial()),
  model("count ~ x + a + offset(log(z))", "poisson", "log", poisson(), weights = "w"),
  model("count ~ 0 + a + x", "quasipoisson", "log", quasipoisson()),
  model("count ~ x + a + offset(log(z))", "negative-binomial", "log", MASS::negative.binomial(3), theta = 3),
  model("cost ~ x + a", "gamma", "inverse", Gamma(), weights = "w"),
  model("cost ~ x + offset(age/100)", "gamma", "log", Gamma("log")),
  model("cost ~ x + a", "inverse-gaussian", "log", inverse.gaussian("log"), weights = "w")
)
test <- function(family, small, large, kind) {
  table <- anova(glm(as.formula(small), family, d), glm(as.formula(large), family, d), test = kind)
  list(family = family, small = small, large = large, df = table$Df[2], p_value = table[2, ncol(table)])
}
comparisons <- list(test("binomial", "event ~ x", "event ~ x + a", "Chisq"), test("gaussian", "y ~ x", "y ~ x * a", "F"))
lines <- function(items) paste0("[\n", paste(sapply(items, jsonlite::toJSON, auto_unbox = TRUE, digits = I(11), na = "null"), collapse = ",\n"), "\n]")
writeLines(sprintf('{"designs": %s,\n"models": %s,\n"comparisons": %s,\n"resolved": %s}', lines(designs), lines(models), lines(comparisons), lines(resolved)), "r_reference.json")
