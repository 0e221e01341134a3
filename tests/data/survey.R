# Makes survey.json from kang_schafer.csv: Rscript survey.R > survey.json
suppressMessages(library(survey))
d <- read.csv("kang_schafer.csv")
row <- seq_len(nrow(d)) - 1
d$stratum <- row %% 12
d$psu <- d$site %% (2 + d$stratum %% 3)
d$inside <- !(d$stratum == 2 & d$psu == 1) & d$x4 < 1.5
designs <- list(
  nested = svydesign(~psu, strata = ~stratum, weights = ~sw, data = d, nest = TRUE),
  rows = svydesign(~1, strata = ~stratum, weights = ~sw, data = d)
)
designs$nested_subset <- subset(designs$nested, inside)
designs$rows_subset <- subset(designs$rows, inside)
options(survey.lonely.psu = "adjust")
d$lone <- ifelse(d$stratum %in% c(3, 7), 0, d$psu)
designs$lonely <- svydesign(~lone, strata = ~stratum, weights = ~sw, data = d, nest = TRUE)
numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
lines <- sapply(names(designs), function(name) {
  design <- designs[[name]]
  score <- svyglm(treat ~ x1 + x2 + x3 + x4, design, family = quasibinomial(),
                  control = list(epsilon = 1e-14))
  sprintf(' "%s": {"params": %s, "bse": %s, "crude_se": %.12g}', name,
          numbers(coef(score)), numbers(SE(score)), SE(svyglm(y ~ treat, design))[2])
})
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
