"""Ridge and lasso, the rules that use the distance, trimming and truncating."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from statsmodels.tools.numdiff import approx_fprime
from support import ESTIMANDS, TRUE, WRONG, assert_same_effect, assert_same_fit, fit, flat

import nawtpy as nawt

Z = ["z1", "z2", "z3", "z4"]


def standardised(data, columns, s):
    mean = np.average(data[columns], axis=0, weights=s)
    sd = np.sqrt(np.average((data[columns] - mean) ** 2, axis=0, weights=s))
    return ((data[columns] - mean) / sd).to_numpy(), mean, sd


@pytest.mark.filterwarnings("ignore:.*penalty.*:FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("l1_ratio", [0, 0.4, 1])
def test_alpha_zero_equals_scikit_learn(l1_ratio, ks):
    res = fit(WRONG, ks, alpha=0, penalty=0.03, l1_ratio=l1_ratio, sample_weights="sw")
    z, mean, sd = standardised(ks, Z, ks.sw)
    theirs = LogisticRegression(
        C=1 / (0.03 * ks.sw.sum()),
        l1_ratio=l1_ratio,
        solver="saga",
        tol=1e-12,
        max_iter=9999,
    )
    if theirs.get_params().get("penalty") == "l2":  # before l1_ratio alone said it
        theirs.set_params(penalty="elasticnet")
    theirs.fit(z, ks.treat, sample_weight=ks.sw)
    assert_allclose(res.params[Z] * sd, theirs.coef_[0], atol=1e-7)
    assert_allclose(res.ps, theirs.predict_proba(z)[:, 1], atol=1e-7)
    assert list(res.params[Z] == 0) == list(theirs.coef_[0] == 0)
    assert res.penalty == 0.03 and "Penalty: 0.03" in flat(res.summary())


@pytest.mark.parametrize("options", [{}, {"method": "cb"}, {"link": "probit"}], ids=str)
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_the_gradient_meets_the_penalty(l1_ratio, options, ks):
    res = fit(WRONG, ks, penalty=0.01, l1_ratio=l1_ratio, sample_weights="sw", **options)
    sd = standardised(ks, Z, ks.sw)[2]
    score, b = res.model.score(res.params) / ks.sw.sum(), res.params[Z].to_numpy() * sd
    pull = score[1:] / sd - 0.01 * (1 - l1_ratio) * b
    assert abs(score[0]) < 1e-10
    assert_allclose(pull[b != 0], 0.01 * l1_ratio * np.sign(b[b != 0]), atol=1e-8)
    assert (np.abs(pull) <= 0.01 * l1_ratio + 1e-8).all()


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_a_vanishing_penalty_is_none(estimand, ks):
    for l1_ratio in (0, 1):
        small = fit(TRUE, ks, "HC3", estimand=estimand, penalty=1e-13, l1_ratio=l1_ratio)
        assert_same_fit(small, fit(TRUE, ks, "HC3", estimand=estimand))


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_the_sandwich_follows_its_definition(l1_ratio, ks):
    res = fit(WRONG, ks, penalty=0.012, l1_ratio=l1_ratio, sample_weights="sw")
    z, mean, sd = standardised(ks, Z, ks.sw)
    t, y, s, used = ks.treat.values, ks.y.values, ks.sw.values, (res.params[Z] != 0).values
    assert used.all() == (l1_ratio == 0)
    x = np.c_[np.ones(1000), z[:, used]]

    def psi(theta):
        b, p = theta[1:-2], expit(x @ theta[:-2])
        pull = np.r_[0, 0.012 * (np.sign(b) if l1_ratio else b)]
        means = (1 - t) * p / (1 - p) * (y - theta[-2]), t * (y - theta[-1])
        return s[:, None] * np.c_[x * ((t - p) * p**2)[:, None] - pull, np.transpose(means)]

    slopes = res.params[Z].to_numpy()
    theta = np.r_[
        res.params.iloc[0] + slopes @ mean, (slopes * sd)[used], res.effect().means["mean"]
    ]
    jacobian = approx_fprime(theta, lambda v: psi(v).sum(0), 1e-6, centered=True)
    d = np.linalg.solve(jacobian, psi(theta).T)
    assert_allclose(res.effect().se, np.linalg.norm(d[-1] - d[-2]), rtol=1e-6)
    assert_allclose((res.bse[Z] * sd)[used], np.linalg.norm(d[1:-2], axis=1), rtol=1e-6)


@pytest.mark.parametrize("options", [{"alpha": 0}, {"method": "cb"}, {"alpha": 1}], ids=str)
def test_ridge_takes_more_columns_than_rows(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 90))).add_prefix("x")
    data = data.assign(treat=rng.random(60) < expit(data.x0), y=data.x0)
    res = fit("treat ~ .", data, penalty=0.5, **options)
    assert res.converged and len(res.params) == 91 and res.effect().se > 0
    assert "Standard IPW is not shown" in flat(res.summary())
    lasso = fit("treat ~ .", data, alpha=0, penalty=0.05, l1_ratio=1)
    assert 1 < np.count_nonzero(lasso.params) < 60


def test_collinear_columns_share_a_coefficient(ks):
    ridge = fit("treat ~ x1 + I(2 * x1) + x2", ks, penalty=0.02)
    assert_allclose(ridge.params["x1"], 2 * ridge.params["I(2 * x1)"])
    lasso = {"penalty": 0.005, "l1_ratio": 1}
    twice = fit("treat ~ x1 + I(2 * x1) + x2", ks, **lasso)
    assert_same_effect(twice, fit("treat ~ x1 + x2", ks, **lasso), rtol=1e-6)
    with pytest.warns(nawt.NAWTWarning, match="constant"):
        assert_same_fit(
            fit("treat ~ x1 + I(2 * x1) + x2 + I(0 * x1 + 3)", ks, penalty=0.02), ridge
        )


def test_the_lasso_under_cb_may_have_no_solution(people):
    people["lone"] = (people.treat == 1) & (people.age > 50)
    with pytest.raises(nawt.NoSolutionError, match="lasso's bound.*'kernel'"):
        fit("treat ~ age + lone", people, method="cb", penalty=0.001, l1_ratio=1)
    with pytest.warns(nawt.NAWTWarning):
        assert fit("treat ~ age + lone", people, method="cb", penalty=0.001).converged


def test_the_rules_take_the_smallest_distance(ks, rare):
    res = fit(WRONG, ks, alpha="balance")
    table = res.compare([0, 0.5, 1, 2, 3, 4])
    assert res.alpha == table.distance.idxmin() != 0
    assert (table.distance > 1 / table.effective_n).all()
    assert_same_fit(res, fit(WRONG, ks, alpha=res.alpha))
    assert fit("treat ~ .", rare, alpha="balance").alpha <= 0.5

    chosen = fit(WRONG, ks, alpha=1, penalty="balance")
    assert_same_fit(chosen, fit(WRONG, ks, alpha=1, penalty=chosen.penalty))
    near = [fit(WRONG, ks, alpha=1, penalty=chosen.penalty * k) for k in (0.1, 1, 10)]
    assert np.argmin([other.compare([1]).distance[1] for other in near]) == 1
    assert "penalty was chosen" in flat(chosen.summary())


@pytest.mark.parametrize(
    "options", [{}, {"method": "kernel"}, {"estimand": "ATE"}], ids=str
)
@pytest.mark.parametrize("trim", [0.15, (0.1, 0.7)], ids=str)
def test_trimming_is_a_fit_to_the_rows_kept(trim, options, ks):
    limits = trim if isinstance(trim, tuple) else (trim, 1 - trim)
    kept = ks[smf.logit(TRUE, ks).fit(disp=0).predict(ks).between(*limits)]
    covariance = "cluster", {"groups": "site"}
    res = fit(TRUE, ks, *covariance, trim=trim, **options)
    expected = fit(TRUE, kept, *covariance, **options)
    assert_same_fit(res, expected)
    assert_same_effect(*(r.effect("z1", estimator="aipw") for r in (res, expected)))
    assert res.weights.index.equals(kept.index) and len(res.model.exog) == len(kept)
    assert_allclose([res.llf, *res.naive_weights], [expected.llf, *expected.naive_weights])
    assert_same_fit(res.model.fit(cov_type=covariance[0], cov_kwds=covariance[1]), res)
    text = flat(res.summary())
    assert "changes the population" in text and f"{1000 - len(kept)} trimmed" in text


@pytest.mark.parametrize("level", ["east", "south"], ids=["reference", "other"])
def test_trimming_takes_out_rows_with_no_counterpart(level, people):
    people.loc[people.region == level, "treat"] = 1
    formula = "treat ~ age + region"
    with pytest.raises(nawt.NoSolutionError, match=r"overlap.*trim=0\.01"):
        fit(formula, people)
    res, expected = (
        fit(formula, people, trim=0.01),
        fit(formula, people[people.region != level]),
    )
    assert dict(res.params) == pytest.approx(dict(expected.params))
    with pytest.warns(nawt.NAWTWarning, match="trimming left out"):
        for each in (res, fit(formula, people, trim=0.01, penalty=0.01)):
            assert list(each.predict(people).isna()) == list(people.region == level)
    plan = "bootstrap", {"nrep": 5, "seed": 0}
    with pytest.warns(nawt.NAWTWarning), pytest.raises(nawt.InputError, match="subset="):
        fit(formula, people, *plan, trim=0.01, alpha=0).regress("y ~ treat + region")
    with pytest.raises(nawt.NoSolutionError, match="Widen the limits"):
        fit(formula, people, trim=(0.98, 0.99))


def test_truncating_caps_each_arm_before_the_sampling_weights(ks):
    options = {"estimand": "ATE", "sample_weights": "sw"}
    plain, res = fit(TRUE, ks, **options), fit(TRUE, ks, truncate=0.9, **options)
    w = pd.Series(np.where(ks.treat, 1 / plain.ps.treated, 1 / (1 - plain.ps.control)))
    for _, arm in ks.groupby("treat"):
        ordered = w[arm.index].sort_values()
        cap = ordered[ks.sw[ordered.index].cumsum() >= 0.9 * arm.sw.sum()].iloc[0]
        expected = w[arm.index].clip(upper=cap) * arm.sw
        assert_allclose(res.weights[arm.index], expected / expected.sum())
    assert "Truncated at: quantile 0.9" in flat(res.summary())
    assert_allclose(res.effect().se, res.bootstrap(200, seed=0).se, rtol=0.2)


def test_a_cap_that_no_weight_exceeds_changes_nothing(ks):
    for formula, share in ((TRUE, 1), ("treat ~ I(x1 > 0)", 0.99)):
        assert_same_fit(*(fit(formula, ks, method="cb", truncate=q) for q in (share, None)))


def test_a_cap_does_not_hold_the_sensitivity_bounds(ks):
    """Capped weights, given as sampling weights, must be as free to move."""
    res = fit(TRUE, ks, truncate=0.8)
    given = fit("treat ~ 1", ks, sample_weights=res.weights)
    found, expected = (r.sensitivity([2], nrep=2, seed=0) for r in (res, given))
    assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]])


def test_clusters_are_counted_after_trimming(ks):
    ks["far"] = (ks.treat == 1) & (ks.site != ks.site[ks.treat == 1].iloc[0])
    with pytest.raises(nawt.InputError, match="at least two clusters"):
        fit("treat ~ x1 + far", ks, "cluster", {"groups": "site"}, trim=1e-4, alpha=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": -1}, "at least 0"),
        ({"penalty": "cv"}, "'balance'"),
        ({"penalty": 0.1, "method": "gmm"}, "penalty does not apply"),
        ({"penalty": 0, "method": "kernel"}, "without a penalty"),
        ({"alpha": 2, "method": "kernel"}, "alpha does not apply"),
        ({"l1_ratio": 1}, "only with a penalty"),
        ({"l1_ratio": 1, "method": "kernel"}, "only with a penalty"),
        ({"l1_ratio": 2, "penalty": 1}, "the lasso"),
        ({"trim": 0.9}, "below 0.5"),
        ({"trim": (0.9, 0.1)}, "both limits"),
        ({"trim": True}, "below 0.5"),
        ({"truncate": 99}, "truncate=0.99"),
        ({"truncate": 0.01}, "truncate=0.99"),
    ],
)
def test_bad_options(options, message, ks):
    with pytest.raises(nawt.InputError, match=message):
        nawt.from_formula(TRUE, ks, **options)
