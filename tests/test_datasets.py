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
