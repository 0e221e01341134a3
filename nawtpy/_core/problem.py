"""What is to be fitted, and what a fit consists of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .design import Design
from .estimands import ESTIMANDS, Arm, Estimand
from .links import LINKS, Link
from .matrix import Matrix
from .separation import lost_columns, sides
from .weightings import Balancing, Custom, Mixture, Power, Weighting


@dataclass(frozen=True)
class Spec:
    """The choice of estimand and score model."""

    estimand: str = "ATT"
    method: str = "score"
    #: A power, the name of a rule that picks one, or None where none is used.
    alpha: float | str | None = 2.0
    alpha_grid: tuple[float, ...] = (0.0, 2.0, 4.0)
    omega: Callable[[Array], Array] | None = None
    link: str = "logit"
    twostep: bool = True

    def weighting(self, model: int, share: float | None = None) -> Weighting:
        """Return one score model's weighting; `share` is the mixture's scratio."""
        if self.method == "cb":
            return self.balancing(model)
        if self.omega is not None:
            base: Weighting = Custom(self.omega)
        else:
            assert isinstance(self.alpha, float)
            base = Power(self.alpha)
        weighting = ESTIMANDS[self.estimand].models[model](base)
        if share is not None:
            weighting = Mixture(weighting, self.balancing(model), share, 1.0 - share)
        return LINKS[self.link].attach(weighting)

    def balancing(self, model: int) -> Weighting:
        return ESTIMANDS[self.estimand].models[model](Balancing())

    @property
    def is_standard(self) -> bool:
        """Whether this is standard IPW: plain logistic regression."""
        return (self.alpha, self.method, self.link) == (0, "score", "logit")

    def standard(self) -> Spec:
        """Return standard IPW for the same estimand."""
        return Spec(self.estimand, alpha=0.0)


@dataclass(frozen=True)
class Problem:
    """The data of the score model."""

    x: Matrix
    t: Array
    #: Sampling weights.
    s: Array
    #: The columns that GMM balances, where they differ from x.
    balance: Matrix | None
    #: The independent columns of x, zero on separated rows.
    design: Design
    #: Directions along which the coefficients are infinite; see `separation`.
    directions: tuple[Array, ...] = ()
    #: Work that every fit of these data shares, such as the logistic start.
    shared: dict[str, Array] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def build(cls, x: Matrix, t: Array, s: Array, balance: Matrix | None = None) -> Problem:
        return cls(x, t, s, balance, Design.build(x, s))

    def separated(self, directions: tuple[Array, ...]) -> Problem:
        """Return the problem in which some directions have set their rows aside."""
        free = limits(directions, self.x) == 0
        x, s = self.x.scale_rows(free), self.s * free
        lost, null = lost_columns(Design.build(x, s).null)
        design = Design.build(x.scale_columns(~np.isin(np.arange(len(x)), lost)), s)
        if np.array_equal(design.dropped, lost):
            design = replace(design, null=null)
        return Problem(self.x, self.t, self.s, self.balance, design, directions)

    def __len__(self) -> int:
        return len(self.t)

    @cached_property
    def limit(self) -> Array | None:
        """-inf or inf on separated rows and 0 on the rest; None without any."""
        return limits(self.directions, self.x) if self.directions else None

    @cached_property
    def score_weights(self) -> Array:
        """The sampling weights of the rows that inform the score model."""
        return self.s if self.limit is None else self.s * (self.limit == 0)

    def take(self, rows: Array, scale: Array | float = 1.0) -> Problem:
        """Return the problem of some rows, analysed afresh; `scale` multiplies s."""
        balance = None if self.balance is None else self.balance.take(rows)
        x = self.x.take(rows)
        return Problem.build(x, self.t[rows], self.s[rows] * scale, balance)

    def log_odds(self, link: Link, eta: Array, rows: slice) -> Array:
        log_odds = link.log_odds(eta)
        return log_odds if self.limit is None else log_odds + self.limit[rows]


def limits(directions: Sequence[Array], x: Matrix) -> Array:
    """Return the infinite part of the log-odds; earlier directions prevail."""
    limit = np.zeros(x.n)
    for direction in reversed(directions):
        side = sides(direction, x)
        limit = np.where(side == 0, limit, np.copysign(np.inf, side))
    return limit


@dataclass(frozen=True)
class ScoreFit:
    """One fitted score model."""

    #: Coefficients of the design's kept columns, in the user's units.
    coefs: Array
    iterations: int = 0
    converged: bool = True
    scratio: float | None = None
    #: GMM: the logistic coefficients it started from, and the J test.
    anchor: Array | None = None
    j_statistic: float | None = None
    j_df: int | None = None


@dataclass(frozen=True)
class Fit:
    """The fitted score models of an estimand; `spec.alpha` is the one used."""

    problem: Problem
    spec: Spec
    models: tuple[ScoreFit, ...]

    @property
    def estimand(self) -> Estimand:
        return ESTIMANDS[self.spec.estimand]

    @property
    def link(self) -> Link:
        return LINKS[self.spec.link]

    @cached_property
    def working(self) -> Array:
        """Coefficients on the design's working columns, one row per model."""
        design = self.problem.design
        return np.array([design.to_working(model.coefs) for model in self.models])

    @property
    def arms(self) -> tuple[Arm, ...]:
        return self.estimand.arms

    @property
    def coefficients(self) -> Array:
        """The coefficients of the design's kept columns, one row per model."""
        return np.array([model.coefs for model in self.models])

    def weighting(self, model: int) -> Weighting:
        return self.spec.weighting(model, self.models[model].scratio)

    def eta(self, rows: slice = slice(None)) -> Array:
        """Return the finite part of the linear predictors, one row per model."""
        return self.problem.design.columns.take(rows).times(self.working)

    def log_odds(self, rows: slice = slice(None)) -> Array:
        return self.problem.log_odds(self.link, self.eta(rows), rows)

    def batch_log_odds(self, coefs: Array, rows: slice = slice(None)) -> Array:
        """Return one model's log-odds at each row of working coefficients."""
        eta = self.problem.design.columns.take(rows).times(coefs)
        return self.problem.log_odds(self.link, eta, rows)

    def moved(self, working: Array) -> Fit:
        """Return the same models at other working coefficients."""
        raw = self.problem.design.to_raw(working.T).T
        models = (replace(m, coefs=c) for m, c in zip(self.models, raw, strict=True))
        return replace(self, models=tuple(models))
