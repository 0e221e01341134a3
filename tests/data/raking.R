# Makes raking.json from survival.csv: Rscript raking.R > raking.json
suppressMessages(library(survey))
d <- read.csv("survival.csv")
design <- svydesign(~1, weights = ~sw, data = d)
totals <- sum(d$sw) * c(1, threeb = 0.3, threec = 0.2, married = 0.6, months = 20)
names(totals)[1] <- "(Intercept)"
raked <- calibrate(design, ~three + married + months, totals, calfun = "raking", epsilon = 1e-13)
mean <- svymean(~died, raked)
cat(sprintf('{"weights": [%s], "mean": %.12g, "se": %.12g}\n',
            paste(sprintf("%.12g", weights(raked)), collapse = ", "), coef(mean), SE(mean)))
