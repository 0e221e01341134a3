"""The forest plot: a row for each effect, with its interval."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np

from .._estimators.comparison import SCALES
from .._linalg.arrays import Array
from .._tables.table import decimals_for, fixed
from .helpers import BLUE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Estimated(Protocol):
    """What the plot needs of an effect."""

    @property
    def estimate(self) -> float: ...

    @property
    def scale(self) -> str: ...

    @property
    def _is_contrast(self) -> bool: ...

    def conf_int(self, alpha: float) -> Iterable[float]: ...


def forest(
    effects: Sequence[Estimated],
    labels: Sequence[str],
    across: str,
    down: str,
    alpha: float,
    ax: Axes | None,
) -> Figure:
    values = np.array([[effect.estimate, *effect.conf_int(alpha)] for effect in effects])
    width = 6.2 + 0.07 * max(map(len, labels))
    ax = axes(ax, (width, 1.1 + 0.32 * len(labels)))
    places = np.arange(len(labels))
    is_ratio = SCALES[effects[0].scale].multiplicative
    if is_ratio:
        ax.set_xscale("log")
    if effects[0]._is_contrast:
        ax.axvline(float(is_ratio), color="black", linewidth=0.8, zorder=1)
    ax.plot(values[:, 0], places, "s", color=BLUE, markersize=5)
    finite = np.isfinite(values[:, 1:]).all(axis=1)
    ax.hlines(places[finite], *values[finite, 1:].T, color=BLUE)
    for place in places[np.isinf(values[:, 1])]:
        ax.axhline(place, color=BLUE, linestyle=":", linewidth=1)
    if is_ratio:
        _plain_ticks(ax)
    ax.set_yticks(places, [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(places, _written(values))
    for side, spine in ((ax, "left"), (figures, "right")):
        side.tick_params(axis="y", length=0)
        side.spines[spine].set_visible(False)
    ax.set_xlabel(literal(f"{across}, with {100 * (1 - alpha):g}% intervals"))
    ax.set_ylabel(literal(down))
    return cast("Figure", ax.figure)


def _plain_ticks(ax: Axes) -> None:
    """Label a log axis 0.5, 1, 2, and not in powers of ten."""
    from matplotlib import ticker

    low, high = ax.get_xlim()
    steps = (1.0, 2.0, 5.0) if high < 300 * low else (1.0,)
    is_wide = high > 6 * low
    ax.xaxis.set_major_locator(
        ticker.LogLocator(subs=steps) if is_wide else ticker.AutoLocator()
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _written(values: Array) -> list[str]:
    """Write each estimate and its limits, to the usual decimals or to those it needs."""
    widths = np.nan_to_num(values[:, 2] - values[:, 1], posinf=0.0)
    sizes = zip(widths, np.abs(values[:, 0]), strict=True)
    needed = [decimals_for(width or size or 1.0, 3) for width, size in sizes]
    lines = []
    for (estimate, lower, upper), own in zip(values, needed, strict=True):
        decimals = max(own, int(np.median(needed)))
        limits = " to ".join(fixed(limit, decimals) for limit in (lower, upper))
        if not np.isfinite(lower):
            limits = "no interval" if np.isnan(lower) else "unbounded"
        lines.append(f"{fixed(estimate, decimals)} ({limits})")
    return lines
