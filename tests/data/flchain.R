# Writes flchain.csv.gz and flchain.json. Run it in this folder: Rscript flchain.R
#
# The rows are `flchain` of R's survival package (LGPL): 7,874 residents of Olmsted County, from Dispenzieri et al.
# (2012), Mayo Clinic Proceedings 87, 517-523, and Kyle et al. (2006), New England Journal of Medicine 354, 1362-1369.
library(survival)
d <- flchain[c("age", "sex", "sample.yr", "kappa", "creatinine", "mgus", "death", "chapter")]
names(d)[3] <- "year"
d$kappa <- round(d$kappa, 3)
write.csv(d, gzfile("flchain.csv.gz"), row.names = FALSE, na = "", quote = FALSE)

near <- function(x, p) unname(quantile(x, p + c(-0.03, 0.03), type = 1))
figures <- function(x) {
  known <- x[!is.na(x)]
  list(rows = length(x), missing = sum(is.na(x)), mean = mean(known), sd = sd(known),
       q1 = near(known, 0.25), median = near(known, 0.5), q3 = near(known, 0.75))
}
numbers <- lapply(d[c("age", "year", "kappa", "creatinine", "mgus")], function(x) {
  groups <- lapply(split(x, d$sex), figures)
  list(overall = figures(x), groups = groups,
       smd = abs(groups$F$mean - groups$M$mean) / sqrt((groups$F$sd^2 + groups$M$sd^2) / 2))
})

set.seed(1)
rows <- sort(sample(nrow(d), 5000))
checks <- function(formula) {
  fit <- glm(formula, binomial, d[rows, ])
  p <- round(fitted(fit), 12)
  area <- concordance(fit$y ~ p)
  list(auc = area$concordance, auc_std_error = sqrt(area$var), brier = mean((fit$y - p)^2))
}
formulas <- c("death ~ age + sex + log(kappa)", "mgus ~ age + sex + kappa", "death ~ sex", "death ~ year")
jsonlite::write_json(
  list(numbers = numbers, rows = rows - 1, models = sapply(formulas, function(f) checks(as.formula(f)), simplify = FALSE)),
  "flchain.json", auto_unbox = TRUE, digits = 12
)
