"""Subgroups, quantiles, regressions, sensitivity bounds and pooling."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from statsmodels.tools.numdiff import approx_fprime
from support import ESTIMANDS, ESTIMATORS, TRUE, assert_same_effect, fit, flat, make_people

import nawtpy as nawt

MILD = "treat ~ age + educ"
COVARIANCES = [("HC0",), ("HC3",), ("cluster", {"groups": "site"})]
COVARIANCES.append(("bootstrap", {"nrep": 12, "seed": 0}))


@pytest.fixture
def sexes(ks):
    return ks.assign(sex=pd.Categorical.from_codes(1 * (ks.x3 > 0.2), ["M", "F"]))


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_subgroups_of_an_interacted_model_are_separate_fits(estimand, sexes):
    options = {"estimand": estimand, "sample_weights": "sw"}
    res = fit("treat ~ sex * (x1 + x2)", sexes, **options)
    parts = {
        sex: fit("treat ~ x1 + x2", sexes[sexes.sex == sex], **options) for sex in "MF"
    }
    for arguments in [*({"estimator": e} for e in ESTIMATORS), {"quantile": 0.4}]:
        by = res.effect_by("sex", **arguments)
        assert list(by) == ["M", "F"]
        for sex, part in parts.items():
            assert_same_effect(by[sex], part.effect(**arguments))
    a, b = by.values()
    z = (a.estimate - b.estimate) / np.hypot(a.se, b.se)
    assert_allclose(by.test, [z**2, 1, 2 * stats.norm.sf(abs(z))], rtol=1e-6)
    assert_allclose(by.summary_frame().loc["F"], b.summary_frame().iloc[0])


@pytest.mark.parametrize("covariance", COVARIANCES, ids=lambda c: c[0])
def test_subgroups_share_one_covariance(covariance, sexes):
    res = fit(TRUE, sexes, *covariance)
    with pytest.warns(
        nawt.NAWTWarning, match=r"Where sex = .*interact.*C\(sex\) \* \(...\)"
    ):
        by = res.effect_by("sex", "z1")
    saturated = res.regress("z1 ~ 0 + sex + sex:treat")
    assert_allclose(by.summary_frame().estimate, saturated.params[2:], rtol=1e-8)
    assert_allclose(by.cov, saturated.cov_params().iloc[2:, 2:], rtol=1e-7)
    assert_allclose(by.test.pvalue, saturated.wald_test([0, 0, 1, -1]).pvalue, rtol=1e-6)
    assert "unbalanced" in flat(by.summary())


def test_subgroups_that_cannot_be_estimated(people):
    res = fit(MILD, people)
    for by, message in (
        ("income", "bands"),
        (np.ones(400), "1 value"),
        ("treat", "no treated"),
    ):
        with pytest.raises(nawt.InputError, match=message):
            res.effect_by(by)
    with pytest.raises(TypeError, match="Did you mean 'estimator'"):
        res.effect_by("married", estimater="aipw")
    res = fit("treat ~ married * age", people, alpha=0)
    with pytest.warns(nawt.NAWTWarning, match="missing on 40 rows"):
        by = res.effect_by(people.married.where(people.index >= 40))
    assert "on y where married = 1" in repr(by[1])


@pytest.mark.parametrize("estimand", ["ATT", "ATE", "AO"])
def test_a_quantile_is_where_the_weights_reach_it(estimand, ks):
    res = fit(TRUE, ks, estimand=estimand, sample_weights="sw")
    effect = res.effect(quantile=0.3, name="income")
    for level, q in enumerate(effect.means["mean"]):
        y, w = ks.y[ks.treat == level], res.weights[ks.treat == level]
        assert w[y < q].sum() < 0.3 <= w[y <= q].sum()
    assert "(quantile 0.3) on income" in repr(effect)


def test_a_quantile_that_is_reached_exactly(ks):
    data = ks.groupby("treat").head(400)
    found = fit("treat ~ 1", data).effect(quantile=0.1).means["mean"]
    assert list(found) == [np.sort(arm.y)[39] for _, arm in data.groupby("treat")]


def test_a_quantiles_error_follows_from_the_density():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200_000)
    data = pd.DataFrame({"x": x, "treat": rng.random(len(x)) < expit(x / 2)})
    data["y"] = x + rng.normal(size=len(x))
    res = fit("treat ~ x", data, estimand="AO")
    effect = res.effect(quantile=0.75)
    share = res.effect(data.y <= effect.estimate)
    assert_allclose(
        effect.se, share.se / stats.norm.pdf(effect.estimate, 0, 2**0.5), rtol=0.05
    )
    assert_allclose(
        *(e.cov.effect["x"] / e.se * sign for e, sign in ((effect, 1), (share, -1)))
    )


def test_a_lump_has_no_density_but_can_be_bootstrapped(people):
    people["y"] = people.y.clip(lower=people.y.median())
    with pytest.warns(nawt.NAWTWarning, match="lump.*bootstrap"):
        effect = fit(MILD, people).effect(quantile=0.3)
    assert np.isnan(effect.se) and "lump" in flat(effect.summary())
    assert fit(MILD, people).effect(quantile=0.85).se > 0
    assert fit(MILD, people, "bootstrap", {"nrep": 50}).effect(quantile=0.3).se >= 0
    for arguments in ({"quantile": 50}, {"quantile": 0.5, "estimator": "aipw"}):
        with pytest.raises(nawt.InputError, match="quantile"):
            fit(MILD, people).effect(**arguments)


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


def extreme_mean(y, light, heavy, sign):
    """The ratio's optimum, as a linear programme in the scaled weights and their scale."""
    n = len(y)
    limits = np.block([[-np.eye(n), light[:, None]], [np.eye(n), -heavy[:, None]]])
    found = optimize.linprog(
        np.r_[sign * y, 0], limits, np.zeros(2 * n), [np.r_[np.ones(n), 0]], [1]
    )
    return sign * found.fun


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE", "ATO", "AO"])
def test_sensitivity_bounds_equal_a_linear_programmes(estimand):
    data = make_people(200).assign(sw=np.linspace(0.5, 2, 200))
    res = fit(MILD, data, estimand=estimand, sample_weights="sw")
    table, scores = res.sensitivity([1, 1.7], nrep=40, seed=0), np.asarray(res.ps).T
    weight = {
        "ATT": (lambda odds: odds, np.ones_like),
        "ATC": (np.ones_like, lambda odds: 1 / odds),
        "ATE": (lambda odds: 1 + odds, lambda odds: 1 + 1 / odds),
        "ATO": (lambda odds: odds / (1 + odds), lambda odds: 1 / (1 + odds)),
        "AO": (lambda odds: 1 + odds,),
    }[estimand]
    arms = []
    for level, w in enumerate(weight):
        own = (data.treat == level).to_numpy()
        p = (scores[level] if estimand == "ATE" else scores)[own]
        ends = np.sort([data.sw[own] * w(p / (1 - p) * k) for k in (1 / 1.7, 1.7)], axis=0)
        arms.append(np.array([extreme_mean(data.y[own], *ends, sign) for sign in (1, -1)]))
    expected = arms[0] if estimand == "AO" else arms[1] - arms[0][::-1]
    assert_allclose(table.loc[1.7, ["lower", "upper"]], expected, rtol=1e-7)
    at_one = [*[res.effect().estimate] * 2, *res.bootstrap(40, seed=0).conf_int()]
    assert_allclose(table.loc[1], at_one, rtol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
def test_sensitivity_reports_where_the_effect_could_vanish(sign, people):
    res = fit(MILD, people.assign(y=sign * people.y), alpha=1)
    table = res.sensitivity(nrep=100, seed=0)
    gammas = table.attrs["gamma_estimate"], table.attrs["gamma_interval"]
    there, side = (
        res.sensitivity(gammas, nrep=100, seed=0),
        "lower" if sign > 0 else "upper",
    )
    assert abs(there[side].iloc[0]) < 1e-8 and abs(there[f"ci_{side}"].iloc[1]) < 2e-3
    assert f"gamma {gammas[0]:.2f}" in flat(repr(table))
    with pytest.raises(nawt.InputError, match="at least 1"):
        res.sensitivity([0.5])


@pytest.mark.parametrize("covariance", COVARIANCES[:3:2], ids=lambda c: c[0])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_pooling_follows_rubin_and_barnard(scale, covariance, ks):
    rng, m = np.random.default_rng(0), 4
    effects = [
        fit(TRUE, ks.assign(y=ks.y + 9 * rng.normal(size=1000)), *covariance).effect(
            scale=scale
        )
        for _ in range(m)
    ]
    link, back = (np.log, np.exp) if scale == "ratio" else (np.asarray, np.asarray)
    values = link([e.estimate for e in effects])
    within = np.mean(
        [(e.se / (e.estimate if scale == "ratio" else 1)) ** 2 for e in effects]
    )
    total = within + (1 + 1 / m) * values.var(ddof=1)
    share, complete = 1 - within / total, effects[0].df
    df = (m - 1) / share**2
    if np.isfinite(complete):
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        df = df * observed / (df + observed)
    pooled = nawt.pool(effects)
    assert_allclose([pooled.estimate, pooled.df], [back(values.mean()), df])
    interval = stats.t.interval(0.95, df, values.mean(), np.sqrt(total))
    assert_allclose(pooled.conf_int(), back(interval))
    assert "Pooled over 4" in flat(pooled.summary())


def test_only_like_effects_are_pooled(ks):
    res = fit(TRUE, ks)
    assert_same_effect(nawt.pool([res.effect()] * 2), res.effect())
    fewer = nawt.pool([res.effect(), fit("treat ~ x1", ks).effect()])
    assert list(fewer.cov) == ["effect"]
    trimmed = fit(TRUE, ks, trim=0.1).effect()
    assert_same_effect(nawt.pool([trimmed] * 2), trimmed)
    learnt = res.effect(estimator="aipw", learner=LinearRegression())
    for effects, message in (
        ([res.effect()], "two or more"),
        ([res, res], r"res.effect\(\)"),
        ([res.effect(), res.effect("z1")], "differ in outcome"),
        ([res.effect(), res.effect(scale="ratio")], "differ in scale"),
        ([res.effect(estimator="aipw"), learnt], "differ in learner"),
        ([res.effect(), trimmed], "1 of these 2 effects.*same trim"),
    ):
        with pytest.raises(nawt.InputError, match=message):
            nawt.pool(effects)
