"""Overlap, as plain logistic regression sees it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from .._errors import NoSolutionError
from .._linalg.arrays import Array
from .._propensity.estimands import Pair
from .._propensity.fit import PropensityFit
from .._propensity.spec import Spec
from .._propensity.study import SharedWork, Study
from .search import Diverged, NoOverlap, fit_model


class TrimmedAway(NoSolutionError):
    """Trimming leaves these numbers of rows in each group, too few to go on."""

    def __init__(self, counts: Array):
        super().__init__(counts)
        self.counts = counts


def _logistic(study: Study, pair: Pair) -> PropensityFit:
    """Fit a pair's logistic model, setting aside the separated rows of either side."""
    spec = Spec(alpha=0.0)
    every = range(len(study.estimand.groups))
    model = fit_model(study, Pair(pair.name, pair.sides), spec, may_stand_alone=every)
    return PropensityFit(study, spec, (model,))


def _pairs(study: Study) -> list[Pair]:
    """Return each pair of groups that has a score model, once."""
    return [*{pair.sides: pair for pair in study.estimand.pooled(False).pairs}.values()]


def _evened(study: Study, pair: Pair) -> Study:
    """Give an outside target the same total weight as the arm that it is paired with.

    Their sizes would otherwise shift every log-odds, and say nothing of overlap. A score
    of 1/2 then marks a row that is as common in the target as in the arm.
    """
    if not study.estimand.outside:
        return study
    in_arm, in_target = (study.group == group for (group,) in pair.sides)
    ratio = study.s[in_arm].sum() / study.s[in_target].sum()
    return replace(
        study, s=np.where(in_target, ratio * study.s, study.s), shared=SharedWork()
    )


def inside(study: Study, limits: tuple[float, float]) -> Array:
    """Return the positions of the rows whose every logistic score is within the limits.

    With more than two groups, those are the scores of the target's, whatever their order.
    """
    kept = np.ones(len(study), bool)
    estimand = study.estimand
    scored = estimand.target.groups if len(estimand.groups) > 2 else (1,)
    for pair in _pairs(study):
        log_odds = _logistic(_evened(study, pair), pair).on().log_odds(0)
        for sign, (group,) in zip((-1, 1), pair.sides, strict=True):
            if group in scored:
                propensity = special.expit(sign * log_odds)
                kept &= (
                    np.isfinite(log_odds)
                    & (limits[0] <= propensity)
                    & (propensity <= limits[1])
                )
    rows = np.flatnonzero(kept)
    counts = np.bincount(
        study.group[rows].astype(int), minlength=len(study.estimand.groups)
    )
    if counts.min() < 2:
        raise TrimmedAway(counts)
    return rows


def without_counterpart(study: Study) -> NoOverlap | None:
    """Find rows of the target that no row of some arm resembles."""
    for pair in _pairs(study):
        if (found := _alone_in(study, pair)) is not None:
            found.pair = pair
            return found
    return None


def _alone_in(study: Study, pair: Pair) -> NoOverlap | None:
    """Find the rows of one side that need a counterpart on the other, and have none.

    They are separated, or else they lie beyond the other group's scores, where the
    chance of being in that group is under one in the number of rows. Every tail has
    a few of the second kind, so they count only as more than 1% of their group.
    """
    try:
        fit = _logistic(study, pair)
    except NoOverlap as complete:
        return complete
    except Diverged:
        return None
    log_odds = fit.on().log_odds(0)
    alone = np.zeros(len(study), bool)
    for sign, ((group,), (other,)) in ((-1, pair.sides), (1, pair.sides[::-1])):
        if group in study.estimand.may_stand_alone:
            continue
        own = sign * log_odds
        members = study.group == group
        beyond = members & (own > max(own[study.group == other].max(), np.log(len(study))))
        alone |= beyond if beyond.sum() > members.sum() / 100 else beyond & np.isinf(own)
    if not alone.any():
        return None
    found = fit.models[0].found
    if not np.isfinite(log_odds[alone]).all():
        return NoOverlap(alone, found.directions[0])
    direction = np.zeros(len(study.x))
    direction[found.kept] = found.coefficients
    return NoOverlap(alone, direction)
