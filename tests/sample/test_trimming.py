"""Trimming rows by their score."""

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import TRUE, assert_same_effect, assert_same_fit, fit, flat

import nawtpy as nawt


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
    with pytest.raises(nawt.InputError, match="subset="):
        fit(formula, people, *plan, trim=0.01, alpha=0).regress("y ~ treat + region")
    with pytest.raises(nawt.NoSolutionError, match="Widen the limits"):
        fit(formula, people, trim=(0.98, 0.99))


def test_clusters_are_counted_after_trimming(ks):
    ks["far"] = (ks.treat == 1) & (ks.site != ks.site[ks.treat == 1].iloc[0])
    with pytest.raises(nawt.InputError, match="at least two clusters"):
        fit("treat ~ x1 + far", ks, "cluster", {"groups": "site"}, trim=1e-4, alpha=0)
