"""Each arm's quantile of an outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._errors import NoSolutionError
from .arms import weighted_quantile
from .arrays import Array
from .equations import Name, Question, Solved, Stack
from .estimands import Population
from .fit import FittedScores, Replicates
from .means import ArmMean, Means
from .subgroups import Subgroups


@dataclass(frozen=True)
class Quantiles(Question):
    """The least y at which an arm's weighted distribution function reaches `share`."""

    y: Array
    share: float
    subgroups: Subgroups = Subgroups()

    def equations(self, fit: FittedScores) -> Stack:
        return Stack([_ArmQuantile(fit, arm, self) for arm in fit.arms])


class _ArmQuantile:
    def __init__(self, fit: FittedScores, arm: Population, asked: Quantiles):
        self.fit, self.arm, self.asked = fit, arm, asked
        self.names = [Name("mean", arm.name, part) for part in range(asked.subgroups.size)]
        holds = arm.holds(fit.study.t)
        places = asked.subgroups.places
        owns = [np.flatnonzero(holds) if at is None else at[holds[at]] for at in places]
        if not all(map(len, owns)):  # as in a resample
            raise NoSolutionError(f"A subgroup has no {arm.name} rows.")
        #: The arm's rows in each subgroup, by ascending y.
        self.orders = [own[np.argsort(asked.y[own])] for own in owns]

    def _sorted(self, replicates: Replicates | None) -> list[tuple[Array, Array]]:
        scored = self.fit.on(replicates=replicates)
        weights = scored.s * scored.weight(self.arm)
        return [(self.asked.y[order], weights[..., order]) for order in self.orders]

    def solve(self, replicates: Replicates | None = None) -> Array:
        found = [
            np.where(w.any(axis=-1), weighted_quantile(y, w, self.asked.share), np.nan)
            for y, w in self._sorted(replicates)
        ]
        return np.stack(found, axis=-1)

    def linearise(self) -> Solved:
        """Its influence is minus that of the mean of y <= q, over the density at q."""
        asked, values = self.asked, self.solve()
        is_below = asked.y <= asked.subgroups.each_row(values, self.fit.on())
        means = Means(is_below.astype(float), subgroups=asked.subgroups)
        below = ArmMean(self.fit, self.arm, means).linearise()
        parts = zip(self._sorted(None), values, strict=True)
        slopes = [_sparsity(y, w / w.sum(), asked.share, q) for (y, w), q in parts]
        return replace(below, values=values, report=-np.c_[slopes] * below.report)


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
