"""Fitting the score models of an estimand, by each method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._errors import NoSolutionError
from .arrays import Array
from .design import Design
from .equations import estimate
from .estimands import ESTIMANDS
from .gmm import Criterion
from .links import LINKS
from .penalty import maximize_penalised
from .problem import Fit, Problem, ScoreFit, Spec, limits
from .separation import find_direction
from .solver import PATIENCE, Solution, maximize, pseudo_likelihood
from .weightings import Power, Weighting

# A problem with more rows than this, in all and for each column, starts from its fit
# on a random tenth.
_PILOT_ABOVE, _PILOT_PER_COLUMN, _PILOT_SHARE = 40_000, 800, 10
# A logistic Newton step that moves every log-odds by less than 1 proves that no rows are
# separated, and one this short leaves about a hundredth to go.
_SETTLING = 0.25
# A concave objective with a ridge has a maximum, but without overlap it is far away.
_SURE_PATIENCE = 5000


class RanOff(NoSolutionError):
    """A search found no finite optimum. `stage` is a method, or else the obstacle."""

    def __init__(self, stage: str):
        super().__init__(stage)
        self.stage = stage


class NoOverlap(NoSolutionError):
    """The rows marked in `alone` need counterparts and have none."""

    def __init__(self, alone: Array, direction: Array):
        super().__init__(alone, direction)
        self.alone, self.direction = alone, direction


class _Separated(Exception):
    def __init__(self, direction: Array):
        self.direction = direction


@dataclass(frozen=True)
class Search:
    """The user's say in the search."""

    #: Coefficients of the problem's columns to try first, one row per model.
    start: Array | None = None
    maxiter: int | None = None
    #: Called at each step of a penalised search, to show progress.
    tick: Callable[[], object] = lambda: None


def fit_scores(problem: Problem, spec: Spec, search: Search | None = None) -> Fit:
    """Fit every score model of the estimand at a given alpha.

    Separated rows are set aside as they are found, where the estimand can do
    without them, so the fit's problem may be a narrower one than was given.
    """
    search = search or Search()
    try:
        return _METHODS[spec.method](problem, spec, search)
    except _Separated as found:
        narrower = _set_aside(problem, spec, found.direction)
    return fit_scores(narrower, spec, replace(search, start=None))


def _set_aside(problem: Problem, spec: Spec, direction: Array) -> Problem:
    directions = (*problem.directions, direction)
    separated = limits(directions, problem.x) != 0
    alone = separated & ~np.isin(problem.t, ESTIMANDS[spec.estimand].may_stand_alone)
    if separated.all():
        raise NoOverlap(separated, direction)
    if alone.any():
        raise NoOverlap(alone, direction)
    others = problem.x.take(np.flatnonzero(~separated))
    if not np.any(others.extremes):  # no column is left for them
        raise RanOff("logistic")
    return problem.separated(directions)


def _logistic(problem: Problem) -> Array:
    """Return the logistic regression's working coefficients, near enough for a start."""
    if "logistic" not in problem.shared:
        design, t, s = problem.design, problem.t, problem.score_weights
        objective = pseudo_likelihood(Power(0.0), design, t, s[None])
        start = _pilot(Power(0.0), design, t, s)
        if start is None:  # the curvature is greatest at zero, so this step needs no check
            gradient = design.columns.sums(s * (t - 0.5)) / s.sum()
            start = 4 * design.whitener @ (gradient @ design.whitener)
        solution = maximize(objective, design, start[None], tolerance=_SETTLING)
        if not solution.verified[0]:
            eta = design.columns.times(solution.coefs[0])
            direction = find_direction(problem.x, t, s, eta)
            raise RanOff("logistic") if direction is None else _Separated(direction)
        problem.shared["logistic"] = solution.coefs[0]
    return problem.shared["logistic"]


