"""Weighted Kaplan-Meier curves, and the risks and restricted means that they give.

At each distinct time, an arm has the weight R at risk, of which D has the event. Events
come before censorings at a tie, so the curve S falls by the factor (R - D) / R.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._caching import cached_property
from .arms import arm_weights
from .arrays import Array, Rows
from .equations import Name, Question, Solved, Stack, by_derivatives
from .fit import FittedScores, Replicates
from .means import ArmMean, Means


@dataclass(frozen=True)
class FollowUp(Question):
    """Each row's time, and whether that is an event's (1) or a censoring's (0)."""

    time: Array
    event: Array

    @cached_property
    def sorted(self) -> tuple[Array, Array]:
        """The distinct times, ascending, and which of them each row has."""
        return np.unique(self.time, return_inverse=True)

    def table(self, weights: Array) -> LifeTable:
        """`weights` has the rows along its last axis."""
        times, codes = self.sorted
        cells = codes + len(times) * (self.event > 0)
        each = weights.reshape(-1, len(codes))
        sums = np.array([np.bincount(cells, own, 2 * len(times)) for own in each])
        sums = sums.reshape(*weights.shape[:-1], 2, len(times))
        return LifeTable(sums[..., 1, :], sums[..., 0, :])

    def by_row(self, censored: Array, drop: Array) -> Array:
        """Return each row's value of a table's `derivatives`."""
        codes = self.sorted[1]
        return censored[codes] - self.event * drop[codes]

    def of_arms(self, fit: FittedScores, replicates: Replicates | None = None) -> LifeTable:
        """Return the table by arm, and then by any replicate."""
        return self.table(arm_weights(fit, fit.on(replicates=replicates)))


@dataclass(frozen=True)
class LifeTable:
    """The weight that has the event, and that is censored, at each time (the last axis)."""

    events: Array
    censored: Array

    def __getitem__(self, arm: int) -> LifeTable:
        """What is worked out already goes with it."""
        part = LifeTable(self.events[arm], self.censored[arm])
        vars(part).update({name: values[arm] for name, values in vars(self).items()})
        return part

    @cached_property
    def at_risk(self) -> Array:
        return np.cumsum((self.events + self.censored)[..., ::-1], axis=-1)[..., ::-1]

    @cached_property
    def left(self) -> Array:
        """R - D, as a sum, so that it is exactly 0 where nobody is left."""
        left = self.censored.copy()
        left[..., :-1] += self.at_risk[..., 1:]
        return left

    @cached_property
    def survival(self) -> Array:
        factors = np.ones_like(self.left)
        np.divide(self.left, self.at_risk, out=factors, where=self.events > 0)
        return np.where(self.at_risk[..., :1] > 0, np.cumprod(factors, axis=-1), np.nan)

    def derivatives(self, stake: Array | float = 1.0) -> tuple[Array, Array]:
        """Return the derivative of sum(stake log((R - D) / R)) in a row's weight.

        For a row that is censored at each time, it is the sum so far of
        stake D / (R (R - D)). An event then takes off stake / (R - D), which comes second.
        """
        has, zeros = (self.events > 0) & (self.left > 0), partial(np.zeros, len(self.left))
        drop = np.divide(stake, self.left, out=zeros(), where=has)
        hazard = np.divide(self.events, self.at_risk, out=zeros(), where=has)
        return np.cumsum(drop * hazard), drop


@dataclass(frozen=True)
class ByHorizon(Question):
    """Each arm's risk of the event by a time, or else the area under its curve up to it."""

    follow_up: FollowUp
    horizon: float
    is_area: bool

    def equations(self, fit: FittedScores) -> _Linear:
        times, horizon = self.follow_up.sorted[0], self.horizon
        if self.is_area:
            widths = np.diff(np.minimum(times, horizon), append=horizon)
            return _Linear(fit, self.follow_up, min(times[0], horizon), widths)
        is_last = np.diff(1.0 * (times <= horizon), append=0.0)  # -1 at the last such time
        return _Linear(fit, self.follow_up, -is_last.sum(), is_last)


class _Linear:
    """A constant plus a weighted sum of each arm's curve."""

    def __init__(self, fit: FittedScores, data: FollowUp, constant: float, weights: Array):
        self.fit, self.data, self.constant, self.weights = fit, data, constant, weights
        self.names = [Name("mean", arm.name) for arm in fit.arms]

    def _values(self, table: LifeTable) -> Array:
        return (self.constant + table.survival @ self.weights).T

    def solve(self, replicates: Replicates | None = None) -> Array:
        return self._values(self.data.of_arms(self.fit, replicates))

    def linearise(self) -> Solved:
        """Its influence is that of the arm's mean of the derivative in a row's weight.

        A time's factor multiplies the curve from there on, which is its stake.
        """
        table, means = self.data.of_arms(self.fit), []
        stakes = np.cumsum((table.survival * self.weights)[:, ::-1], axis=1)[:, ::-1]
        for i, arm in enumerate(self.fit.arms):
            each = self.data.by_row(*table[i].derivatives(stakes[i] * table.at_risk[i, 0]))
            means.append(ArmMean(self.fit, arm, Means(each)))
        return Stack(means).linearise()._replace(values=self._values(table))


@dataclass(frozen=True)
class Points(Question):
    """Each arm's curve at some times of its own."""

    follow_up: FollowUp
    times: tuple[tuple[float, ...], ...]

    def equations(self, fit: FittedScores) -> Stack:
        return Stack([_ArmPoints(fit, self, arm) for arm in range(len(fit.arms))])


class _ArmPoints:
    def __init__(self, fit: FittedScores, asked: Points, arm: int):
        self.fit, self.data, self.arm = fit, asked.follow_up, arm
        self.at = np.searchsorted(self.data.sorted[0], asked.times[arm], "right") - 1
        self.names = [Name("survival", i, arm) for i in range(len(self.at))]

    def _table(self, replicates: Replicates | None) -> LifeTable:
        scored = self.fit.on(replicates=replicates)
        return self.data.table(scored.full_weight(self.fit.arms[self.arm]))

    def solve(self, replicates: Replicates | None = None) -> Array:
        # A resample may have no time this early.
        return np.where(self.at < 0, 1.0, self._table(replicates).survival[..., self.at])

    def linearise(self) -> Solved:
        table, codes = self._table(None), self.data.sorted[1]
        values, (censored, drop) = table.survival[self.at], table.derivatives()
        final = self.data.by_row(censored, drop)

        def derivatives(rows: Rows) -> Array:
            has_left = codes[rows] <= self.at[:, None]
            found = np.where(has_left, final[rows], censored[self.at, None])
            return np.multiply(found, values[:, None], out=found)

        arms = [self.fit.arms[self.arm]]
        return by_derivatives(values, arms, table.at_risk[:1], derivatives)


def known_weight_errors(table: LifeTable, squares: LifeTable) -> Array:
    """Return an arm's standard error at every time, were its weights known, its rows
    independent. `squares` is the table of the squared weights.
    """
    censored, drop = table.derivatives()
    gone = np.cumsum(
        squares.events * (censored - drop) ** 2 + squares.censored * censored**2
    )
    staying = np.append(squares.at_risk[1:], 0.0) * censored**2
    return table.survival * np.sqrt(gone + staying)
