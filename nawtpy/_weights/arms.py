"""Final weights, and measures of how uneven they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._errors import NoSolutionError
from .._linalg.arrays import ALL, Array, Rows, is_ones, squares, total, weighted
from .._propensity.fit import PropensityFit
from .._propensity.stage_data import DOSE
from .cells import GroupModels
from .product import WeightedRows, Weights


def arm_weights(weighting: Weights, chunk: WeightedRows | None = None) -> Array:
    """Return s * w, one row per arm, zero off the arm and not yet normalised."""
    chunk = chunk or weighting.on()
    return np.array([chunk.full_weight(arm) for arm in weighting.arms])


def normalise(weights: Array) -> Array:
    """Merge the arms' weights into one vector that sums to 1 within each arm."""
    return (weights / weights.sum(axis=1, keepdims=True)).sum(axis=0)


def scaled_weights(
    weighting: Weights, sums: Array | None, is_stabilised: bool = False
) -> Callable[[Rows], Array]:
    """Return what gives the weights of any rows, which need not be in memory.

    They add up to `sums` in each arm; or else are raw, or times each arm's share.
    """
    factors = np.ones(len(weighting.arms))
    if sums is not None:
        factors = sums / weighting.reduce(
            lambda chunk: arm_weights(weighting, chunk).sum(axis=1)
        )
    elif is_stabilised:
        groups = range(weighting.estimand.n_own)
        totals = weighting.reduce(lambda c: np.array([c.marks((g,)) @ c.s for g in groups]))
        factors = totals[: len(factors)] / totals.sum()
    return lambda rows: factors @ arm_weights(weighting, weighting.on(rows))


def final_weights(weighting: Weights, scale: str) -> Array:
    """Return s w of every row in memory, on one of the scales of `get_weights`."""
    weights = weighting.raw
    if scale == "raw":
        return weights.copy()
    if scale == "stabilized" or weighting.is_one_arm:
        weights = weights * weighting.shares
    if scale == "stabilized":
        return weights
    arm = weighting.study.group.astype(np.intp)
    if weighting.is_one_arm:
        arm = 1 * (arm >= weighting.estimand.n_weighted)
    totals = np.bincount(arm, weights)
    wanted = np.bincount(arm) if scale == "mean" else 1.0
    return (
        weights
        * np.divide(wanted, totals, out=np.zeros(len(totals)), where=totals != 0)[arm]
    )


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


def by_stage(
    weighting: Weights, values: Callable[[PropensityFit, Rows], Array]
) -> dict[str, Array]:
    """Return what each stage's models give on their cells' rows, and NaN on the others."""
    columns: dict[str, Array] = {}
    for stage in weighting.fitted_stages:
        for cell in stage.cells if stage.data.kind != DOSE else ():
            assert isinstance(cell.model, GroupModels)
            fit = cell.model.fit
            labels = [f"{stage.data.name}: {name}" for name in fit.estimand.model_names]
            for label, own in zip(
                labels or [stage.data.name], values(fit, ALL), strict=True
            ):
                columns.setdefault(label, np.full(len(stage.step), np.nan))[cell.rows] = own
    return columns


def effective_sizes(weighting: Weights) -> Array:
    """Return (sum w)^2 / sum w^2 of each score model, each arm and the sample."""
    if weighting.study.stages:
        return _sizes_after_stages(weighting)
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


def _sizes_after_stages(weighting: Weights) -> Array:
    """Return that of each arm and the sample; 0 for an arm that has no rows."""
    study = weighting.study
    weights = weighting.raw
    size = len(study.estimand.groups)
    totals, squared = (
        np.bincount(study.group.astype(int), w, size) for w in (weights, weights**2)
    )
    arms = (totals**2 / np.where(squared > 0, squared, 1.0))[: len(study.estimand.arms)]
    return np.r_[arms, study.s.sum() ** 2 / squares(study.s)]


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
    for arm in weighting.weighted_rows if weighting.is_one_arm else weighting.arms:
        w = chunk.weight(arm) * (weighting.shares if weighting.is_one_arm else 1.0)
        own = chunk.members(arm)
        order = np.flatnonzero(own)[np.argsort(w[own])]
        # A resample may lack a history.
        caps.append(
            float(weighted_quantile(w[order], chunk.s[order], share)) if len(order) else 1.0
        )
    if min(caps) < 1e-100:
        raise NoSolutionError(
            f"truncate={share:g} leaves an arm no weight, since a few rows hold all of it. "
            "Leave it out, and use trim=0.1 for the lack of overlap."
        )
    return replace(weighting, caps=tuple(caps))
