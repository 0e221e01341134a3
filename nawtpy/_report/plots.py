"""Plots of the propensity scores, the weights, and the estimate across alpha."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arms import arm_weights, omegas
from .._core.arrays import Array
from .._core.balance import Weighted
from .._core.comparison import Comparison
from .._core.fit import FittedScores
from .._core.means import Means
from .._errors import InputError, NoSolutionError
from .._inference.analysis import Analysis
from .._inference.effects import outcome_of
from .balance import compared_names
from .canvas import BLUE, GREY, ORANGE, STYLES, axes, finish
from .comparison import comparison_table
from .love import love as love

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An omega that reaches this, as the balancing one can, is drawn on a log scale.
_STEEP = 1e3


def weights(analysis: Analysis, ax: Axes | None) -> Figure:
    fit = analysis.fit
    try:
        naive = analysis.standard
    except NoSolutionError as error:
        raise NoSolutionError(
            f"plot_weights has nothing to set the weights against. {error} To see them "
            "alone, use get_weights().hist()."
        ) from None
    ax = axes(ax, (5.2, 5.0))
    top = 0.0
    pairs = zip(
        fit.estimand.arms, arm_weights(naive), arm_weights(fit), STYLES, strict=False
    )
    for arm, *both, (colour, marker, _) in pairs:
        if not arm.is_reweighted:
            continue
        rows = arm.holds(fit.study.t)
        x, y = (w[rows] / w[rows].mean() for w in both)
        shown = _distinct_points(x, y)
        style: dict[str, Any] = {"markerfacecolor": "none", "markersize": 4, "alpha": 0.7}
        ax.plot(
            x[shown], y[shown], marker, color=colour, label=arm.name.capitalize(), **style
        )
        top = max(top, x.max(), y.max())
    ax.plot(
        [0, top],
        [0, top],
        ":",
        color=GREY,
        linewidth=1,
        label="Same as logistic",
        zorder=1,
    )
    ax.set_aspect("equal")
    return finish(
        ax, "Logistic regression weight (arm mean = 1)", "NAWT weight (arm mean = 1)"
    )


def _distinct_points(x: Array, y: Array, cells: int = 400) -> Array:
    """Keep one point per cell of a fine grid: outliers stay, and the file is small."""
    column, row = (np.rint(v / max(x.max(), y.max()) * cells).astype(int) for v in (x, y))
    return np.unique(column * (cells + 1) + row, return_index=True)[1]


def _edges(scores: Array) -> Array:
    """Return bin edges from 0, or near the lowest score, to 1, or near the highest."""
    low, high = np.floor(scores.min() * 20) / 20, np.ceil(scores.max() * 20) / 20
    bins = int(np.clip(np.sqrt(scores.shape[-1]) / 1.5, 10, 60))
    return np.linspace(low, max(high, low + 0.05), bins + 1)


def omega(fit: FittedScores, relative: bool, ax: Axes | None) -> Figure:
    if fit.spec.how.is_wide:
        raise InputError(
            f"plot_omega does not apply to method={fit.spec.method!r}, whose weights come "
            "from balancing and have no omega to choose. See plot_weights() and "
            "plot_balance()."
        )
    ax = axes(ax)
    behind = ax.twinx()
    scores, values, s = (
        fit.scores(),
        np.minimum(omegas(fit), 1e100),  # or its mean could overflow
        fit.models[0].problem.weights,
    )
    edges = _edges(scores)
    names = [f", {name} model" for name in fit.estimand.model_names] or [""]
    for name, p, w, (colour, _, line) in zip(names, scores, values, STYLES, strict=False):
        order = np.flatnonzero(s > 0)[np.argsort(p[s > 0])]
        steps = np.searchsorted(p[order], np.linspace(p[order[0]], p[order[-1]], 400))
        shown = order[np.unique(steps.clip(max=len(order) - 1))]
        scale = np.average(w[order], weights=s[order]) if relative else 1.0
        marker = "o" if len(shown) < 20 else ""
        ax.plot(
            p[shown],
            w[shown] / scale,
            line,
            marker=marker,
            color=colour,
            label=f"Omega{name}",
        )
        density = np.histogram(p, edges, weights=fit.study.s, density=True)[0]
        behind.stairs(
            density, edges, fill=True, color=colour, alpha=0.18, label=f"Density{name}"
        )
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    if values[:, s > 0].max() > _STEEP:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    behind.spines["top"].set_visible(False)
    behind.set_ylabel("Density of the propensity score")
    return finish(
        ax, _score_label(fit), "Omega / its mean" if relative else "Omega", behind
    )


def _score_label(fit: FittedScores) -> str:
    return (
        "Propensity score"
        if fit.estimand.is_contrast
        else "Probability that the outcome is missing"
    )


def _common_score(analysis: Analysis) -> tuple[Array, str]:
    """Return one score on which both groups can be compared, and whose it is.

    The ATE's two models, and the kernel's, each fit only the rows that they reweight.
    """
    fit, whose = analysis.fit, ""
    if len(fit.models) > 1 or fit.spec.how.is_wide:
        try:
            fit, whose = analysis.standard, ", from logistic regression"
        except NoSolutionError:
            whose = f", from the {(*fit.estimand.model_names, fit.spec.method)[0]} model"
    return fit.scores()[0], whose


def overlap(analysis: Analysis, ax: Axes | None) -> Figure:
    fit, (p, whose) = analysis.fit, _common_score(analysis)
    ax, edges = axes(ax), _edges(p)
    names, after = compared_names(fit.estimand), Weighted.rows(fit.on()).stages[1]
    for level, sign in ((1, 1), (0, -1)):
        group, colour = fit.estimand.groups[level], STYLES[level][0]
        own = fit.study.s * (fit.study.t == level)
        plain, weighted = (
            sign * np.histogram(p, edges, weights=w / w.sum())[0]
            for w in (own, after[level])
        )
        label = f"{group.capitalize()}, unadjusted"
        ax.stairs(plain, edges, fill=True, color=colour, alpha=0.3, label=label)
        # Missing rows get no weights; the observed ones are to resemble everyone.
        label = f"{group}, adjusted" if names[level] == group else f"{names[level]} rows"
        ax.stairs(weighted, edges, color=colour, linewidth=1.6, label=label.capitalize())
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    return finish(ax, _score_label(fit) + whose, "Share of group")


def alphas(analysis: Analysis, values: Any, outcome: Any, ax: Axes | None) -> Figure:
    fit, used = analysis.fit, analysis.record.alpha
    y, name, _ = outcome_of(analysis.sample, outcome)
    table = comparison_table(analysis, values, outcome).sort_index()
    ax = axes(ax)
    grid, estimate = table.index.to_numpy(float), table["estimate"].to_numpy(float)
    ax.vlines(grid, table["lower"], table["upper"], color=BLUE, label="95% interval")
    ax.plot(grid, estimate, "o", color=BLUE, markerfacecolor="white", label="Estimate")
    if used is None:  # the points are those of another method
        own = Comparison((Means(y),)).equations(fit).solve()[-1]
        label = f"This fit ({'own omega' if fit.spec.omega else fit.spec.method})"
        ax.axhline(own, color=ORANGE, linestyle="--", linewidth=1.2, label=label)
    elif (grid == used).any():
        ax.plot(used, estimate[grid == used], "D", color=ORANGE, label="Alpha used")
    if fit.estimand.is_contrast:
        ax.axhline(0, color="black", linewidth=0.8, zorder=1)
    for alpha in grid[np.isnan(estimate)]:
        where: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "ha": "center",
            "va": "center",
        }
        ax.text(alpha, 0.5, "no solution", rotation=90, color=GREY, **where)
    margin = 0.08 * (np.ptp(grid) or 1.0)
    ax.set_xlim(grid[0] - margin, grid[-1] + margin)
    if len(grid) <= 12:
        ax.set_xticks(grid, [f"{alpha:g}" for alpha in grid])
    has_standard = (table["note"] == "standard IPW").any()
    across = "Alpha (0 is standard IPW)" if has_standard else "Alpha"
    return finish(ax, across, f"{fit.estimand.name} on {name}", columns=3)
