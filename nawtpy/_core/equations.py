"""The stack of estimating equations: the score models, then whatever is asked of them.

A *question* holds per-row data, such as an outcome, and turns into *equations*
once it is put to a fit. Effects, quantiles and regressions are all questions, so
they share the sandwich and the bootstrap. An estimate that is a function of others,
such as a difference or a ratio, is *derived*, and needs no equation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._errors import NoSolutionError
from .algebra import identity
from .arrays import Array, Rows, block_diagonal, weighted
from .estimands import Population
from .fit import FittedScores, Replicates, Scored
from .gmm import Criterion
from .matrix import Matrix
from .sampling import Sampling, Spread
from .sandwich import Block, Moment, System, Unknown, influence
from .subgroups import Subgroups
from .turns import together


class Name(NamedTuple):
    """What an estimate is: a "coefficient", an arm's "mean", an "effect", and so on."""

    kind: str
    #: Which of its kind: an arm's name, or a position.
    label: str | int = 0
    #: Which of several subgroups or outcomes it belongs to.
    part: int = 0


class Solved(NamedTuple):
    """Equations at their solution, as the sandwich needs them."""

    values: Array
    unknowns: Sequence[Unknown]
    #: Appends their blocks, for some rows, to the stack.
    extend: Callable[[list[Block], Scored], None]
    #: The derivative of each value in each of their parameters.
    report: Array
    #: Error that the rows do not show, as each value's loadings on independent
    #: sources of variance 1.
    unseen: Array | None = None


def by_derivatives(
    values: Array,
    arms: Sequence[Population],
    totals: Array,
    derivatives: Callable[[Rows], Array],
) -> Solved:
    """Linearise any smooth function of some arms' weights s w, whose sums are `totals`.

    `derivatives` gives each value's derivative in each row's weight, (values, rows).
    """

    def extend(stack: list[Block], scored: Scored) -> None:
        each = np.array([scored.full_weight(arm) for arm in arms])
        slopes = scored.joint_slopes(arms)
        x = Matrix(derivatives(scored.rows))
        stack.append(Block(x, [Moment(x, each.sum(axis=0), slopes)], 1 / totals @ each))

    return Solved(values, [Unknown(len(values))], extend, identity(len(values)))


class Equations(Protocol):
    names: list[Name]

    def solve(self, replicates: Replicates | None = None) -> Array:
        """Return the values; with replicates, a row for each, NaN where there are none."""

    def linearise(self) -> Solved:
        """Solve the equations at the fit itself."""


_Question = TypeVar("_Question", bound="Question")


