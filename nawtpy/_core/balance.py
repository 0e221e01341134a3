"""Weighted statistics for comparing covariates between two groups."""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .matrix import Matrix
from .problem import Fit


def ks_distances(x: Array, gaps: Array) -> Array:
    """Return the largest distance between two distribution functions.

    Each row of `gaps` is one group's normalised weights minus the other's.
    """
    order = np.argsort(x)
    ends_of_ties = np.append(np.diff(x[order]) != 0, True)
    return np.abs(np.cumsum(gaps[:, order], axis=1)[:, ends_of_ties]).max(axis=1)


def compared_groups(fit: Fit) -> tuple[tuple[str, str], Array, Array]:
    """Return two groups' names, and their weights (2, n) before and after weighting.

    A difference is the second group minus the first. A lone arm is compared with
    the target population.
    """
    estimand = fit.estimand
    names = [*(arm.name for arm in estimand.arms), estimand.population]
    weights = _weights(fit, slice(None))[:4]
    weights /= weights.sum(axis=1, keepdims=True)
    return (names[0], names[1]), weights[:2], weights[2:]


def _weights(fit: Fit, rows: slice) -> Array:
    """Return s w of two groups before weighting and after, of the target, and of all."""
    t, log_odds = fit.problem.t[rows], fit.log_odds(rows)
    weights = np.empty((6, len(t)))
    weights[1] = weights[3] = weights[4] = fit.estimand.target(log_odds[0], t)[0]
    weights[5] = 1.0
    for i, arm in enumerate(fit.arms):
        weights[i], weights[2 + i] = arm.holds(t), arm.weight(log_odds[arm.model], t)[0]
    weights *= fit.problem.s[rows]
    return weights


def standardised_differences(fit: Fit, x: Matrix, within: Array | None = None) -> Array:
    """Return each column's difference in means before and after weighting, (2, k).

    It is divided by the target's standard deviation, or by everyone's where that is
    zero. A constant's is 0. `within` marks a subgroup.
    """
    sums, squares = np.zeros((6, len(x))), np.zeros((2, len(x)))
    totals, totals_of_squares, origin = np.zeros(6), np.zeros(2), None
    for rows in x.chunks():
        weights, part = _weights(fit, rows), x.take(rows)
        if within is not None:
            weights *= within[rows]
        if origin is None:  # measured from one of its values, a constant is exactly 0
            first = int(weights[4].argmax() if within is None else within.argmax())
            origin = x.row(first)
        part = part.shifted(origin)
        sums += part.sums(weights)
        np.square(part.dense, out=part.dense)  # a dummy is its own square
        squares += part.sums(weights[4:])
        totals += weights.sum(axis=1)
        totals_of_squares += np.einsum("ij,ij->i", weights[4:], weights[4:])
    with np.errstate(all="ignore"):
        means, squares = sums / totals[:, None], squares / totals[4:, None]
        spread = squares - means[4:] ** 2
        variances = spread / (1 - totals_of_squares / totals[4:] ** 2)[:, None]
        varies = spread > 1e-12 * squares
        gaps = (means[1:4:2] - means[0:4:2]) / np.sqrt(np.where(varies[0], *variances))
    return np.where(varies.any(axis=0), gaps, 0.0)
