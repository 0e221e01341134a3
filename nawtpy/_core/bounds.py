"""How far an effect can move if each row's true odds are within a factor of the fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .estimands import Arm
from .problem import Fit


@dataclass(frozen=True)
class Bounds:
    """A question whose answer is a lower and an upper bound for each gamma."""

    y: Array
    gammas: Array

    def take(self, rows: Array) -> Bounds:
        return replace(self, y=self.y[rows])

    def equations(self, fit: Fit) -> _Extremes:
        return _Extremes(fit, self)


@dataclass(frozen=True)
class _Extremes:
    fit: Fit
    bounds: Bounds

    def solve(self, working: Array, s: Array) -> Array:
        pairs = zip(self.fit.estimand.arms, self.fit.arms, strict=True)
        *control, last = (self._of_arm(a, b, working[:, a.model], s) for a, b in pairs)
        return (last - control[0][:, :, ::-1] if control else last).reshape(len(s), -1)

    def _of_arm(self, arm: Arm, capped: Arm, coefs: Array, s: Array) -> Array:
        """Return the least and greatest Hajek mean, (B, gammas, 2)."""
        t, y = self.fit.problem.t, self.bounds.y
        own = np.flatnonzero(arm.holds(t))
        order = own[np.argsort(y[own])]
        log_odds = self.fit.batch_log_odds(coefs)[:, order]
        t, y, s = t[order], y[order], s[:, order]
        if capped is not arm:  # a cap scales a row down, and does not stop it from moving
            full, cut = (a.weight(log_odds, t)[0] for a in (arm, capped))
            s = s * np.divide(cut, full, out=np.ones_like(s), where=cut < full)
        found = np.empty((len(s), len(self.bounds.gammas), 2))
        for i, shift in enumerate(np.log(self.bounds.gammas)):
            one, other = (s * arm.weight(log_odds + d, t)[0] for d in (-shift, shift))
            light, heavy = np.minimum(one, other), np.maximum(one, other)
            found[:, i, 0] = _means(y, heavy, light).min(axis=1)
            found[:, i, 1] = _means(y, light, heavy).max(axis=1)
        return found


def _means(y: Array, below: Array, above: Array) -> Array:
    """Return the mean for each threshold in sorted y at which the weights switch."""

    def totals(values: Array | float) -> Array:
        sums = np.zeros((len(below), len(y) + 1))
        sums[:, 1:] = np.cumsum(below * values, axis=1)
        sums[:, :-1] += np.cumsum((above * values)[:, ::-1], axis=1)[:, ::-1]
        return sums

    with np.errstate(invalid="ignore"):  # a resample with no row of the arm
        return totals(y) / totals(1.0)
