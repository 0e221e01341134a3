# Writes r_people.csv, and what glm gives for each line of r_formulas.txt.
# Run it in this folder: Rscript r_formulas.R
library(splines)
set.seed(11)
n <- 212
gaps <- function(x) replace(x, sample(n, 25), NA)
d <- data.frame(
  age = sample(18:64, n, TRUE), educ = sample(8:18, n, TRUE),
  income = round(rlnorm(n, 7, 0.4), 1), earn = round(pmax(rnorm(n, 3, 9), 0), 2),
  married = rbinom(n, 1, 0.5), flag = runif(n) < 0.4, sex = sample(c("f", "m"), n, TRUE),
  region = sample(c("east", "north", "south", "west"), n, TRUE),
  grade = sample(c("low", "mid", "high"), n, TRUE), dose = sample(c(1, 5, 20), n, TRUE),
  bmi = gaps(round(rnorm(n, 26, 4), 1)), insured = gaps(runif(n) < 0.6),
  job = gaps(sample(c("desk", "farm", "shop"), n, TRUE))
)
d$treat <- rbinom(n, 1, plogis(0.02 * (d$age - 41) - 0.1 * (d$educ - 13)))
# The last rows are new ones: some beyond the fit's range, and without some levels.
fit_rows <- 1:200
d$age[201:203] <- c(15, 67, 30)
d$bmi[203:204] <- d$insured[205] <- d$job[c(204, 206)] <- NA
d$region[-fit_rows] <- sub("east", "west", d$region[-fit_rows])
d$grade[-fit_rows] <- sub("low", "mid", d$grade[-fit_rows])
write.csv(d, "r_people.csv", row.names = FALSE, quote = FALSE)
d$grade <- factor(d$grade, c("low", "mid", "high"))
d$dose <- factor(d$dose)

# R's predict works a mean or a cut out anew from the new rows. To get the fit's, each
# term is evaluated on all rows, with every summary taken of the fit's rows.
of_fit <- function(f) function(x, ...) f(if (length(x) == n) x[fit_rows] else x, ...)
remembering <- list2env(list(
  mean = of_fit(mean), median = of_fit(median), sd = of_fit(sd), var = of_fit(var),
  quantile = of_fit(quantile), max = of_fit(max),
  cut = function(x, breaks, ...) {
    if (length(breaks) > 1) return(base::cut(x, breaks, ...))
    ends <- range(x[fit_rows], na.rm = TRUE)
    inside <- x >= ends[1] & x <= ends[2]
    base::cut(ifelse(inside, x, NA), breaks, ...)
  }
))

lines <- grep("^#", readLines("r_formulas.txt"), value = TRUE, invert = TRUE)
numbers <- function(x) paste(sprintf("%.10g", x), collapse = " ")
rows <- lapply(sub(" => .*", "", lines), function(right) suppressWarnings({
  formula <- as.formula(paste("treat ~", right), env = globalenv())
  fit <- glm(formula, binomial, d[fit_rows, ], control = list(epsilon = 1e-11))
  environment(fit$terms) <- remembering
  new <- tryCatch(predict(fit, d, type = "response")[-fit_rows], error = function(e) NULL)
  data.frame(
    right, nobs = nobs(fit), llf = numbers(logLik(fit)), params = numbers(na.omit(coef(fit))),
    scores = numbers(head(fitted(fit), 4)), new = numbers(new)
  )
}))
write.csv(do.call(rbind, rows), "r_formulas.csv", row.names = FALSE)
