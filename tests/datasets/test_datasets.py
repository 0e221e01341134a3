import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import nawtpy as nawt


def test_lalonde(lalonde):
    names = "exper treat age educ black hisp married nodegr re74 re75 re78 re74.miss"
    assert list(lalonde) == names.split()
    assert len(lalonde) == 3212
    assert round(lalonde.re78.sum(), 2) == 57_605_351.73


def test_nhefs_keeps_every_row_and_the_codebooks_codes():
    data = nawt.datasets.load_nhefs()
    assert data.shape == (1629, 67) and all(t.kind in "if" for t in data.dtypes)
    assert data.censored.sum() == 63 and data.wt82_71.isna().equals(data.censored == 1)
    assert_allclose(data.wt82_71, data.wt82 - data.wt71, atol=1e-7)
    codes = data[["sex", "race", "education", "exercise", "active"]]
    assert list(codes.min()) == [0, 0, 1, 0, 0] and list(codes.max()) == [1, 1, 5, 2, 2]


def test_nhefs_gives_the_textbooks_effect():
    formula = """qsmk ~ sex + race + age + I(age^2) + factor(education) + smokeintensity
        + I(smokeintensity^2) + smokeyrs + I(smokeyrs^2) + factor(exercise)
        + factor(active) + wt71 + I(wt71^2)"""
    res = nawt.from_formula(
        formula, nawt.datasets.load_nhefs(), outcome="wt82_71", estimand="ATE", alpha=0
    ).fit()
    assert res.nobs == 1566 and round(res.effect().estimate, 2) == 3.44


@pytest.mark.parametrize(("scenario", "sign"), [("a", 1), ("b", 1), ("c", -1)])
def test_kang_schafer_follows_the_paper(scenario, sign):
    data = nawt.datasets.make_kang_schafer(40_000, scenario, seed=0)
    true = "true1 + true2 + true3 + true4"
    score = smf.logit(f"treat ~ {true}", data).fit(disp=0).params
    assert_allclose(score, sign * np.array([0, 1, -0.5, 0.25, 0.1]), atol=0.04)
    outcome = smf.ols(f"y ~ treat + {true}", data).fit().params
    assert_allclose(outcome, [210, 10, 27.4, 13.7, 13.7, 13.7], atol=0.04)
    seen = data.true4 if scenario == "a" else (data.true2 + data.true4 + 20) ** 2
    assert_allclose(data.x4, seen)


def test_kang_schafer_is_seeded_and_checks_its_arguments():
    make = nawt.datasets.make_kang_schafer
    assert make(5, "b", 1).equals(make(5, "b", 1))
    assert not make(5, "b", 1).equals(make(5, "b", 2))
    with pytest.raises(ValueError, match="scenario must be one of"):
        make(5, "d")
