"""The models that a stage is made of. Each is fitted to one *cell*: some of its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .._features.learnt import LearntColumns
from .._likelihood.objectives import Objective
from .._likelihood.penalty import Standardiser, penalised_design
from .._linalg.arrays import Array, Rows, add, chunks
from .._linalg.design import Design
from .._linalg.matrix import Matrix
from .._propensity.fit import PropensityEstimate, PropensityFit, PropensityRows
from .._variance.blocks import Derivatives, Equations, ParameterBlock

#: The ridge of covariate balance within a history, times the number of rows in the arm.
RIDGE = 0.5
# See `leave_one_out`.
_MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class HistoryRidge:
    """The ridge that gives every history a solution, as `LearntColumns` with no features.

    An arm's odds are in proportion to exp(z'b), for the columns z as scaled, where b
    minimises log sum w exp(z'b) + RIDGE |b|^2 / (2 n_arm). In the propensity model's
    objective, that penalty is multiplied by the other side's share of the weight.
    """

    scaling: Standardiser

    def design(self, x: Matrix) -> Design:
        return penalised_design(x, self.scaling)

    def ridge(self, arms: Sequence[int], t: Array, s: Array) -> Array:
        """It multiplies a penalty of RIDGE over the number of rows."""
        if len(arms) > 1:
            return np.ones(())
        in_arm = t == arms[0]
        return np.array((1 - s[in_arm].sum() / s.sum()) * len(s) / in_arm.sum())

    def offsets(self, x: Matrix, coefs: Array) -> Array:
        return np.zeros((len(coefs), 1))


class LikelihoodTerm(NamedTuple):
    """One model's objective on a cell's m rows: sum_i w_i (l(eta_i, t_i) + linear'b)."""

    objective: Objective
    #: eta = offset + x'b.
    x: Matrix
    offset: Array | float
    t: Array
    weights: Array
    linear: Array | None = None

    def loglike(self, coefs: Array) -> Array:
        """Return each row's part, (m,)."""
        values = self.objective.loglike(self.offset + self.x.times(coefs), self.t)
        return self.weights * (
            values if self.linear is None else values + self.linear @ coefs
        )

    def scores(self, coefs: Array) -> Array:
        """Return each row's gradient, (m, k)."""
        score = self.objective.derivatives(self.offset + self.x.times(coefs), self.t)[0]
        gradients = (self.x.to_array() * score).T
        if self.linear is not None:
            gradients = gradients + self.linear
        return self.weights[:, None] * gradients

    def hessian(self, coefs: Array) -> Array:
        curvature = self.objective.derivatives(self.offset + self.x.times(coefs), self.t)[1]
        return -self.x.cross(self.weights * curvature, self.x)


class CellModel(Protocol):
    """A model of a cell's m rows. `rows` picks some of those."""

    @property
    def blocks(self) -> Sequence[ParameterBlock]: ...

    @property
    def gradient(self) -> Array:
        """The derivative of the coefficients in the blocks' parameters."""

    @property
    def found(self) -> tuple[PropensityEstimate, ...]:
        """The coefficients, without the rows."""

    @property
    def basis(self) -> LearntColumns | None:
        """Any columns that were learnt, and must be saved with those."""

    @property
    def names(self) -> list[tuple[str, tuple[str, ...]]]:
        """Each model's label, which is empty for the only one, and its columns' names."""

    def factors(self) -> tuple[Array, Array | None]:
        """Return each row's factor of its own arm's weight, and any of the target's."""

    def on(self, rows: Rows) -> CellRows: ...

    def likelihood(self) -> list[LikelihoodTerm]: ...


class CellRows(Protocol):
    def log_derivatives(self, of_target: bool) -> Derivatives:
        """Return those of the row's own factor, or of the target's."""

    def equations(self) -> Equations: ...


@dataclass(frozen=True, eq=False)
class GroupModels:
    """The propensity models of a treatment or of drop-out, on one cell."""

    fit: PropensityFit
    #: What the columns are called.
    columns: Sequence[str]

    def __post_init__(self) -> None:
        if isinstance(self.fit.study.basis, HistoryRidge):
            blocks = self.fit.model_blocks
            blocks[:] = [replace(block, most_leverage=_MOST_LEVERAGE) for block in blocks]

    @property
    def blocks(self) -> Sequence[ParameterBlock]:
        return self.fit.blocks

    @property
    def gradient(self) -> Array:
        return self.fit.gradient

    @property
    def found(self) -> tuple[PropensityEstimate, ...]:
        return tuple(model.found for model in self.fit.models)

    @property
    def basis(self) -> LearntColumns | None:
        return self.fit.study.basis if self.fit.spec.traits.learns_features else None

    @property
    def names(self) -> list[tuple[str, tuple[str, ...]]]:
        pairs = zip(self.fit.estimand.model_names or [""], self.found, strict=True)
        return [(label, tuple(self.columns[j] for j in each.kept)) for label, each in pairs]

    def factors(self) -> tuple[Array, Array | None]:
        group = self.fit.study.group
        own = np.ones(len(group))
        for rows in chunks(len(group)):
            chunk = self.fit.on(rows)
            for arm in self.fit.estimand.arms:
                if (factor := chunk.factor(arm)) is not None:
                    in_arm = arm.holds(group[rows])
                    own[rows] = own[rows] * ~in_arm + factor * in_arm
        return own, self.fit.on().factor(self.fit.estimand.target)

    def on(self, rows: Rows) -> _GroupRows:
        return _GroupRows(self.fit.on(rows))

    def likelihood(self) -> list[LikelihoodTerm]:
        terms = []
        for model, objective in zip(self.fit.models, self.fit.objectives, strict=True):
            problem = model.problem
            x = problem.x.select(model.found.kept)
            offset = (
                0.0 if self.basis is None else model.eta - x.times(model.found.coefficients)
            )
            terms.append(LikelihoodTerm(objective, x, offset, problem.t, problem.weights))
        return terms


@dataclass(frozen=True)
class _GroupRows:
    chunk: PropensityRows

    def log_derivatives(self, of_target: bool) -> Derivatives:
        estimand = self.chunk.fit.estimand
        if of_target:
            return self.chunk.log_derivatives(estimand.target)
        group = self.chunk.fit.study.group[self.chunk.rows]
        total: Derivatives = {}
        for arm in estimand.arms:
            if (in_arm := arm.holds(group)).any():
                each = self.chunk.log_derivatives(arm).items()
                total = add(total, {block: in_arm * values for block, values in each})
        return total

    def equations(self) -> Equations:
        return self.chunk.equations()
