# Makes survival.json from survival.csv: Rscript survival.R > survival.json
library(survival)
d <- read.csv("survival.csv")
numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
lines <- sapply(c("two", "three"), function(name) {
  d$arm <- factor(d[[name]])
  # The ATE's weights under a saturated score model.
  d$w <- d$sw * ave(d$sw, d$married, FUN = sum) / ave(d$sw, d$married, d$arm, FUN = sum)
  curves <- survfit(Surv(months, died) ~ arm, d, weights = w)
  cox <- coxph(Surv(months, died) ~ arm, d, weights = w, ties = "breslow", eps = 1e-11)
  plain <- survfit(Surv(months, died) ~ arm, d, weights = sw, robust = TRUE,
                   conf.type = "log-log")
  crude <- coxph(Surv(months, died) ~ arm, d, ties = "breslow", robust = TRUE, eps = 1e-11)
  sprintf(
    ' "%s": {"time": %s, "survival": %s, "area": %s, "hazards": %s, "crude_se": %s, "crude_cox_se": %s}',
    name, numbers(curves$time), numbers(curves$surv),
    numbers(summary(curves, rmean = 36.5)$table[, "rmean"]), numbers(exp(coef(cox))),
    numbers(summary(plain, times = 24)$std.err), numbers(sqrt(diag(vcov(crude)))))
})
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
