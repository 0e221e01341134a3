"""GMM, the choice of alpha, and the effect estimators."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from support import ESTIMANDS, TRUE, WRONG, assert_same_effect, assert_same_fit, fit, flat

import nawtpy as nawt


@pytest.mark.parametrize("twostep", [True, False])
def test_gmm_minimises_the_papers_criterion(twostep, ks):
    options = {"method": "gmm", "twostep": twostep, "sample_weights": "sw"}
    res = fit(TRUE, ks, balance="x1 + x2 + I(x1^2)", **options)
    x, t, s = res.model.exog, ks.treat.to_numpy(), (ks.sw / ks.sw.mean()).to_numpy()
    balanced = np.column_stack([x[:, :3], x[:, 1] ** 2])
    start = fit(TRUE, ks, alpha=0, sample_weights="sw").params.to_numpy()

    def parts(beta):
        p = expit(x @ beta)
        return p, np.hstack([x * (p**2)[:, None], balanced / (1 - p)[:, None]])

    def criterion(beta):
        (p, z), (p0, z0) = parts(beta), parts(start if twostep else beta)
        g, cov = (s * (t - p)) @ z / len(t), (z0.T * s**2 * p0 * (1 - p0)) @ z0 / len(t)
        return len(t) * g @ np.linalg.solve(cov, g)

    found = optimize.minimize(criterion, start, method="BFGS", jac="3-point", tol=1e-9)
    assert_allclose(res.params, found.x, atol=1e-6)
    assert_allclose(res.j_test.statistic, found.fun, rtol=1e-8)
    assert res.j_test.df == 4
    assert_allclose(res.j_test.pvalue, stats.chi2.sf(found.fun, 4), rtol=1e-7)
    assert f"J statistic: {found.fun:.3f}" in flat(res.summary())


def test_both_without_twostep_is_continuously_updating_gmm(ks):
    assert_same_fit(*(fit(TRUE, ks, method=m, twostep=False) for m in ("both", "gmm")))


def test_redundant_moments_are_dropped_and_counted(ks):
    overlap = fit(TRUE, ks, estimand="ATO", method="gmm")
    assert overlap.j_test.df == 0
    assert np.isnan(overlap.j_test.pvalue)
    assert_same_fit(overlap, fit(TRUE, ks, estimand="ATO"))
    assert (
        fit(TRUE, ks, estimand="ATO", method="gmm", balance="x1 + I(x1^2)").j_test.df == 1
    )
    assert fit("treat ~ I(x1 > 0)", ks, method="gmm").j_test.df == 0
    with pytest.warns(nawt.NAWTWarning, match=r"balance.*I\(2 \* x1\)"):
        doubled = fit(TRUE, ks, method="gmm", balance="x1 + x2 + x3 + x4 + I(2 * x1)")
    assert doubled.j_test.df == 5
    assert_same_fit(doubled, fit(TRUE, ks, method="gmm"))


def test_the_ate_has_a_j_test_per_model(ks):
    test = fit(TRUE, ks, estimand="ATE", method="gmm").j_test
    alone = [
        fit(TRUE, ks, estimand=e, method="gmm").j_test.statistic for e in ("ATT", "ATC")
    ]
    assert_allclose(test.statistic[["control", "treated"]], alone)


@pytest.mark.parametrize("twostep", [True, False])
def test_j_test_rejects_about_five_percent(twostep):
    """In a large sample. In small ones it is conservative: see docs/inference.md."""
    samples = (nawt.datasets.make_kang_schafer(5000, "a", seed) for seed in range(250))
    models = (nawt.from_formula(TRUE, d, method="gmm", twostep=twostep) for d in samples)
    rate = np.mean([model.fit().j_test.pvalue < 0.05 for model in models])
    assert abs(rate - 0.05) < 2.5 * np.sqrt(0.05 * 0.95 / 250)


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_rules_choose_what_they_say(estimand, ks):
    grid = [0, 1, 2, 3]
    fixed = [fit(WRONG, ks, estimand=estimand, alpha=a, sample_weights="sw") for a in grid]
    base = ks.sw / ks.sw.groupby(ks.treat).transform("sum")
    for rule, losses in (
        ("adaptive", [res.effect().se for res in fixed]),
        ("entropy", [(res.weights * np.log(res.weights / base)).sum() for res in fixed]),
    ):
        res = fit(
            WRONG, ks, estimand=estimand, alpha=rule, alpha_grid=grid, sample_weights="sw"
        )
        assert res.alpha == grid[np.argmin(losses)]
        assert_same_fit(res, fixed[np.argmin(losses)])
        assert f"Alpha {res.alpha:g} was chosen" in flat(res.summary())
        assert "ignore the choice" in flat(res.summary())


def test_doubly_robust_estimators_need_only_one_right_model():
    right, wrong = "true1 + true2 + true3 + true4", "x1 + x2 + x3 + x4"
    errors = {}
    for seed in range(60):
        data = nawt.datasets.make_kang_schafer(4000, "c", seed)
        for score, outcome in ((right, wrong), (wrong, right)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", nawt.NAWTWarning)
                res = fit(f"treat ~ {score}", data, alpha=1)
            errors.setdefault((score, "hajek"), []).append(res.effect().estimate - 10)
            for estimator in ("aipw", "wls"):
                effect = res.effect(estimator=estimator, covariates=outcome)
                errors.setdefault((score, estimator), []).append(effect.estimate - 10)
    z = {key: np.mean(values) / stats.sem(values) for key, values in errors.items()}
    assert abs(z.pop((wrong, "hajek"))) > 10
    assert max(map(abs, z.values())) < 3


def test_wls_is_the_weighted_regression_prediction(ks):
    res = fit(WRONG, ks)
    controls, treated = ks[ks.treat == 0], ks[ks.treat == 1]
    regression = smf.wls("y ~ x1 + z2", controls, weights=res.weights[controls.index]).fit()
    effect = res.effect(estimator="wls", covariates="~ x1 + z2")
    assert_allclose(effect.estimate, (treated.y - regression.predict(treated)).mean())


def test_an_outcome_regression_that_cannot_reach_the_target(ks):
    res = fit(TRUE, ks.assign(dose=ks.treat * ks.sw))
    with pytest.raises(nawt.NoSolutionError, match="control rows, 'dose'"):
        res.effect(estimator="aipw", covariates="x1 + dose")


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_weights_give_the_effect(estimand, ks):
    data = ks.set_axis(ks.index[::-1] * 3)
    res = fit(TRUE, data, estimand=estimand, sample_weights="sw")
    effect, totals = res.effect(), (res.weights * data.y).groupby(data.treat).sum()
    assert res.weights.index.equals(data.index)
    assert_allclose(res.weights.groupby(data.treat).sum(), [1, estimand != "AO"])
    assert_allclose(effect.means["mean"], totals[: len(effect.means)])
    assert_allclose(
        effect.estimate, totals[0] if estimand == "AO" else totals[1] - totals[0]
    )
    assert_allclose(effect.cov.iloc[:-1, :-1], res.cov_params())
    assert_allclose(effect.cov.loc["effect", "effect"], effect.se**2)
    standard = fit(TRUE, data, estimand=estimand, alpha=0, sample_weights="sw")
    assert_allclose(res.naive_weights, standard.weights)
    assert_allclose(res.predict(data), res.ps)


def test_another_outcome_needs_no_refit(ks):
    res = nawt.from_formula(TRUE, ks).fit()
    with pytest.raises(ValueError, match="no outcome"):
        res.effect()
    for outcome in ("z1", ks.z1, ks.z1[::-1], ks.z1.to_numpy(), list(ks.z1)):
        assert_same_effect(res.effect(outcome), fit(TRUE, ks, outcome="z1"), rtol=1e-12)


def test_the_average_outcome_expects_nan_on_missing_rows(ks):
    hidden = ks.assign(y=ks.y.where(ks.treat == 0))
    assert_same_fit(fit(TRUE, hidden, estimand="mo"), fit(TRUE, ks, estimand="AO"))
    derived = fit("y.isna() ~ x1 + x2 + x3 + x4", hidden, estimand="AO")
    assert_same_fit(derived, fit(TRUE, ks, estimand="AO"))
    assert derived.effect(hidden.y, estimator="aipw").se > 0


def test_a_column_name_means_the_column_not_a_series_named_like_it(ks):
    res = fit(TRUE, ks, outcome=np.log(ks.y))
    assert_same_effect(res.effect("y"), fit(TRUE, ks), rtol=1e-12)
