"""Final weights, and measures of how uneven they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from .._errors import NoSolutionError
from .arrays import Array, chunks
from .kernel import Basis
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
    sums = squares = np.zeros(())
    for rows in chunks(len(fit.problem)):
        eta, s = fit.eta(rows), fit.problem.score_weights[rows]
        # Under a penalty the balancing omega can be too large to square.
        scores = [
            np.minimum(w.omega(e), 1e100) * s for w, e in zip(weightings, eta, strict=True)
        ]
        parts = np.array([*scores, *_arm_weights(fit, rows, eta), fit.problem.s[rows]])
        sums, squares = (
            sums + parts.sum(axis=1),
            squares + np.einsum("ij,ij->i", parts, parts),
        )
    return sums**2 / squares


def divergence(fit: Fit) -> float:
    """Return the weights' KL divergence from the sampling weights, over the arms."""
    problem = fit.problem
    base = np.array([problem.s * arm.holds(problem.t) for arm in fit.arms])
    return float(special.rel_entr(normalise(arm_weights(fit)), normalise(base)).sum())


def weighted_quantile(values: Array, weights: Array, share: float | Array) -> Array:
    """Return the least value at which the weighted distribution function reaches a share.

    `values` are ascending, and `weights` may have a row for each replicate.
    """
    reached = np.cumsum(weights, axis=-1)
    # A share that is reached exactly must count as reached, however the sum rounds.
    needed = np.asarray(share)[..., None] * reached[..., -1:] * (1 - 1e-11)
    return values[((reached >= needed) & (weights > 0)).argmax(axis=-1)]


def truncated(fit: Fit, share: float) -> Fit:
    """Cap each arm's weights, before the sampling weights, at a quantile of them."""
    problem, log_odds, caps = fit.problem, fit.log_odds(), []
    for arm in fit.arms:
        w = arm.weight(log_odds[arm.model], problem.t)[0]
        # A separated row that gets no weight is as good as absent.
        own = arm.holds(problem.t) & ((w > 0) | np.isfinite(log_odds[arm.model]))
        order = np.flatnonzero(own)[np.argsort(w[own])]
        caps.append(float(weighted_quantile(w[order], problem.s[order], share)))
    if min(caps) < 1e-100:
        raise NoSolutionError(
            f"truncate={share:g} leaves an arm no weight, since a few rows hold all of it. "
            "Leave it out, and use trim=0.1 for the lack of overlap."
        )
    return replace(fit, caps=tuple(caps))


def distances(fits: Sequence[Fit]) -> list[float]:
    """Return how far each fit leaves its reweighted arms from the target population.

    That is the squared difference in the means of the kernel's basis, plus the sum of
    the squared weights. The fits are of the same rows.
    """
    problem = fits[0].problem
    if problem.basis is None and "basis" not in problem.shared:
        problem.shared["basis"] = Basis.learn(problem.x, problem.t, problem.s)
    basis = problem.basis or problem.shared["basis"]
    noise, gaps = np.zeros(len(fits)), []
    for i, fit in enumerate(fits):
        weights = arm_weights(fit)[[not arm.is_target for arm in fit.arms]]
        weights /= weights.sum(axis=1, keepdims=True)
        target = target_weights(fit)
        noise[i] = np.square(weights).sum()
        gaps.append(weights - target / target.sum())
    stacked = np.vstack(gaps)
    parts = chunks(len(problem), 8)
    apart = sum(basis.gaps(problem.x, rows, stacked[:, rows]) for rows in parts)
    return list(noise + np.square(apart).reshape(len(fits), -1).sum(axis=1))
