"""Overlap, as plain logistic regression sees it."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._errors import NoSolutionError
from .arrays import Array
from .estimands import Estimand
from .problem import Fit, Problem, Spec
from .scores import NoOverlap, RanOff, fit_scores


class TrimmedAway(NoSolutionError):
    """Trimming leaves these numbers of rows with t = 0 and t = 1, too few to go on."""

    def __init__(self, counts: Array):
        super().__init__(counts)
        self.counts = counts


def _logistic(problem: Problem) -> Fit:
    """The ATO's model is the logistic one that can do without any separated row."""
    return fit_scores(problem, Spec("ATO", alpha=0.0))


def inside(problem: Problem, limits: tuple[float, float]) -> Array:
    """Return the positions of the rows whose logistic score lies within the limits."""
    log_odds = _logistic(problem).log_odds()[0]
    score = special.expit(log_odds)
    rows = np.flatnonzero(
        np.isfinite(log_odds) & (limits[0] <= score) & (score <= limits[1])
    )
    counts = np.bincount(problem.t[rows].astype(int), minlength=2)
    if counts.min() < 2:
        raise TrimmedAway(counts)
    return rows


def without_counterpart(problem: Problem, estimand: Estimand) -> NoOverlap | None:
    """Find the rows of the target that no row of the other group resembles.

    They are separated, or else they lie beyond the other group's scores, where the
    chance of being in that group is under one in the number of rows. Every tail has
    a few of the second kind, so they count only as more than 1% of their group.
    """
    try:
        fit = _logistic(problem)
    except NoOverlap as complete:
        return complete
    except RanOff:
        return None
    log_odds, alone = fit.log_odds()[0], np.zeros(len(problem), bool)
    for level in {0, 1} - set(estimand.may_stand_alone):
        own, members = (2 * level - 1) * log_odds, problem.t == level
        beyond = members & (own > max(own[~members].max(), np.log(len(problem))))
        alone |= beyond if beyond.sum() > members.sum() / 100 else beyond & np.isinf(own)
    if not alone.any():
        return None
    if not np.isfinite(log_odds[alone]).all():
        return NoOverlap(alone, fit.problem.directions[0])
    direction = np.zeros(len(problem.x))
    direction[fit.problem.design.kept] = fit.coefficients[0]
    return NoOverlap(alone, direction)
