"""Final weights, and measures of how uneven they are."""

from __future__ import annotations

import numpy as np
from scipy import special

from .arrays import Array, chunks
from .problem import Fit


def arm_weights(fit: Fit) -> Array:
    """Return s * w, one row per arm, zero off the arm and not yet normalised."""
    return np.array(_arm_weights(fit, slice(None), fit.eta()))


def _arm_weights(fit: Fit, rows: slice, eta: Array) -> list[Array]:
    problem = fit.problem
    log_odds, t = problem.log_odds(fit.link, eta, rows), problem.t[rows]
    arms = fit.arms
    return [problem.s[rows] * arm.weight(log_odds[arm.model], t)[0] for arm in arms]


def normalise(weights: Array) -> Array:
    """Merge the arms' weights into one vector that sums to 1 within each arm."""
    return (weights / weights.sum(axis=1, keepdims=True)).sum(axis=0)


def target_weights(fit: Fit) -> Array:
    """Return s * g: each row's weight in the target population."""
    return fit.problem.s * fit.estimand.target(fit.log_odds()[0], fit.problem.t)[0]


def score_weights(fit: Fit) -> Array:
    """Return omega, one row per model; separated rows get its limit."""
    eta, limit = fit.eta(), fit.problem.limit
    if limit is not None:
        eta = np.where(limit == 0, eta, np.copysign(700.0, limit))
    return np.array([fit.weighting(m).omega(e) for m, e in enumerate(eta)])


def effective_sizes(fit: Fit) -> Array:
    """Return (sum w)^2 / sum w^2 of each score model, each arm and the sample."""
    weightings = [fit.weighting(model) for model in range(len(fit.models))]
    sums = np.zeros(())
    for rows in chunks(len(fit.problem)):
        eta, s = fit.eta(rows), fit.problem.score_weights[rows]
        scores = [s * w.omega(e) for w, e in zip(weightings, eta, strict=True)]
        parts = *scores, *_arm_weights(fit, rows, eta), fit.problem.s[rows]
        sums = sums + np.array([(w.sum(), np.einsum("i,i", w, w)) for w in parts])
    return sums[:, 0] ** 2 / sums[:, 1]


def divergence(fit: Fit) -> float:
    """Return the weights' KL divergence from the sampling weights, over the arms."""
    problem = fit.problem
    base = np.array([problem.s * arm.holds(problem.t) for arm in fit.arms])
    return float(special.rel_entr(normalise(arm_weights(fit)), normalise(base)).sum())
