"""Final weights, and measures of how uneven they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._errors import NoSolutionError
from .._linalg.arrays import ALL, Array, Rows, is_ones, squares, total, weighted
from .._propensity.fit import PropensityFit
from .product import WeightedRows, Weights


def arm_weights(weighting: Weights, chunk: WeightedRows | None = None) -> Array:
    """Return s * w, one row per arm, zero off the arm and not yet normalised."""
    chunk = chunk or weighting.on()
    return np.array([chunk.full_weight(arm) for arm in weighting.arms])


def normalise(weights: Array) -> Array:
    """Merge the arms' weights into one vector that sums to 1 within each arm."""
    return (weights / weights.sum(axis=1, keepdims=True)).sum(axis=0)


def scaled_weights(weighting: Weights, sums: Array | None) -> Callable[[Rows], Array]:
    """Return what gives any rows' final weights, which add up to `sums` in each arm."""
    factors = np.ones(len(weighting.arms))
    if sums is not None:
        factors = sums / weighting.reduce(
            lambda chunk: arm_weights(weighting, chunk).sum(axis=1)
        )
    return lambda rows: factors @ arm_weights(weighting, weighting.on(rows))


def omegas(fit: PropensityFit, rows: Rows = ALL) -> Array:
    """Return omega, one row per model; separated rows get its limit."""
    chunk = fit.on(rows)
    values = []
    for position, model in enumerate(fit.models):
        eta = chunk.eta(position)
        if model.problem.limit is not None:
            limit = model.problem.limit[rows]
            eta = np.where(limit == 0, eta, np.copysign(700.0, limit))
        values.append(fit.objectives[position].omega(eta))
    return np.array(values)


def effective_sizes(weighting: Weights) -> Array:
    """Return (sum w)^2 / sum w^2 of each score model, each arm and the sample."""
    fit = weighting.propensity
    is_power = fit.spec.alpha is not None and not fit.spec.traits.combines

    def sums(chunk: WeightedRows) -> Array:
        parts = []
        for omega, model in zip(omegas(fit, chunk.rows), fit.models, strict=True):
            if not is_power:  # the balancing omega can be too large to square
                omega = np.minimum(omega, 1e100)
            parts.append(weighted(omega, model.problem.weights[chunk.rows]))
        parts += [*map(chunk.full_weight, weighting.arms), chunk.s]
        return _moments(parts)

    totals, squared = weighting.reduce(sums)
    return totals**2 / squared


def pair_sizes(fit: PropensityFit) -> Array:
    """Return the effective size of each score model's rows, by their sampling weights."""
    totals, squared = fit.study.x.reduce(
        lambda rows: _moments([model.problem.s[rows] for model in fit.models])
    )
    return totals**2 / squared


def _moments(weights: Sequence[Array]) -> Array:
    """Return the sum of each, and its sum of squares."""
    found = [(len(w), len(w)) if is_ones(w) else (total(w), squares(w)) for w in weights]
    return np.array(found, float).T


def weighted_quantile(values: Array, weights: Array, share: float | Array) -> Array:
    """Return the least value at which the weighted distribution function reaches a share.

    `values` are ascending, and `weights` may have a row for each replicate.
    """
    reached = np.cumsum(weights, axis=-1)
    # A share that is reached exactly must count as reached, however the sum rounds.
    needed = np.asarray(share)[..., None] * reached[..., -1:] * (1 - 1e-11)
    return values[((reached >= needed) & (weights > 0)).argmax(axis=-1)]


def truncated(weighting: Weights, share: float) -> Weights:
    """Cap each arm's weights, before the sampling weights, at a quantile of them."""
    chunk = weighting.on()
    caps = []
    for arm in weighting.arms:
        w = chunk.weight(arm)
        own = chunk.members(arm)
        order = np.flatnonzero(own)[np.argsort(w[own])]
        caps.append(float(weighted_quantile(w[order], chunk.s[order], share)))
    if min(caps) < 1e-100:
        raise NoSolutionError(
            f"truncate={share:g} leaves an arm no weight, since a few rows hold all of it. "
            "Leave it out, and use trim=0.1 for the lack of overlap."
        )
    return replace(weighting, caps=tuple(caps))
