"""Two groups' columns compared before and after weighting, for the tables of balance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.arms import target_weights
from .._core.arrays import Array, chunks
from .._core.balance import compared_groups, ks_distances
from .._core.matrix import Matrix
from .._core.problem import Fit

STAGES = ("unadjusted", "adjusted")
# The Kolmogorov-Smirnov distance first puts about this many rows in a bin.
_ROWS_PER_BIN = 32


class Figures(NamedTuple):
    #: By stage, group and column: (2, 2, k).
    means: Array
    variances: Array
    #: The standard deviation that divides a column's difference, and its name.
    sd: Array
    sd_of: Array

    @property
    def gaps(self) -> Array:
        """The second group's means minus the first's, by stage and column."""
        return self.means[:, 1] - self.means[:, 0]


@dataclass(frozen=True)
class Contrast:
    groups: tuple[str, str]
    #: The name of the denominator.
    spread: str
    #: Weights that sum to 1, or are NaN where there are none: those of the two groups
    #: before weighting and after, everyone's, and those behind the denominator.
    weights: Array

    @classmethod
    def of(cls, fit: Fit, denominator: str = "target") -> Contrast:
        s, t, estimand = fit.problem.s, fit.problem.t, fit.estimand
        if denominator == "target":
            name, spreads = f"sd of {estimand.population}", [target_weights(fit)]
        else:
            name, spreads = {
                "control": (f"sd of {estimand.groups[0]}", [s * (1 - t)]),
                "treated": (f"sd of {estimand.groups[1]}", [s * t]),
                "pooled": ("pooled sd", [s * (1 - t), s * t]),
                "all": ("sd of all", [s]),
                "none": ("raw", []),
            }[denominator]
        groups, before, after = compared_groups(fit)
        return cls(groups, name, _normalised(np.vstack([before, after, s, *spreads])))

    def within(self, rows: Array) -> Contrast:
        """Return the contrast on some of the rows, given by position."""
        return replace(self, weights=_normalised(self.weights.take(rows, axis=1)))

    def figures(self, x: Matrix) -> Figures:
        means, variances = _moments(x, self.weights)
        sd, sd_of = np.ones(len(x)), np.full(len(x), self.spread, object)
        if len(variances) > 5:
            variance = variances[5:].mean(axis=0)
            # Constant in that group, yet a difference must still show.
            sd = np.sqrt(np.where(variance > 0, variance, variances[4]))
            sd_of[~(variance > 0)] = "sd of all"
        shape = 2, 2, len(x)
        return Figures(means[:4].reshape(shape), variances[:4].reshape(shape), sd, sd_of)

    def ks(self, values: Array) -> Array:
        """Return the largest gap between the distribution functions, at each stage.

        Rows are sorted only in the bins where it could lie; each other bin is one point.
        """
        size, low = len(values) // _ROWS_PER_BIN + 1, values.min()
        bins = ((values - low) / (values.max() - low) * (size - 1)).astype(np.intp)
        mass = np.array([np.bincount(bins, w, size) for w in self.weights[:4]])
        first, second = mass[::2], mass[1::2]
        at_end = np.cumsum(second - first, axis=1)
        at_most = np.maximum(np.abs(at_end + first), np.abs(at_end - second))
        is_open = (at_most > np.abs(at_end).max(axis=1, keepdims=True)).any(axis=0)
        point = np.full(size, np.nan)
        point[bins] = values
        rows, closed = np.flatnonzero(is_open[bins]), ~is_open & ~np.isnan(point)
        weights = np.hstack([self.weights[:4, rows], mass[:, closed]])
        return ks_distances(
            np.r_[values[rows], point[closed]], weights[1::2] - weights[::2]
        )


def _normalised(weights: Array) -> Array:
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _moments(x: Matrix, weights: Array) -> tuple[Array, Array]:
    """Return the means and the variances (n - 1) under each row of weights, each (B, k)."""
    # Measured from a value in the group, a constant has a variance of exactly zero.
    origins = x.dense[:, weights.argmax(axis=1)].T
    sums, squares = np.zeros((2, *origins.shape))
    for rows in chunks(x.n, len(x.dense) // 4 + 1):
        for i, origin in enumerate(origins):
            part = x.dense[:, rows] - origin[:, None]
            sums[i] += part @ weights[i, rows]
            squares[i] += np.square(part, out=part) @ weights[i, rows]
    means, spread = np.empty((2, len(weights), len(x)))
    means[:, ~x.is_dummy], spread[:, ~x.is_dummy] = origins + sums, squares - sums**2
    for i, w in enumerate(weights if x.dummies is not None else ()):
        share, held = x.dummies @ w, (w != 0).astype(float)
        share[(x.dummies @ held == held.sum()) & ~np.isnan(share)] = 1.0
        means[i, x.is_dummy], spread[i, x.is_dummy] = share, share * (1 - share)
    shortfall = 1 - np.einsum("ij,ij->i", weights, weights)[:, None]
    return means, np.maximum(spread, 0) / np.where(shortfall > 0, shortfall, np.nan)
