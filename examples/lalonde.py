"""Compares the 1978 earnings of a job-training experiment and a weighted survey.

`exper` marks the 722 men of the National Supported Work experiment. The PSID
respondents are weighted to resemble them.
"""

import nawtpy as nawt

data = nawt.datasets.load_lalonde()
formula = """exper ~ age + educ + black + hisp + married + nodegr
                     + I(re75/1000) + I(re75 == 0) + I(re74/1000)"""
model = nawt.from_formula(formula, data, estimand="ATT", alpha=2, outcome="re78")
print(model.fit(cov_type="HC3").summary())
