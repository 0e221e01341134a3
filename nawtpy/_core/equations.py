"""The stack of estimating equations: the score models, then whatever is asked of them.

A *question* holds per-row data, such as an outcome, and turns into *equations*
once it is put to a fit. Effects, quantiles and regressions are all questions, so
they share the sandwich and the bootstrap.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .arrays import Array
from .gmm import Criterion
from .matrix import Matrix
from .problem import Fit
from .sampling import Sampling, Spread
from .sandwich import Block, Moment, System, Unknown, influence

_Moments = Callable[[Matrix, Array, slice], list[Moment]]


class Name(NamedTuple):
    """What an estimate is: a "coefficient", an arm's "mean", an "effect", and so on."""

    kind: str
    #: Which of its kind: an arm's name, or a position.
    label: str | int = 0
    #: The subgroup that it belongs to.
    level: int = 0


@dataclass(frozen=True)
class Solved:
    """Equations at their solution, as the sandwich needs them."""

    values: Array
    unknowns: Sequence[Unknown]
    #: Appends their blocks to the stack, given some rows and the score models' eta.
    extend: Callable[[list[Block], slice, Array], None]
    #: The derivative of each value in each of their parameters.
    report: Array


class Solver(Protocol):
    def solve(self, working: Array, s: Array) -> Array:
        """Return a row of values for each of B coefficients (B, models, k) and weights.

        A replicate that has no solution gets NaN.
        """


class Equations(Solver, Protocol):
    names: list[Name]

    def linearise(self) -> Solved:
        """Solve the equations at the fit itself."""


_Answer = TypeVar("_Answer", bound=Solver, covariant=True)


class Question(Protocol[_Answer]):
    """The bootstrap needs only a `Solver` of it, and the sandwich `Equations`."""

    def take(self, rows: Array) -> Question[_Answer]: ...

    def equations(self, fit: Fit) -> _Answer: ...


def coefficient_names(fit: Fit) -> list[Name]:
    return [Name("coefficient", j) for j in range(fit.coefficients.size)]


def estimate(
    fit: Fit, equations: Equations | None = None, sampling: Sampling | None = None
) -> tuple[Array, Spread]:
    """Return the coefficients, then the equations' values, and their covariance."""
    sampling, design = sampling or Sampling(), fit.problem.design
    solved = None if equations is None else equations.linearise()
    scores = [_moments(fit, model) for model in range(len(fit.models))]

    def blocks(rows: slice) -> list[Block]:
        x = design.columns.take(rows)
        eta = x.times(fit.working)
        stack = [
            Block(x, moments(x, e, rows)) for moments, e in zip(scores, eta, strict=True)
        ]
        if solved is not None:
            solved.extend(stack, rows, eta)
        return stack

    values = [fit.coefficients.ravel()]
    unknowns = [_unknown(fit, model) for model in range(len(scores))]
    reports = [design.raw_map] * len(scores)
    if solved is not None:
        values.append(solved.values)
        unknowns += solved.unknowns
        reports.append(solved.report)
    system = System(unknowns, blocks, block_diagonal(reports), len(values[0]))
    spread = sampling.spread(influence(system, design.columns, sampling.leave_out))
    return np.concatenate(values), spread


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """SciPy's function of this name takes a tenth of a small fit's time."""
    whole = np.zeros((sum(len(b) for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        whole[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return whole


def _unknown(fit: Fit, model: int) -> Unknown:
    design = fit.problem.design
    if not fit.spec.is_penalised:
        return Unknown(len(design), design.invert)
    penalty, nonzero = fit.spec.penalty_on(design), fit.models[model].coefs != 0
    total = fit.problem.s.sum()
    return Unknown(len(nonzero), lambda matrix: penalty.invert(matrix, total, nonzero))


def _moments(fit: Fit, model: int) -> _Moments:
    problem, anchor = fit.problem, fit.models[model].anchor
    if anchor is not None:
        criterion = Criterion(problem, fit.spec, model, problem.design.to_working(anchor))
        projection = criterion.projection(fit.working[model])
        return lambda x, eta, rows: criterion.moments(projection, eta, rows, model)
    weighting, pull = fit.weighting(model), None
    if fit.spec.is_penalised:
        pull = -fit.spec.penalty_on(problem.design).gradient(fit.working[model])[:, None]

    def moments(x: Matrix, eta: Array, rows: slice) -> list[Moment]:
        score, curvature = weighting.derivatives(eta, problem.t[rows])
        s = problem.score_weights[rows]
        own = [Moment(x, s * score, {model: -s * curvature})]
        # Each row bears its share of the penalty, which centres the equations.
        return own if pull is None else [*own, Moment(Matrix.ones(x.n), s, {}, pull)]

    return moments
