"""How much of the target lies beyond an arm's range of a covariate.

Means can balance although much of the target lies where an arm has no rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .arrays import Array, Greatest, is_ones
from .estimands import Population
from .fit import FittedScores, Scored
from .matrix import Matrix

# A first look at this many rows lets most columns off.
_LOOK = 2000
# With a sampling weight this many times the mean, some of the rows cannot stand for all.
_HEAVY = 20
# The chance that any column is reported for an arm that is a random sample of the target.
_FALSE_ALARMS = 0.01


class Beyond(NamedTuple):
    share: float
    column: int
    arm: str
    low: float
    high: float


def beyond_range(
    fit: FittedScores, x: Matrix, least: float, fewest: int
) -> Iterator[Beyond]:
    """Yield the columns and arms that miss over `least` of the target, and not by chance.

    If an arm's n rows and the target's m others have one distribution, the number of those
    beyond the arm's range is beta-binomial, with the parameters m, 2 and n - 1. `fewest` is
    the smallest group's number of rows.
    """
    arms = [arm for arm in fit.arms if arm.is_reweighted]
    s, step = fit.study.s[x.digest], fewest // (4 * _LOOK)
    is_even = is_ones(s) or s.max() < _HEAVY * s.mean()
    bar = least if x.n <= _LOOK else least / 2
    if x.is_deferred and not is_even:
        suspects = np.arange(len(x))
    elif x.is_deferred or step < 2 or not is_even:
        rows = x.digest if x.is_deferred else slice(0, x.n)
        suspects = _suspects(fit.on(rows), x.take(rows), np.arange(len(s)), arms, bar)
    else:  # at random, since the rows may be in a regular order, as matched sets are
        places = np.arange(0, x.n - step + 1, step)
        places += np.random.default_rng(0).integers(step, size=len(places))
        suspects = _suspects(fit.on(places), x, places, arms, bar)
    if not len(suspects):
        return
    from scipy.stats import betabinom

    columns = x.select(suspects)

    def extremes(scored: Scored) -> Greatest:
        z, owns = columns.take(scored.rows).to_array(), (a.holds(scored.t) for a in arms)
        found = [[v.max(1, initial=-np.inf) for v in (-z[:, o], z[:, o])] for o in owns]
        return Greatest(np.array(found))

    limits = fit.reduce(extremes).values[..., None]

    def sums(scored: Scored) -> tuple[Array, ...]:
        z, g = columns.take(scored.rows).to_array(), scored.weight(fit.estimand.target)
        outside = (z < -limits[:, 0]) | (z > limits[:, 1])
        own, counts = np.array([arm.holds(scored.t) for arm in arms]), 1.0 * (g > 0)
        sizes = own.sum(axis=1), ~own @ counts
        return outside @ (scored.s * g), scored.s @ g, outside @ counts, *sizes

    mass, total, beyond, n, m = fit.reduce(sums)
    for a, j in zip(*np.nonzero(mass > least * total), strict=True):
        chance = betabinom.cdf(m[a] - beyond[a, j], m[a], max(n[a] - 1, 1), 2)
        if chance * len(x) * len(arms) < _FALSE_ALARMS:
            low, high = limits[a, :, j, 0]
            yield Beyond(mass[a, j] / total, suspects[j], arms[a].name, 0.0 - low, high)


def _suspects(
    scored: Scored, x: Matrix, places: Array, arms: list[Population], least: float
) -> Array:
    """Return the columns that miss `least` of the target on the scored rows, `places` of x.

    Those of the target are drawn by their weight, and an arm's range can only be wider
    than that of some of its rows.
    """
    found = np.zeros(len(x), bool)
    weights = scored.full_weight(scored.fit.estimand.target)
    if len(weights) <= _LOOK:
        target, shares = x, weights / weights.sum()
    else:
        reached, jitter = np.cumsum(weights), np.random.default_rng(0).random(_LOOK)
        steps = (np.arange(_LOOK) + jitter) * reached[-1] / _LOOK
        target = x.take(places[np.searchsorted(reached, steps)])
        shares = np.full(_LOOK, 1 / _LOOK)
    for arm in arms:
        rows = places[arm.holds(scored.t)]
        own = x.dense.take(rows[:: 1 + len(rows) // _LOOK], axis=1)
        low, high = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
        outside = (target.dense < low) | (target.dense > high)
        found[~x.is_dummy] |= outside @ shares > least
        if x.dummies is not None:
            lacks = (x.take(rows).sums(np.ones(len(rows))) == 0) & (
                target.sums(shares) > least
            )
            found |= x.is_dummy & lacks
    return found.nonzero()[0]
