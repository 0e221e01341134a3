"""Weighted Kaplan-Meier curves, and the risks and restricted means that they give.

At each distinct time, an arm has the weight R at risk, of which D has the event. Events
come before censorings at a tie, so the curve S falls by the factor (R - D) / R.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..._linalg.arrays import Array, Rows
from ..._propensity.fit import BatchFit
from ..._variance.blocks import Linearised
from ..._weights.arms import arm_weights
from ..._weights.product import Weights
from ..equations import Estimator, Name, Stack, by_derivatives
from ..means import ArmMean, Means
from .times import count_by, tie


@dataclass(frozen=True)
class FollowUp(Estimator):
    """Each row's time, and whether that is an event's (1) or a censoring's (0)."""

    time: Array
    event: Array

    @classmethod
    def tied(cls, time: Array, event: Array) -> FollowUp:
        """Return the follow-up, with times that differ only by rounding made equal."""
        times, codes = tie(time)
        found = cls(times[codes], event)
        vars(found)["sorted"] = times, codes
        return found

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

    def among(self, rows: Array) -> tuple[FollowUp, Array]:
        """Return some rows, not sorted again, and which of these times they have."""
        times, codes = self.sorted
        part = self.take(rows)
        codes = codes[rows]
        is_own = np.zeros(len(times), bool)
        is_own[codes] = True
        (places,) = is_own.nonzero()
        vars(part)["sorted"] = times[places], (np.cumsum(is_own) - 1)[codes]
        return part, places

    def by_row(self, censored: Array, drop: Array) -> Array:
        """Return each row's value of a table's `derivatives`."""
        codes = self.sorted[1]
        return censored[codes] - self.event * drop[codes]

    def of_arms(self, weighting: Weights, batch: BatchFit | None = None) -> LifeTable:
        """Return the table by arm, and then by any replicate."""
        return self.table(arm_weights(weighting, weighting.on(batch=batch)))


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
        has = (self.events > 0) & (self.left > 0)
        drop = stake * has / (self.left + ~has)
        hazard = self.events / (self.at_risk + ~has)
        return np.cumsum(drop * hazard), drop


@dataclass(frozen=True)
class ByHorizon(Estimator):
    """Each arm's risk of the event by a time, or else the area under its curve up to it."""

    follow_up: FollowUp
    horizon: float
    is_area: bool

    def solver(self, weighting: Weights) -> _Linear:
        times = self.follow_up.sorted[0]
        horizon = self.horizon
        if self.is_area:
            widths = np.diff(np.minimum(times, horizon), append=horizon)
            return _Linear(weighting, self.follow_up, min(times[0], horizon), widths)
        is_by_then = np.arange(len(times)) < count_by(times, horizon)
        is_last = np.diff(1.0 * is_by_then, append=0.0)  # -1 at the last such time
        return _Linear(weighting, self.follow_up, -is_last.sum(), is_last)


class _Linear:
    """A constant plus a weighted sum of each arm's curve."""

    def __init__(self, weighting: Weights, data: FollowUp, constant: float, weights: Array):
        self.weighting = weighting
        self.data = data
        self.constant = constant
        self.weights = weights
        self.names = [Name("mean", arm.name) for arm in weighting.arms]

    def _values(self, table: LifeTable) -> Array:
        return (self.constant + table.survival @ self.weights).T

    def solve(self, batch: BatchFit | None = None) -> Array:
        return self._values(self.data.of_arms(self.weighting, batch))

    def linearise(self) -> Linearised:
        """Its influence is that of the arm's mean of the derivative in a row's weight.

        A time's factor multiplies the curve from there on, which is its stake.
        """
        table = self.data.of_arms(self.weighting)
        means = []
        stakes = np.cumsum((table.survival * self.weights)[:, ::-1], axis=1)[:, ::-1]
        for i, arm in enumerate(self.weighting.arms):
            each = self.data.by_row(*table[i].derivatives(stakes[i] * table.at_risk[i, 0]))
            means.append(ArmMean(self.weighting, arm, Means(each)))
        return Stack(means).linearise()._replace(values=self._values(table))


class Curve:
    """One arm's life table at its own times, under weights that sum to 1."""

    def __init__(self, data: FollowUp, weights: Array):
        (self.rows,) = (weights > 0).nonzero()
        self.data, self.places = data.among(self.rows)
        self.weights = weights[self.rows]
        self.total = self.weights.sum()
        self.weights /= self.total
        self.table = self.data.table(self.weights)
        self.derivatives = self.table.derivatives()

    def known_weight_errors(self) -> Array:
        """Return each time's standard error, for known weights and independent rows."""
        (censored, drop) = self.derivatives
        squares = self.data.table(self.weights**2)
        gone = squares.events * (censored - drop) ** 2 + squares.censored * censored**2
        staying = np.append(squares.at_risk[1:], 0.0) * censored**2
        return self.table.survival * np.sqrt(np.cumsum(gone) + staying)


def log_log_limits(survival: Array, margin: Array) -> tuple[Array, Array]:
    """Return limits of shares S within 0 and 1, formed on the scale of log(-log S).

    They are S ** exp(+-margin / (S |log S|)), where `margin` is the standard error times
    the critical value. At S = 0 there are none.
    """
    with np.errstate(all="ignore"):
        logs = np.log(survival)
        factor = np.exp(np.where(survival == 1, 0.0, margin / survival / -logs))
        return np.exp(logs * factor), np.exp(logs / factor)


@dataclass(frozen=True)
class Points(Estimator):
    """Each arm's curve at some times of its own."""

    follow_up: FollowUp
    times: tuple[tuple[float, ...], ...]
    #: The curves of the fit itself; no resample uses them.
    curves: list[Curve]

    def solver(self, weighting: Weights) -> Stack:
        return Stack(
            [_ArmPoints(weighting, self, arm) for arm in range(len(weighting.arms))]
        )


class _ArmPoints:
    def __init__(self, weighting: Weights, points: Points, arm: int):
        self.weighting = weighting
        self.data = points.follow_up
        self.arm = weighting.arms[arm]
        self.times = np.array(points.times[arm])
        self.curve = points.curves[arm]
        self.names = [Name("survival", i, arm) for i in range(len(self.times))]

    def solve(self, batch: BatchFit | None = None) -> Array:
        table = self.data.table(self.weighting.on(batch=batch).full_weight(self.arm))
        at = np.searchsorted(self.data.sorted[0], self.times, "right") - 1
        # A resample may have no time this early.
        return np.where(at < 0, 1.0, table.survival[..., at])

    def linearise(self) -> Linearised:
        """A row that is still at risk has the derivative of one censored just then."""
        curve = self.curve
        time = self.data.time
        times = self.times[:, None]
        at = np.searchsorted(curve.data.sorted[0], self.times)
        values = curve.table.survival[at]
        staying = curve.derivatives[0][at, None]
        final = np.zeros(len(time))
        final[curve.rows] = curve.data.by_row(*curve.derivatives)

        def of_log(rows: Rows) -> Array:
            found = final[rows] - staying
            found *= time[rows] <= times
            return np.add(found, staying, out=found)

        solved = by_derivatives(values, [self.arm], np.array([curve.total]), of_log)
        return solved._replace(gradient=np.diag(values / curve.total))
