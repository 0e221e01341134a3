"""The Cox model of the arm alone, with Breslow's ties, weighted by the raw s w.

With R_a an arm's weight at risk and h_a its relative hazard, its expected share of a
time's events is p_a = R_a h_a / sum(R h). The hazards make each arm's events, summed over
the times, equal their expectation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._errors import NoSolutionError
from ..._linalg.arrays import Array
from ..._propensity.fit import BatchFit
from ..._variance.blocks import Linearised
from ..._weights.product import Weights
from ..equations import Estimator, Name, by_derivatives
from .curves import FollowUp, LifeTable

_MOST_STEPS = 30


@dataclass(frozen=True)
class Hazards(Estimator):
    """The hazard of each of some arms, over that of the first of them.

    An arm without events has a hazard of 0, so leaving it out changes no other's.
    """

    follow_up: FollowUp
    #: Positions of the arms.
    arms: tuple[int, ...]

    def solver(self, weighting: Weights) -> _Cox:
        return _Cox(weighting, self.follow_up, self.arms)


def _fit(at_risk: Array, events: Array) -> tuple[Array, Array]:
    """Return the hazards, or NaN, and the information in their logarithms but the first."""
    total = events.sum(axis=0)
    at_risk = at_risk[:, total > 0]
    observed = events.sum(axis=1)
    total = total[total > 0]
    logs = np.zeros(len(events))
    longest = 2.0
    for _ in range(_MOST_STEPS):
        shares = at_risk * np.exp(logs)[:, None]
        shares /= shares.sum(axis=0)
        expected = shares @ total
        information = (np.diag(expected) - (shares * total) @ shares.T)[1:, 1:]
        if not np.linalg.eigvalsh(information)[0] > 1e-10 * total.sum():
            break
        step = np.linalg.solve(information, (observed - expected)[1:])
        size = np.abs(step).max()
        logs[1:] += step * longest / max(size, longest)
        if size < 1e-8:
            return np.exp(logs), information
        longest *= 0.9  # so that long steps cannot go back and forth for ever
    return np.nan * logs, information


class _Cox:
    def __init__(self, weighting: Weights, data: FollowUp, places: tuple[int, ...]):
        self.weighting = weighting
        self.data = data
        self.places = list(places)
        self.arms = [weighting.arms[place] for place in places]
        self.names = [Name("mean", arm.name) for arm in self.arms]

    def _table(self, batch: BatchFit | None = None) -> LifeTable:
        table = self.data.of_arms(self.weighting, batch)
        return LifeTable(table.events[self.places], table.censored[self.places])

    def solve(self, batch: BatchFit | None = None) -> Array:
        table = self._table(batch)
        if batch is None:
            return _fit(table.at_risk, table.events)[0]
        each = range(len(batch.s))
        return np.array([_fit(table.at_risk[:, b], table.events[:, b])[0] for b in each])

    def linearise(self) -> Linearised:
        """The derivative in a row's weight is its score residual over the information.

        With e marking its arm, that residual is (e - p) at its event, if it has one, less
        the sum over its times at risk of (e - p) times its hazard (Binder 1992).
        """
        table = self._table()
        codes = self.data.sorted[1]
        hazards, information = _fit(table.at_risk, table.events)
        if np.isnan(hazards).any():
            raise NoSolutionError(
                "The hazard ratio has no finite estimate, since one arm has no event while "
                "the others are at risk. Use risk() or restricted_mean()."
            )
        shares = table.at_risk * hazards[:, None]
        total = np.maximum(shares.sum(axis=0), 1e-300)
        shares = shares[1:] / total
        baseline = table.events.sum(axis=0) / total
        marks = np.array([arm.holds(self.weighting.study.group) for arm in self.arms])
        exposure = marks[1:] * np.cumsum(baseline)[codes]
        exposure -= np.cumsum(shares * baseline, axis=1).take(codes, axis=1)
        residuals = self.data.event * (marks[1:] - shares.take(codes, axis=1))
        residuals -= hazards @ marks * exposure
        chain = np.diag(hazards)[:, 1:] @ np.linalg.inv(information)
        return by_derivatives(
            hazards,
            self.arms,
            table.at_risk[:, 0],
            lambda rows: chain @ residuals[:, rows],
        )
