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


def test_balance_in_subgroups_is_that_of_separate_fits(people):
    people["kids"] = people.index % 2
    people["sex"] = pd.Categorical(np.where(people.married, "f", "m"), ["m", "f"])
    table = fit("treat ~ sex * (age + kids)", people).balance("income", by="sex")
    assert table.index.names == ["sex", "covariate"]
    assert list(table.index.unique("sex")) == ["m", "f"]
    for level, part in people.groupby("sex", observed=True):
        alone = pd.DataFrame(fit("treat ~ age + kids", part).balance("income"))
        pd.testing.assert_frame_equal(table.loc[level].loc[alone.index], alone, rtol=1e-6)


def test_a_subgroup_with_one_arm_has_no_difference(people):
    res = fit("treat ~ age + married", people, trim=0.25)
    by = np.where((people.treat == 1) & (people.index < 40), "lone", "rest")
    with pytest.warns(nawt.NAWTWarning, match="'lone'"):
        table = res.balance(by=by)
    assert list(table.diff_adjusted.isna()) == [True, True, False, False]
    assert list(table.ks_adjusted.isna()) == [True, True, False, False]


def test_balance_of_a_large_category_and_of_awkward_columns():
    data = nawt.datasets.make_kang_schafer(12_000, seed=1)
    data["site"] = np.random.default_rng(0).integers(0, 40, len(data))
    data = data.assign(skewed=np.exp(4 * data.x1), tied=data.x2.round(), far=data.x3 + 1e9)
    res = fit(f"{TRUE} + C(site)", data)
    assert res._analysis.fit.problem.x.dummies is not None
    table = res.balance(["skewed", "tied", "far"], binary="standardize")
    gap = res.weights * (2 * data.treat - 1)
    columns = {name: data[name] for name in ("x1", "x4", "skewed", "tied")}
    for name, x in {**columns, "C(site)[T.7]": 1.0 * (data.site == 7)}.items():
        expected = (
            gap @ x / x[data.treat == 1].std(),
            gap.groupby(x).sum().cumsum().abs().max(),
        )
        found = table.diff_adjusted[name], table.ks_adjusted[name]
        assert_allclose(found, expected)
    assert_allclose(table.denominator["far"], table.denominator["x3"])


def ticks(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def test_the_love_plot_relabels_and_picks_the_worst(people):
    res = fit("treat ~ age + educ + region + married", people)
    worst = res.balance(binary="standardize").diff_adjusted.abs().nlargest(3).index
    shown = ticks(res.plot_balance(top=3, labels=str.upper))
    assert {name.rstrip(" *") for name in shown} == set(worst.str.upper())
    shown = ticks(res.plot_balance(labels={"age": "Age", "region": "Region"}))
    assert {"Age", "educ", "Region: west *"} <= set(shown)
    for name, value in {"top": 0, "labels": ["Age"], "threshold": "0.1"}.items():
        with pytest.raises(nawt.InputError, match=name):
            res.plot_balance(**{name: value})


def test_the_guide_is_in_each_rows_own_units(people):
    ax = fit("treat ~ age + married", people).plot_balance(sort=False).axes[0]
    guides = [segment[0, 0] for segment in ax.collections[-1].get_segments()]
    assert_allclose(guides, [0.1, 0.1 * people.married[people.treat == 1].std()])


def test_75_labels_stay_apart(ks):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 75))).add_prefix("v")
    res = fit("treat ~ .", wide.join(ks[["treat", "y"]]), alpha=0)
    figure = res.plot_balance()
    figure.canvas.draw()
    labels = figure.axes[0].get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in zip(boxes, boxes[1:], strict=False))
    assert labels[0].get_fontsize() >= 7 and figure.get_figheight() < 11
    with pytest.warns(nawt.NAWTWarning, match="top="):
        res.plot_balance(ax=pyplot.subplots()[1])


@pytest.mark.parametrize("estimand, group", [("ATE", "Treated"), ("AO", "Missing")])
def test_overlap_shows_both_groups_on_one_score(estimand, group, ks):
    res = fit(TRUE, ks, estimand=estimand)
    p = fit(TRUE, ks, alpha=0).ps if estimand == "ATE" else res.ps
    drawn = {patch.get_label(): patch for patch in res.plot_overlap().axes[0].patches}
    shares, edges, _ = drawn[f"{group}, unadjusted"].get_data()
    assert_allclose(shares * ks.treat.sum(), np.histogram(p[ks.treat == 1], edges)[0])


def test_plot_alpha_has_lines_at_zero_and_at_a_fit_without_alpha(ks):
    def levels(res):
        lines = res.plot_alpha([0, 2]).axes[0].lines
        return [line.get_ydata()[0] for line in lines if line.get_linestyle() != "None"]

    assert levels(fit(TRUE, ks)) == [0] and levels(fit(TRUE, ks, estimand="AO")) == []
    res = fit(TRUE, ks, method="cb", trim=0.1)
    assert_allclose(levels(res), [res.effect().estimate, 0])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "kernel"},
        {"method": "cb", "penalty": 0.01},
        {"trim": 0.1, "truncate": 0.9},
    ],
    ids=str,
)
def test_plots_under_the_models_options(options, ks):
    res = fit(TRUE, ks, estimand="ATE", **options)
    for name in PLOTS:
        if (name, options.get("method")) == ("plot_omega", "kernel"):
            with pytest.raises(nawt.InputError, match="method='kernel'"):
                res.plot_omega()
        else:
            assert np.abs(getattr(res, name)().axes[0].axis()).max() < 1e3


def test_plots_where_logistic_regression_has_no_solution(ks):
    res = fit("treat ~ x1 + leak", ks.assign(leak=ks.treat), estimand="ATE", penalty=1.0)
    assert "control model" in res.plot_overlap().axes[0].get_xlabel()
    with pytest.raises(nawt.NoSolutionError, match="plot_weights"):
        res.plot_weights()
