"""The balance table, the comparison across alpha, and the plots."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from support import TRUE, fit

import nawtpy as nawt

PLOTS = ["plot_balance", "plot_weights", "plot_omega", "plot_overlap", "plot_alpha"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_balance_by_hand(people):
    res = fit("treat ~ age + married", people)
    treated, control = people[people.treat == 1], people[people.treat == 0]
    w, row = res.weights[control.index], res.balance().loc["age"]
    gap = treated.age.mean() - w @ control.age
    assert_allclose(row.var_ratio_unadjusted, treated.age.var() / control.age.var())
    assert_allclose(
        row.var_ratio_adjusted, treated.age.var() / np.cov(control.age, aweights=w)
    )
    assert_allclose(row.ks_unadjusted, stats.ks_2samp(treated.age, control.age).statistic)
    steps = [(treated.age <= a).mean() - w @ (control.age <= a) for a in range(18, 66)]
    assert_allclose(row.ks_adjusted, np.abs(steps).max())
    for denominator, sd in {
        "target": treated.age.std(),
        "control": control.age.std(),
        "pooled": np.sqrt((treated.age.var() + control.age.var()) / 2),
        "all": people.age.std(),
        "none": 1,
    }.items():
        row = res.balance(denominator=denominator).loc["age"]
        assert_allclose([row.diff_adjusted, row.denominator], [gap / sd, sd])
    gap = treated.married.mean() - w @ control.married
    assert_allclose(res.balance().diff_adjusted["married"], gap)
    assert_allclose(
        res.balance(binary="standardize").diff_adjusted["married"],
        gap / treated.married.std(),
    )


def test_balance_states_its_denominator_and_prints_whole(people):
    table = fit("treat ~ age + married", people, estimand="ATC").balance()
    assert list(table.scaled_by) == ["sd of control", "raw"]
    for text in (repr(table), nawt.format_table(table)):
        assert "diff_adjusted" in text and "..." not in text
        assert "sd of control (n - 1)" in " ".join(text.split())
    assert type(table[["type"]]) is pd.DataFrame


def test_balance_for_a_missing_outcome_with_sampling_weights(ks):
    res = fit(TRUE, ks, estimand="AO", sample_weights="sw")
    seen, row = ks[ks.treat == 0], res.balance().loc["x1"]
    everyone, sd = np.average(ks.x1, weights=ks.sw), np.sqrt(np.cov(ks.x1, aweights=ks.sw))
    assert_allclose(
        row.diff_unadjusted, (everyone - np.average(seen.x1, weights=seen.sw)) / sd
    )
    assert_allclose(row.diff_adjusted, (everyone - res.weights @ ks.x1) / sd)


def test_a_covariate_that_is_constant_in_the_target_still_shows(ks):
    row = fit(TRUE, ks).balance("I(0.1 + (1 - treat) * sw)").iloc[-1]
    assert row.scaled_by == "sd of all"
    assert -3 < row.diff_adjusted < -1


def test_compare(ks, rare):
    table = fit(TRUE, ks, "HC3").compare([0, 1.5])
    other = fit(TRUE, ks, "HC3", alpha=1.5)
    expected = [other.effect().estimate, other.effect().se, other.effective_n["control"]]
    assert_allclose(
        table.loc[1.5, ["estimate", "se", "effective_n"]].astype(float), expected
    )
    assert_allclose(table.max_imbalance[1.5], other.balance().diff_adjusted.abs().max())
    assert nawt.from_formula(TRUE, ks, method="cb").fit().compare().estimate.isna().all()
    table = fit("treat ~ .", rare, alpha=0).compare([0, 2])
    assert list(table.estimate.isna()) == [False, True]
    assert "no finite maximum" in table.note[2]


@pytest.mark.parametrize("estimand", ["ATT", "ATE", "AO"])
@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_on_the_axes_given(name, estimand, ks, monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    res = fit(TRUE, ks, estimand=estimand)
    figure, (spare, ax) = pyplot.subplots(2)
    assert getattr(res, name)(ax=ax) is figure
    assert ax.has_data() and ax.get_xlabel() and ax.get_legend()
    assert not spare.has_data()


def test_the_love_plot_shows_the_table_with_names_as_text(ks):
    res = fit("treat ~ x1 + `$a_{b$`", ks.rename(columns={"x2": "$a_{b$"}))
    figure = res.plot_balance(absolute=False, sort=False)
    figure.savefig(io.BytesIO())  # unbalanced mathematics would fail here
    drawn = {line.get_label(): line.get_xdata() for line in figure.axes[0].lines}
    assert_allclose(drawn["Adjusted"], res.balance().diff_adjusted)


def test_plots_stay_small_and_keep_the_largest_weight():
    data = nawt.datasets.make_kang_schafer(100_000, seed=0)
    res = fit(TRUE, data)
    points = res.plot_weights().axes[0].lines[0].get_ydata()
    assert len(points) < 3000
    assert_allclose(
        points.max(), res.weights[data.treat == 0].max() * (data.treat == 0).sum()
    )
    assert len(res.plot_omega().axes[0].lines[0].get_xdata()) <= 400


def test_plot_alpha_marks_alphas_with_no_solution(rare):
    ax = fit("treat ~ .", rare, alpha=0).plot_alpha([0, 2]).axes[0]
    assert [text.get_text() for text in ax.texts] == ["no solution"]