@dataclass(frozen=True)
class Question:
    """Its fields that are arrays have the rows along their last axis."""

    def equations(self, fit: FittedScores) -> Any:
        """Return `Equations`; the bootstrap alone needs only their `solve`."""
        raise NotImplementedError

    @property
    def regressors(self) -> tuple[Matrix, Sequence[str]] | None:
        """Any columns of its own, and their names, for an error to point to."""
        return None

    def take(self: _Question, rows: Array) -> _Question:
        def taken(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return value[..., rows]
            if isinstance(value, tuple):
                return tuple(map(taken, value))
            return (
                value.take(rows)
                if isinstance(value, Question | Matrix | Subgroups)
                else value
            )

        return replace(self, **{f.name: taken(getattr(self, f.name)) for f in fields(self)})


class Derived(NamedTuple):
    """An estimate that is a smooth function of earlier ones."""

    name: Name
    inputs: Sequence[Name]
    #: Maps the inputs, along the last axis, to the value and its gradient in them.
    function: Callable[[Array], tuple[Array, Array]]


class Undefined(NoSolutionError):
    """A derived estimate is not finite at these values of its inputs."""

    def __init__(self, derived: Derived, inputs: Array):
        super().__init__(derived, inputs)
        self.derived, self.inputs = derived, inputs


class Stack:
    """Several sets of equations, and then estimates derived from theirs."""

    def __init__(
        self,
        parts: Sequence[Equations],
        derived: Sequence[Derived] = (),
        names: Sequence[Name] | None = None,
    ):
        """`names` takes the place of the parts' own."""
        own = names or [name for part in parts for name in part.names]
        self.parts, self.names = parts, [*own, *(each.name for each in derived)]
        place = {name: i for i, name in enumerate(self.names)}
        self.derived = [
            (each, place[each.name], [place[name] for name in each.inputs])
            for each in derived
        ]

    def solve(self, replicates: Replicates | None = None) -> Array:
        found = [part.solve(replicates).T for part in self.parts]
        blank = np.zeros((len(self.derived), *found[0].shape[1:]))
        values = np.concatenate([*found, blank]).T
        with np.errstate(all="ignore"):
            for derived, at, inputs in self.derived:
                values[..., at] = derived.function(values[..., inputs])[0]
        return values

    def linearise(self) -> Solved:
        """A derived estimate's influence is its gradient times its inputs' influences."""
        parts = together([part.linearise for part in self.parts])
        blank = np.zeros((len(self.derived), 0))
        values = np.concatenate([*[part.values for part in parts], np.zeros(len(blank))])
        report, unseen = block_diagonal([*[part.report for part in parts], blank]), None
        if any(part.unseen is not None for part in parts):
            loadings = [p.report[:, :0] if p.unseen is None else p.unseen for p in parts]
            unseen = block_diagonal([*loadings, blank])
        for derived, at, inputs in self.derived:
            with np.errstate(all="ignore"):
                values[at], gradient = derived.function(values[inputs])
            if not math.isfinite(values[at]):
                raise Undefined(derived, values[inputs])
            report[at] = gradient @ report[inputs]
            if unseen is not None:
                unseen[at] = gradient @ unseen[inputs]

        def extend(stack: list[Block], scored: Scored) -> None:
            for part in parts:
                part.extend(stack, scored)

        unknowns = [unknown for part in parts for unknown in part.unknowns]
        return Solved(values, unknowns, extend, report, unseen)


def estimate(
    fit: FittedScores, equations: Equations | None = None, sampling: Sampling | None = None
) -> tuple[Array, Spread]:
    """Return the coefficients, then the equations' values, and their covariance."""
    sampling, models = sampling or Sampling(), range(len(fit.models))
    solved = [_score_model(fit, model) for model in models]
    if equations is not None:
        solved += together([equations.linearise], fit.study.x.is_deferred)

    def blocks(rows: Rows) -> list[Block]:
        stack: list[Block] = []
        scored = fit.on(rows)
        for part in solved:
            part.extend(stack, scored)
        return stack

    unknowns = [unknown for part in solved for unknown in part.unknowns]
    report = block_diagonal([part.report for part in solved])
    kinds = [] if equations is None else [name.kind for name in equations.names]
    system = System(
        unknowns,
        blocks,
        report,
        len(models),
        len(fit.coefficients),
        len(fit.coefficients) + [*kinds, "effect"].index("effect"),
        int(fit.estimand.is_published),
    )
    x = fit.models[0].problem.design.columns
    spread = sampling.spread(influence(system, x, sampling.leave_out))
    if (unseen := solved[-1].unseen) is not None:
        spread.cov[-len(unseen) :, -len(unseen) :] += unseen @ unseen.T
    return np.concatenate([part.values for part in solved]), spread


def _score_model(fit: FittedScores, position: int) -> Solved:
    """Return a score model's equations: sum_i s_i (t_i - p_i) omega_i x_i = 0, or GMM's."""
    model, weighting = fit.models[position], fit.weightings[position]
    problem, design, penalty = model.problem, model.problem.design, model.problem.penalty
    unknown = Unknown(len(model.working), design.invert)
    if penalty is not None:
        total, used = problem.s.sum(), model.found.coefs != 0
        unknown = Unknown(len(used), lambda matrix: penalty.invert(matrix, total, used))
    if (anchor := model.found.anchor) is not None:
        anchor = design.to_working(anchor)
        criterion = Criterion(fit.study, problem, fit.spec, model.pair, anchor)
        projection = criterion.projection(model.working)

    def extend(stack: list[Block], scored: Scored) -> None:
        x, eta, rows = scored.columns(position), scored.eta(position), scored.rows
        if anchor is not None:
            stack.append(Block(x, criterion.moments(projection, eta, rows, position)))
            return
        score, curvature = weighting.derivatives(eta, problem.t[rows])
        s = problem.weights[rows]
        moments = [Moment(x, weighted(score, s), {position: -weighted(curvature, s)})]
        if penalty is not None:  # each row bears its share, which centres the equations
            pull = -penalty.gradient(model.working)[:, None]
            moments.append(Moment(Matrix.ones(x.n), s, {}, pull))
        stack.append(Block(x, moments))

    return Solved(model.found.coefficients, [unknown], extend, design.raw_map)
