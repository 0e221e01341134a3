"""Pooling over imputed data sets."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from support import (
    COVARIANCES,
    TRUE,
    assert_same_effect,
    fit,
    flat,
)

import nawtpy as nawt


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
        ([res.effect(), trimmed], "differ in trim: 'none', '0.1 to 0.9'"),
        ([fit(TRUE, ks, trim=0.2).effect(), trimmed], "differ in trim"),
    ):
        with pytest.raises(nawt.InputError, match=message):
            nawt.pool(effects)


def test_effects_for_different_populations_do_not_pool(ks):
    def to(target):
        return fit(TRUE, ks, method="cb", target=target)

    means = ks.filter(regex="^x").mean()
    for fits in [
        [fit(TRUE, ks, treated=level, alpha=0) for level in (1, 0)],
        [to(ks[:300]), to(ks[:400])],
        [to(ks[:300]), to(means)],
    ]:
        for results in ([r.effect() for r in fits], [r.regress("y ~ x1") for r in fits]):
            with pytest.raises(nawt.InputError, match="differ in population"):
                nawt.pool(pickle.loads(pickle.dumps(results)))
    alike = [fit(TRUE, ks.astype({"treat": kind})).effect() for kind in (bool, float)]
    assert_allclose(nawt.pool(alike).estimate, alike[0].estimate)
