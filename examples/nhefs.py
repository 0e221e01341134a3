"""Does quitting smoking make people gain weight?

`qsmk` marks the smokers of the NHEFS study who quit between 1971 and 1982, and `wt82_71` is
the gain in kg. Hernán and Robins's textbook, "Causal Inference: What If", finds 3.4 kg.
"""

import nawtpy as nawt

data = nawt.datasets.load_nhefs()
formula = """qsmk ~ sex + race + age + I(age^2) + factor(education)
    + smokeintensity + I(smokeintensity^2) + smokeyrs + I(smokeyrs^2)
    + factor(exercise) + factor(active) + wt71 + I(wt71^2)"""
model = nawt.from_formula(formula, data, estimand="ATE", outcome="wt82_71")
res = model.fit(cov_type="HC3")
print(res.summary())
