"""The covariates of the arms and of the target, before and after weighting."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .arrays import Array, Rows
from .estimands import Estimand
from .fit import FittedScores, Scored
from .matrix import Matrix

# The Kolmogorov-Smirnov distance first puts about this many rows in a bin.
_ROWS_PER_BIN = 32


@dataclass(frozen=True)
class Weighted:
    """Something computed under several sets of weights, which run along its first axis.

    They are, in order: each group's sampling weights, each arm's final weights, the
    target's, and everyone's sampling weights.
    """

    estimand: Estimand
    values: Array

    @classmethod
    def rows(cls, scored: Scored) -> Weighted:
        """Return the weights themselves."""
        fit, groups = scored.fit, range(len(scored.fit.estimand.groups))
        weights = np.empty((len(groups) + len(fit.arms) + 2, len(scored.t)))
        final = map(scored.weight, (*fit.arms, fit.estimand.target))
        everyone = scored.t < len(fit.arms) if fit.estimand.is_published else 1.0
        factors = *(scored.t == group for group in groups), *final, everyone
        for row, factor in zip(weights, factors, strict=True):
            np.multiply(scored.s, factor, out=row)
        return cls(fit.estimand, weights)

    @property
    def groups(self) -> Array:
        return self.values[: len(self.estimand.groups)]

    @property
    def target(self) -> Array:
        return self.values[-2]

    @property
    def everyone(self) -> Array:
        return self.values[-1]

    @property
    def stages(self) -> Array:
        """By stage (before and after weighting) and by arm, with the target last."""
        arms = np.arange(len(self.estimand.arms))
        return self.values[np.array([[*arms, -2], [*(arms + len(self.groups)), -2]])]

    @property
    def sides(self) -> tuple[Array, Array]:
        """The first and the second of those compared, each by stage and comparison."""
        stages, (first, second) = self.stages, np.transpose(self.estimand.compared)
        return stages[:, first], stages[:, second]


@dataclass(frozen=True)
class Moments:
    """Each column's weighted mean and variance; NaN where a subgroup has no weight."""

    means: Weighted
    #: With the divisor n - 1, where n is the effective size.
    variances: Weighted
    sizes: Weighted
    #: The differences in means, by stage, comparison and column.
    gaps: Array

    @classmethod
    def of(cls, fit: FittedScores, x: Matrix, place: Array | None = None) -> Moments:
        """x is on all of the fit's rows, or on those at the positions `place`."""
        # Measured from a typical value, a constant is exactly 0 and others keep digits.
        origin = x.typical

        estimand, n_groups = fit.estimand, len(fit.estimand.groups)
        # The sums under the other weights are those of whole groups, added up.
        populations = (*fit.arms, estimand.target)
        own = [i for i, each in enumerate(populations) if each.is_reweighted]
        everyone = range(len(fit.arms) if estimand.is_published else n_groups)
        spread_out = np.zeros((n_groups + len(populations) + 1, n_groups + len(own)))
        spread_out[:n_groups, :n_groups], spread_out[-1, everyone] = np.eye(n_groups), 1.0
        for i, each in enumerate(populations):
            spread_out[
                n_groups + i, n_groups + own.index(i) if i in own else [*each.groups]
            ] = 1.0

        def sums(rows: Rows) -> tuple[Array, ...]:
            scored = fit.on(rows if place is None else place[rows])
            weights = np.empty((spread_out.shape[1], len(scored.t)))
            marks = (scored.t == group for group in range(n_groups))
            factors = *marks, *(scored.weight(populations[i]) for i in own)
            for row, factor in zip(weights, factors, strict=True):
                np.multiply(scored.s, factor, out=row)
            part = x.take(rows).shifted(origin)
            first = part.sums(weights)
            np.square(part.dense, out=part.dense)  # a dummy is its own square
            squared = np.einsum("ij,ij->i", weights, weights)
            return first, part.sums(weights), weights.sum(axis=1), squared

        first, second, totals, squared = (spread_out @ each for each in x.reduce(sums))
        with np.errstate(all="ignore"):
            means, squares = first / totals[:, None], second / totals[:, None]
            sizes, spread = totals**2 / squared, squares - means**2
            spread[spread <= 1e-12 * squares] = 0.0
            variances = spread / np.where(sizes > 1, 1 - 1 / sizes, np.nan)[:, None]
        below, above = Weighted(fit.estimand, means).sides
        under = partial(Weighted, fit.estimand)
        return cls(under(means + origin), under(variances), under(sizes), above - below)

    def sd(self, variance: Array | None = None) -> Array:
        """Return the root of a variance, by default the target's.

        Where that is zero a difference must still show, so everyone's takes its place.
        """
        variance = self.variances.target if variance is None else variance
        return np.sqrt(np.where(variance > 0, variance, self.variances.everyone))

    @property
    def worst(self) -> Array:
        """Each column's largest gap over the target's sd, by stage; a constant's is 0."""
        sd, largest = self.sd(), np.abs(self.gaps).argmax(axis=1)[:, None]
        return np.take_along_axis(self.gaps, largest, 1)[:, 0] / np.where(sd > 0, sd, 1.0)


def standardised_differences(fit: FittedScores, place: Array | None = None) -> Array:
    """Return `Moments.worst` of the model's columns, on all rows or on some."""
    x = fit.study.x if place is None else fit.study.x.take(place)
    return Moments.of(fit, x, place).worst


def worst_distances(fit: FittedScores) -> Array:
    """Return each column's largest Kolmogorov-Smirnov distance by stage, (2, k)."""
    x, sides = fit.study.x, Weighted.rows(fit.on()).sides
    first, second = (w / w.sum(axis=-1, keepdims=True) for w in sides)
    gaps = (second - first).reshape(-1, x.n)
    found = np.abs(x.sums(gaps)).reshape(*first.shape[:-1], -1) * x.is_dummy
    for j in np.flatnonzero(np.less(*x.extremes) & ~x.is_dummy).tolist():
        found[..., j] = ks_distances(x.dense[x.place(j)], first, second)
    return found.max(axis=1)


def ks_distances(values: Array, first: Array, second: Array) -> Array:
    """Return the largest gap between two weighted distribution functions of some values.

    The weights sum to 1 along their last axis, and the result has their other axes.
    Rows are sorted only in the bins where the gap could lie; each other bin is one point.
    """
    shape, size, low = first.shape[:-1], len(values) // _ROWS_PER_BIN + 1, values.min()
    first, second = (weights.reshape(-1, len(values)) for weights in (first, second))
    bins = ((values - low) / (values.max() - low) * (size - 1)).astype(np.intp)
    below, above = (
        np.array([np.bincount(bins, w, size) for w in ws]) for ws in (first, second)
    )
    at_end = np.cumsum(above - below, axis=1)
    at_most = np.maximum(np.abs(at_end + below), np.abs(at_end - above))
    is_open = (at_most > np.abs(at_end).max(axis=1, keepdims=True)).any(axis=0)
    point = np.full(size, np.nan)
    point[bins] = values
    rows, closed = np.flatnonzero(is_open[bins]), ~is_open & ~np.isnan(point)
    points = np.r_[values[rows], point[closed]]
    gaps = np.hstack([second[:, rows] - first[:, rows], (above - below)[:, closed]])
    order = np.argsort(points)
    ends_of_ties = np.append(np.diff(points[order]) != 0, True)
    reached = np.cumsum(gaps[:, order], axis=1)[:, ends_of_ties]
    return np.abs(reached).max(axis=1).reshape(shape)
