"""The diagnostic plots. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import special

from .._core.arms import arm_weights, score_weights
from .._core.arrays import Array
from .._core.balance import compared_groups
from .._core.problem import Fit
from .._errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour blindness. Markers and
# line styles differ too, for print in grey.
_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#666666"
_STYLES = ((_BLUE, "o", "-"), (_ORANGE, "^", "--"))


def _axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.2)) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib, which is nawtpy's 'plot' extra: pip install "
                "matplotlib"
            ) from error
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _finish(ax: Axes, x: str, y: str, *others: Axes) -> Figure:
    """Label the axes, and put the legend above them, clear of the data."""
    ax.set_xlabel(_literal(x))
    ax.set_ylabel(_literal(y))
    handles = [h for axes in (ax, *others) for h in axes.get_legend_handles_labels()[0]]
    ax.legend(
        handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False
    )
    return cast("Figure", ax.figure)


def _literal(text: str) -> str:
    """Keep a name with dollar signs from being read as mathematics."""
    return text.replace("$", r"\$")


def _wrapped(name: str) -> str:
    """Break a very long name into lines of about equal length."""
    lines = -(-len(name) // 72)
    return name if lines == 1 else textwrap.fill(name, len(name) // lines + 6)


def love(
    table: pd.DataFrame,
    absolute: bool,
    threshold: float | None,
    sort: bool,
    ax: Axes | None,
) -> Figure:
    if table.empty:
        raise InputError("The model has no covariates to plot. Name some in addcov=.")
    if sort:
        table = table.iloc[
            np.argsort(-table["diff_unadjusted"].abs().to_numpy(), kind="stable")
        ]
    raw = (table["scaled_by"] == "raw").to_numpy()
    marked = raw & ~raw.all()
    names = [
        _wrapped(f"{name}{' *' * int(star)}")
        for name, star in zip(table.index, marked, strict=True)
    ]
    lines = max(name.count("\n") + 1 for name in names)
    longest = max(len(line) for name in names for line in name.splitlines())
    ax = _axes(ax, (4.8 + 0.075 * longest, 1.6 + len(names) * (0.1 + 0.14 * lines)))
    before, after = (
        table[f"diff_{stage}"].to_numpy(float) for stage in ("unadjusted", "adjusted")
    )
    if absolute:
        before, after = np.abs(before), np.abs(after)
    places = np.arange(len(names))
    ax.axvline(0, color="black", linewidth=0.8)
    for guide in (
        ([threshold] if absolute else [-threshold, threshold]) if threshold else []
    ):
        ax.axvline(guide, color=_GREY, linewidth=0.8, linestyle=":")
    ax.hlines(places, before, after, color="#CCCCCC", linewidth=1, zorder=1)
    ax.plot(before, places, "^", color=_ORANGE, markerfacecolor="white", label="Unadjusted")
    ax.plot(after, places, "o", color=_BLUE, label="Adjusted")
    ax.set_yticks(places, [_literal(name) for name in names], fontsize=9)
    ax.set_ylim(len(names) - 0.4, -0.6)
    label = "Absolute difference in means" if absolute else "Difference in means"
    if not raw.all():
        label += f" / {table['scaled_by'][~raw].mode()[0]}"
    return _finish(ax, label + "\n* difference in proportions" * bool(marked.any()), "")


def weights(fit: Fit, naive: Fit, ax: Axes | None) -> Figure:
    ax = _axes(ax, (5.2, 5.0))
    top = 0.0
    pairs = zip(
        fit.estimand.arms, arm_weights(naive), arm_weights(fit), _STYLES, strict=False
    )
    for arm, *both, (colour, marker, _) in pairs:
        if arm.is_target:
            continue
        rows = arm.holds(fit.problem.t)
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
        color=_GREY,
        linewidth=1,
        label="Same as logistic",
        zorder=1,
    )
    ax.set_aspect("equal")
    return _finish(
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


def omega(fit: Fit, relative: bool, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    behind = ax.twinx()
    scores, values, s = (
        special.expit(fit.log_odds()),
        score_weights(fit),
        fit.problem.score_weights,
    )
    edges = _edges(scores)
    names = [f", {name} model" for name in fit.estimand.model_names] or [""]
    for name, p, w, (colour, _, line) in zip(names, scores, values, _STYLES, strict=False):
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
        density = np.histogram(p, edges, weights=fit.problem.s, density=True)[0]
        behind.stairs(
            density, edges, fill=True, color=colour, alpha=0.18, label=f"Density{name}"
        )
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.set_ylim(bottom=0)
    behind.spines["top"].set_visible(False)
    behind.set_ylabel("Density of the score")
    return _finish(
        ax, _score_label(fit), "Omega / its mean" if relative else "Omega", behind
    )


def _score_label(fit: Fit) -> str:
    return (
        "Propensity score"
        if fit.estimand.is_contrast
        else "Probability that the outcome is missing"
    )


def overlap(fit: Fit, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    # Two arms can be compared only on one score, so the ATE's two are averaged.
    p = special.expit(fit.log_odds()).mean(axis=0)
    edges = _edges(p)
    names, before, after = compared_groups(fit)
    for i, sign in ((1, 1), (0, -1)):
        name, colour = names[i].capitalize(), _STYLES[i][0]
        plain, weighted = (
            sign * np.histogram(p, edges, weights=w[i])[0] for w in (before, after)
        )
        ax.stairs(
            plain, edges, fill=True, color=colour, alpha=0.3, label=f"{name}, unadjusted"
        )
        ax.stairs(weighted, edges, color=colour, linewidth=1.6, label=f"{name}, adjusted")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    label = _score_label(fit) + " (mean of the two models)" * (len(fit.models) > 1)
    return _finish(ax, label, "Share of group")


def alphas(table: pd.DataFrame, label: str, used: float | None, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    table = table.sort_index()
    grid, estimate = table.index.to_numpy(float), table["estimate"].to_numpy(float)
    ax.vlines(grid, table["lower"], table["upper"], color=_BLUE, label="95% interval")
    ax.plot(grid, estimate, "o", color=_BLUE, markerfacecolor="white", label="Estimate")
    if (grid == used).any():
        ax.plot(used or 0.0, estimate[grid == used], "D", color=_ORANGE, label="Alpha used")
    for alpha in grid[np.isnan(estimate)]:
        where: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "ha": "center",
            "va": "center",
        }
        ax.text(alpha, 0.5, "no solution", rotation=90, color=_GREY, **where)
    margin = 0.08 * (np.ptp(grid) or 1.0)
    ax.set_xlim(grid[0] - margin, grid[-1] + margin)
    if len(grid) <= 12:
        ax.set_xticks(grid, [f"{alpha:g}" for alpha in grid])
    has_standard = (table["note"] == "standard IPW").any()
    return _finish(ax, "Alpha" + " (0 is standard IPW)" * int(has_standard), label)
