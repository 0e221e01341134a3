"""Fitting the score models of an estimand, by each method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._errors import NoSolutionError
from .arrays import Array
from .design import Design
from .equations import estimate
from .estimands import ESTIMANDS
from .gmm import Criterion
from .links import LINKS
from .problem import Fit, Problem, ScoreFit, Spec, limits
from .separation import find_direction
from .solver import PATIENCE, Objective, maximize, pseudo_likelihood
from .weightings import Power, Weighting

# A problem with more rows than this starts from its fit on a random tenth.
_PILOT_ABOVE, _PILOT_SHARE = 40_000, 10


class RanOff(NoSolutionError):
    """A search found no finite optimum. `stage` is a method, "logistic" or "flat"."""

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
    maxiter: int = PATIENCE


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
    if not np.any(
        problem.x.take(np.flatnonzero(~separated)).extremes()
    ):  # no column is left for the other rows
        raise RanOff("logistic")
    return problem.separated(directions)


def _logistic(problem: Problem) -> Array:
    """Return the logistic regression's working coefficients."""
    if "logistic" not in problem.shared:
        design, t, s = problem.design, problem.t, problem.score_weights
        objective = pseudo_likelihood(Power(0.0), design, t, s[None])
        start = _pilot(Power(0.0), design, t, s)
        solution = maximize(objective, design, _or_zeros(start, design)[None])
        if not solution.verified[0]:
            eta = design.columns.times(solution.coefs[0])
            direction = find_direction(problem.x, t, s, eta)
            raise RanOff("logistic") if direction is None else _Separated(direction)
        problem.shared["logistic"] = solution.coefs[0]
    return problem.shared["logistic"]


def _or_zeros(start: Array | None, design: Design) -> Array:
    return np.zeros(len(design)) if start is None else start


def _pilot(weighting: Weighting, design: Design, t: Array, s: Array) -> Array | None:
    """Return the maximum on a subsample of a large problem, if it is a safe start.

    It is safe if the way to it from the logistic fit is concave. Otherwise there
    may be several maxima, and the subsample's luck must not choose among them.
    """
    if len(t) <= _PILOT_ABOVE:
        return None
    offsets = np.random.default_rng(0).integers(_PILOT_SHARE, size=len(t) // _PILOT_SHARE)
    rows = offsets + _PILOT_SHARE * np.arange(len(offsets))
    design, t, s = design.take(rows), t[rows], s[rows]
    start = _pilot(weighting, design, t, s)
    coefs = _or_zeros(start, design)[None]
    for stage in (weighting,) if start is not None else (Power(0.0), weighting):
        solution = maximize(pseudo_likelihood(stage, design, t, s[None]), design, coefs)
        if not (solution.verified[0] and solution.concave[0]):
            return None
        coefs = solution.coefs
    return coefs[0]


def _climb(
    objective: Objective,
    design: Design,
    starts: Iterator[Array | None],
    maxiter: int,
    stage: str,
) -> ScoreFit:
    """Return the maximum from the first start that leads to one.

    The search is followed to its end whatever `maxiter` is, so that an early
    stop is never a point on the way to infinity.
    """
    for start in starts:
        if start is None:
            continue
        solution = maximize(objective, design, start[None], max(maxiter, PATIENCE))
        if not solution.verified[0]:
            continue
        if solution.iterations[0] > maxiter:
            solution = maximize(objective, design, start[None], maxiter)
        return ScoreFit(
            design.to_raw(solution.coefs[0]),
            int(solution.iterations[0]),
            bool(solution.verified[0]),
        )
    # A search that cannot take even one step has not run off: it has nothing to go by.
    raise RanOff(stage if solution.iterations[0] or stage == "gmm" else "flat")


def _given(problem: Problem, search: Search, model: int) -> Array | None:
    if search.start is None:
        return None
    return problem.design.to_working(search.start[model, problem.design.kept])


def _weighted(
    problem: Problem, spec: Spec, search: Search, model: int, share: float | None = None
) -> ScoreFit:
    design, t, s = problem.design, problem.t, problem.score_weights
    weighting = spec.weighting(model, share)

    def starts() -> Iterator[Array | None]:
        yield _given(problem, search, model)
        yield _pilot(weighting, design, t, s)
        yield _logistic(problem) * LINKS[spec.link].shrinkage

    objective = pseudo_likelihood(weighting, design, t, s[None])
    fit = _climb(objective, design, starts(), search.maxiter, spec.method)
    return replace(fit, scratio=share)


def _models(spec: Spec) -> range:
    return range(len(ESTIMANDS[spec.estimand].models))


def _fit_weighted(problem: Problem, spec: Spec, search: Search) -> Fit:
    models = (_weighted(problem, spec, search, model) for model in _models(spec))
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
    design, anchor = problem.design, _logistic(problem)
    models = []
    for model in _models(spec):
        criterion = Criterion(problem, spec, model, anchor)
        starts = iter([_given(problem, search, model), anchor])
        fit = _climb(criterion, design, starts, search.maxiter, "gmm")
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
}
METHODS = tuple(_METHODS)
