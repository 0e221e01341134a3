"""One arm's quantile."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from .arms import weighted_quantile
from .arrays import Array
from .equations import Solved
from .estimands import Arm
from .means import ArmMean, rows_of
from .problem import Fit


class ArmQuantile:
    """The least y at which the arm's weighted distribution function reaches `share`."""

    def __init__(self, fit: Fit, arm: Arm, y: Array, share: float, within: Array | None):
        self.fit, self.arm, self.y, self.share, self.within = fit, arm, y, share, within
        own = np.flatnonzero(rows_of(arm, fit.problem.t, within))
        self.order = own[np.argsort(y[own])]

    def _weights(self, coefs: Array, s: Array) -> Array:
        w = self.arm.weight(self.fit.batch_log_odds(coefs), self.fit.problem.t)[0]
        return (s * w)[:, self.order]

    def solve(self, coefs: Array, s: Array) -> Array:
        weights = self._weights(coefs, s)
        found = weighted_quantile(self.y[self.order], weights, self.share)
        return np.where(weights.any(axis=1), found, np.nan)

    def linearise(self) -> Solved:
        """Its influence is minus that of the mean of y <= q, over the density at q."""
        fit, y = self.fit, self.y[self.order]
        weights = self._weights(fit.working[None, self.arm.model], fit.problem.s[None])[0]
        q = weighted_quantile(y, weights, self.share)
        below = ArmMean(fit, self.arm, 1.0 * (self.y <= q), within=self.within).linearise()
        slope = _sparsity(y, weights / weights.sum(), self.share, q)
        return replace(below, values=np.array([q]), report=-slope * below.report)


def _sparsity(y: Array, weights: Array, share: float, q: Array) -> float:
    """Return one over the density at q; NaN at a lump or at the end of the data.

    It is the slope of the quantile function, over Hall and Sheather's window.
    """
    n, tied = 1 / (weights @ weights), weights[y == q]
    is_lump = tied.sum() - tied.max() > np.sqrt(share * (1 - share) / n)
    if is_lump or not (weights[y > q].any() and weights[y < q].any()):
        return np.nan
    z = special.ndtri(share)
    shape = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
    half = np.cbrt(special.ndtri(0.975) ** 2 * shape / n)
    # Near an end the window shrinks, lest the most extreme value set the slope.
    ends = share + np.array([-1, 1]) * min(half, 0.9 * share, 0.9 * (1 - share))
    return float(np.ptp(weighted_quantile(y, weights, ends)) / np.ptp(ends)) or np.nan
