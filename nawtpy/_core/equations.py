"""The score models' estimating equations, as the first blocks of a stack."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .arrays import Array
from .gmm import Criterion
from .problem import Fit
from .sandwich import Block, Moment, Spread, System, spread

_Moments = Callable[[Array, slice], list[Moment]]


class ScoreEquations:
    def __init__(self, fit: Fit):
        self.fit = fit
        self.designs = [fit.problem.design] * len(fit.models)
        self._moments = [_moments(fit, model) for model in range(len(fit.models))]

    def blocks(self, rows: slice, eta: Array | None = None) -> list[Block]:
        x = self.fit.problem.design.columns[:, rows]
        parts = zip(self._moments, self.fit.eta(rows) if eta is None else eta, strict=True)
        return [Block(x, moments(e, rows)) for moments, e in parts]


def coefficient_spread(
    fit: Fit, leave_out: bool = False, groups: Array | None = None
) -> Spread:
    """Return the covariance of the coefficients, model after model."""
    equations = ScoreEquations(fit)
    system = System(len(fit.problem), equations.blocks, equations.designs)
    return spread(system, np.vstack, leave_out, groups)


def _moments(fit: Fit, model: int) -> _Moments:
    problem, anchor = fit.problem, fit.models[model].anchor
    if anchor is not None:
        criterion = Criterion(problem, fit.spec, model, problem.design.to_working(anchor))
        projection = criterion.projection(fit.working[model])
        return partial(criterion.moments, projection, block=model)
    weighting = fit.weighting(model)

    def moments(eta: Array, rows: slice) -> list[Moment]:
        score, curvature = weighting.derivatives(eta, problem.t[rows])
        s, x = problem.score_weights[rows], problem.design.columns[:, rows]
        return [Moment(x, s * score, {model: -s * curvature})]

    return moments
