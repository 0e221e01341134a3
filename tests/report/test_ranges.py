"""The caution that the target lies beyond an arm's range."""

import warnings

import numpy as np
import pytest
from scipy import stats
from support import MILD, fit, flat, make_people

import nawtpy as nawt


def study(share, n=3000):
    """Nobody without a lesion is treated."""
    rng, data = np.random.default_rng(3), make_people(n)
    data["lesions"] = rng.geometric(0.2, n) * (rng.random(n) > share)
    data["sw"] = np.where(data.lesions > 0, 1.0, 2.0)
    return data.assign(treat=(data.lesions > 0) * (rng.random(n) < 0.3) * 1)


def said(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = fit(formula, data, **options)
    return " ".join(str(w.message) for w in caught), flat(res.summary())


@pytest.mark.parametrize(
    "term, options",
    [
        ("lesions", {"alpha": 0}),
        ("lesions", {"method": "kernel"}),
        ("lesions", {"method": "guided", "sample_weights": "sw"}),
        ("scale(lesions)", {"method": "cb", "penalty": 0.01}),
        ("lesions:educ", {"alpha": 0}),
    ],
    ids=str,
)
@pytest.mark.parametrize("n", [800, 3000])
def test_it_names_the_share_the_covariate_and_the_range(term, options, n):
    data = study(0.4, n)
    top = data.lesions[data.treat == 1].max()
    weights = data.sw if "sample_weights" in options else None
    share = np.average(~data.lesions.between(1, top), weights=weights)
    for text in said(f"treat ~ age + {term}", data, estimand="ATE", **options):
        assert f"{share:.0%} of the target" in text and "subset=" in text
        assert f"treated rows' range of 'lesions', 1 to {top}" in text


def test_a_small_share_is_a_note_and_the_att_is_unharmed():
    warned, summary = said("treat ~ lesions", study(0.07), estimand="ATE", alpha=0)
    assert "Poor overlap" in summary and "Poor overlap" not in warned
    assert "Poor overlap" not in said("treat ~ lesions", study(0.03), estimand="ATE")[1]
    assert "Poor overlap" not in said("treat ~ lesions", study(0.4), alpha=0)[1]


def test_chance_extremes_of_small_samples_pass():
    rng, noted = np.random.default_rng(0), 0
    for _ in range(60):
        x, t = rng.standard_normal((50, 4)), np.arange(50) < 15
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            res = nawt.NAWT(t, np.c_[np.ones(50), x], estimand="ATE", alpha=0).fit()
        noted += "Poor overlap" in res._repr_html_()
    assert noted <= 2


def test_the_summary_has_the_worst_ks_distance(people):
    res = fit(MILD, people)
    before = stats.ks_2samp(people.age[people.treat == 1], people.age[people.treat == 0])
    after = res.balance().ks_adjusted
    expected = f"{before.statistic:.3f} before weighting and {after.max():.3f} after"
    assert f"{expected} ({after.idxmax()!r})" in flat(res.summary())
    res.remove_data()
    assert expected in flat(res.summary())


@pytest.mark.parametrize("order", [(1, 0, 0), (0, 0, 1)], ids=str)
def test_rows_in_a_regular_order_are_all_looked_at(order):
    rng, treat = np.random.default_rng(0), np.tile(order, 25_000)
    data = {"treat": treat, "x": rng.random(75_000) * (1 + treat / 4), "y": 1.0 * treat}
    share = np.mean(data["x"][treat == 1] > data["x"][treat == 0].max())
    with pytest.warns(nawt.NAWTWarning, match=f"Poor overlap: {share:.0%}"):
        fit("treat ~ x", data, alpha=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_heavy_rows_beyond_the_range_are_seen(seed):
    rng, treat = np.random.default_rng(seed), np.arange(100_000) % 2
    data = {
        "treat": treat,
        "x": rng.random(100_000),
        "y": 1.0 * treat,
        "w": np.ones(100_000),
    }
    heavy = 2 * rng.choice(50_000, 2, replace=False) + 1
    data["x"][heavy], data["w"][heavy] = 1.1, 4000
    data["x"][np.flatnonzero(treat)[:30]] = 1.01  # too many to be chance
    with pytest.warns(nawt.NAWTWarning, match="Poor overlap: 14%"):
        fit("treat ~ x", data, alpha=0, sample_weights="w")
