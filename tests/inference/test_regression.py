"""Weighted regressions after a fit."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime
from support import (
    COVARIANCES,
    ESTIMANDS,
    MILD,
    TRUE,
    fit,
    flat,
    make_people,
)

import nawtpy as nawt


@pytest.mark.parametrize("covariance", COVARIANCES, ids=lambda c: c[0])
@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_regress_on_the_treatment_is_the_hajek_effect(estimand, covariance, ks):
    if estimand == "AO":
        ks["y"] = ks.y.where(ks.treat == 0)
    res = fit(TRUE, ks, *covariance, estimand=estimand, sample_weights="sw")
    found, effect = res.regress("y ~ 1" if estimand == "AO" else "y ~ treat"), res.effect()
    last = [found.params.iloc[-1], found.bse.iloc[-1], *found.conf_int().iloc[-1]]
    assert_allclose(last, [effect.estimate, effect.se, *effect.conf_int()], rtol=1e-8)
    assert_allclose(found.t_test(found.params.index[-1]).pvalue, effect.pvalue, rtol=1e-6)


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Binomial(),
        sm.families.Binomial(sm.families.links.Probit()),
        sm.families.Poisson(),
        sm.families.Gamma(sm.families.links.Log()),
    ],
    ids=lambda family: f"{type(family).__name__}-{type(family.link).__name__}",
)
def test_a_glm_is_stacked_on_the_score_model(family, people):
    people["y"] = 1 * (people.y > 4.5) if "Binomial" in str(family) else people.y.abs() + 1
    res = fit(MILD, people)
    found = res.regress("y ~ treat + married", family)
    x, t = res.model.exog, people.treat.to_numpy()

    def glm(beta):
        weights = np.where(t, 1, np.exp(x @ beta))
        return smf.glm("y ~ treat + married", people, family=family, var_weights=weights)

    def psi(theta):
        p = expit(x @ theta[:3])
        return np.c_[
            x * ((t - p) * p**2)[:, None], glm(theta[:3]).score_obs(theta[3:], 1.0)
        ]

    assert_allclose(found.params, glm(res.params).fit(tol=1e-13).params, rtol=1e-6)
    theta = np.r_[res.params, found.params]
    jacobian = approx_fprime(theta, lambda v: psi(v).sum(0), 1e-6, centered=True)
    d = np.linalg.solve(jacobian, psi(theta).T)[3:]
    assert_allclose(found.cov_params(), d @ d.T, rtol=1e-5)
    assert type(family).__name__ in flat(found.summary())


def test_regressions_that_cannot_be_fitted(people):
    res, binomial = fit(MILD, people), sm.families.Binomial()
    for formula, family, message in (
        ("treat", None, "outcome on the left"),
        ("y ~ treat", sm.families.Binomial, "with its brackets"),
        ("y ~ treat", binomial, "from 0 to 1"),
        ("region ~ treat", None, "must be numeric"),
        ("I(treat * (y > 5)) ~ treat", binomial, "no finite estimate"),
        ("y ~ treat + np.log(y - 3)", None, "cannot drop rows"),
    ):
        with pytest.raises(ValueError, match=message):
            res.regress(formula, family)
    assert_allclose(res.regress("I(2 * age) ~ age").params, [0, 2], atol=1e-10)
    assert_allclose(res.regress("I(0 * age + 3) ~ treat").params, [3, 0], atol=1e-10)


@pytest.mark.parametrize("link", [sm.families.links.Log, sm.families.links.Identity])
def test_a_glm_is_a_solution_inside_its_range_or_is_refused(link):
    solved = []
    for seed in range(25):
        data = make_people(150, seed)
        data["event"] = 1 * (data.y > 4.2 + 2 * np.sin(data.index) + seed / 8)
        res = fit(MILD, data, alpha=0)
        try:
            found = res.regress("event ~ treat + age", sm.families.Binomial(link()))
        except nawt.NoSolutionError:
            continue
        x = np.c_[np.ones(150), data.treat, data.age]
        mu = link().inverse(x @ found.params.to_numpy())
        pull = (data.event - mu) / (mu * (1 - mu) * link().deriv(mu))
        assert 0 < mu.min() and mu.max() < 1
        assert_allclose((res.get_weights("raw") * pull) @ x, 0, atol=1e-5)
        solved.append(seed)
    assert 0 < len(solved) < 25