def _pilot(weighting: Weighting, design: Design, t: Array, s: Array) -> Array | None:
    """Return the maximum on a subsample of a large problem, if it is a safe start.

    It is safe if the way to it from the logistic fit is concave. Otherwise there
    may be several maxima, and the subsample's luck must not choose among them.
    """
    if len(t) <= max(_PILOT_ABOVE, _PILOT_PER_COLUMN * len(design)):
        return None
    offsets = np.random.default_rng(0).integers(_PILOT_SHARE, size=len(t) // _PILOT_SHARE)
    rows = offsets + _PILOT_SHARE * np.arange(len(offsets))
    design, t, s = design.take(rows), t[rows], s[rows]
    start = _pilot(weighting, design, t, s)
    coefs = np.zeros((1, len(design))) if start is None else start[None]
    for stage in (weighting,) if start is not None else (Power(0.0), weighting):
        solution = maximize(pseudo_likelihood(stage, design, t, s[None]), design, coefs)
        if not (solution.verified[0] and solution.concave[0]):
            return None
        coefs = solution.coefs
    return coefs[0]


def _climb(
    climb: Callable[[Array, int], Solution],
    design: Design,
    starts: Iterator[Array | None],
    maxiter: int | None,
    stage: str,
    patience: int = PATIENCE,
) -> ScoreFit:
    """Return the maximum from the first start that leads to one.

    The search is followed to its end whatever `maxiter` is, so that an early
    stop is never a point on the way to infinity.
    """
    moved, maxiter = False, patience if maxiter is None else maxiter
    for start in starts:
        if start is None:
            continue
        solution = climb(start[None], max(maxiter, patience))
        if not solution.verified[0]:
            moved = moved or bool(solution.iterations[0])
            continue
        if solution.iterations[0] > maxiter:
            solution = climb(start[None], maxiter)
        return ScoreFit(
            design.to_raw(solution.coefs[0]),
            int(solution.iterations[0]),
            bool(solution.verified[0]),
        )
    # A search that cannot take even one step has not run off: it has nothing to go by.
    raise RanOff(stage if moved or stage == "gmm" else "flat")


def _given(problem: Problem, search: Search, model: int) -> Array | None:
    if search.start is None:
        return None
    design = problem.design
    features = len(design.columns) - len(design)
    return design.to_working(np.pad(search.start[model, design.kept], (0, features)))


def _weighted(
    problem: Problem, spec: Spec, search: Search, model: int, share: float | None = None
) -> ScoreFit:
    design, t, s = problem.design, problem.t, problem.score_weights
    weighting = spec.weighting(model, share)

    def starts() -> Iterator[Array | None]:
        yield _given(problem, search, model)
        yield _pilot(weighting, design, t, s)
        yield _logistic(problem) * LINKS[spec.link].shrinkage
        if not weighting.concave:
            # Exact balance has one solution, and it may lie on another hill.
            balancing = pseudo_likelihood(spec.balancing(model), design, t, s[None])
            second = maximize(balancing, design, _logistic(problem)[None])
            if second.verified[0]:
                yield second.coefs[0] * LINKS[spec.link].shrinkage

    climb = partial(maximize, pseudo_likelihood(weighting, design, t, s[None]), design)
    fit = _climb(climb, design, starts(), search.maxiter, spec.method)
    return fit if share is None else replace(fit, scratio=share)


def _penalised(problem: Problem, spec: Spec, search: Search, model: int) -> ScoreFit:
    design, weighting = problem.design, spec.weighting(model)
    data = design.columns, problem.t, problem.s, spec.penalty_on(design)
    zeros = np.zeros(len(design.columns))

    def climb(start: Array, limit: int, weighting: Weighting = weighting) -> Solution:
        return maximize_penalised(weighting, *data, start[0], limit, search.tick)

    def starts() -> Iterator[Array | None]:
        yield _given(problem, search, model)
        if weighting.concave:
            yield zeros
            return
        for first in (Power(0.0), spec.balancing(model)):
            yield climb(zeros[None], PATIENCE, first).coefs[0] * LINKS[spec.link].shrinkage

    stage = "lasso" if weighting.concave and spec.l1_ratio == 1 else spec.method
    patience = _SURE_PATIENCE if weighting.concave else PATIENCE
    return _climb(climb, design, starts(), search.maxiter, stage, patience)


def _models(spec: Spec) -> range:
    return range(len(ESTIMANDS[spec.estimand].models))


def _fit_weighted(problem: Problem, spec: Spec, search: Search) -> Fit:
    fit = _penalised if spec.is_penalised else _weighted
    models = (fit(problem, spec, search, model) for model in _models(spec))
    return Fit(problem, spec, tuple(models))


def _fit_mixture(problem: Problem, spec: Spec, search: Search) -> Fit:
    used = problem.score_weights > 0
    sd = np.array([x[used].std(ddof=1) for x in problem.x.select(problem.design.kept)])

    def imprecision(method: str) -> Array:
        fit = _fit_weighted(problem, replace(spec, method=method), Search())
        se = np.sqrt(np.diag(estimate(fit)[1].cov))
        return se.reshape(len(fit.models), -1) @ sd

    power, balancing = imprecision("score"), imprecision("cb")
    total = power + balancing  # zero only for a model with no covariates
    shares = np.divide(balancing, total, out=np.full(len(total), 0.5), where=total > 0)
    models = (_weighted(problem, spec, search, m, float(shares[m])) for m in _models(spec))
    return Fit(problem, spec, tuple(models))


def _fit_gmm(problem: Problem, spec: Spec, search: Search) -> Fit:
    design, logistic = problem.design, _weighted(problem, Spec(alpha=0.0), Search(), 0)
    anchor = design.to_working(logistic.coefs)
    models = []
    for model in _models(spec):
        criterion = Criterion(problem, spec, model, anchor)
        starts = iter([_given(problem, search, model), anchor])
        fit = _climb(
            partial(maximize, criterion, design), design, starts, search.maxiter, "gmm"
        )
        statistic = criterion.statistic(design.to_working(fit.coefs))
        models.append(
            replace(
                fit, anchor=design.to_raw(anchor), j_statistic=statistic, j_df=criterion.df
            )
        )
    return Fit(problem, spec, tuple(models))


_METHODS: dict[str, Callable[[Problem, Spec, Search], Fit]] = {
    "score": _fit_weighted,
    "cb": _fit_weighted,
    "both": _fit_mixture,
    "gmm": _fit_gmm,
    "kernel": _fit_weighted,
}
METHODS = tuple(_METHODS)
