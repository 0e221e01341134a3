"""What is to be fitted, and what a fit consists of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Array
from .design import Design
from .estimands import ESTIMANDS, Arm, Capped, Estimand
from .kernel import Basis
from .links import LINKS, Link
from .matrix import Matrix
from .penalty import Penalty, Standardiser, penalised_design
from .separation import lost_columns, sides
from .weightings import Balancing, Custom, Mixture, Power, Weighting

#: The methods whose weighting is the balancing one, and so has no alpha.
BALANCING = ("cb", "kernel")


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
    #: A size, the name of a rule that picks one, or None for the kernel's own.
    penalty: float | str | None = 0.0
    l1_ratio: float = 0.0
    #: The limits of the logistic score, outside which rows are left out.
    trim: tuple[float, float] | None = None
    #: The quantile at which each arm's weights are capped.
    truncate: float | None = None

    def weighting(self, model: int, share: float | None = None) -> Weighting:
        """Return one score model's weighting; `share` is the mixture's scratio."""
        if self.method in BALANCING:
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
    def is_penalised(self) -> bool:
        return self.penalty != 0

    def penalty_on(self, design: Design) -> Penalty:
        assert isinstance(self.penalty, float)
        return Penalty.of(design, self.penalty, self.l1_ratio)

    @property
    def is_standard(self) -> bool:
        """Whether this is standard IPW: plain logistic regression."""
        plain = not self.is_penalised and self.truncate is None
        return plain and (self.alpha, self.method, self.link) == (0, "score", "logit")

    def standard(self) -> Spec:
        """Return standard IPW for the same estimand and population."""
        return Spec(self.estimand, alpha=0.0, trim=self.trim)


@dataclass(frozen=True)
class Problem:
    """The data of the score model."""

    x: Matrix
    t: Array
    #: Sampling weights.
    s: Array
    #: The columns that GMM balances, where they differ from x.
    balance: Matrix | None = None
    #: Takes the place of x's own design, where rows are set aside or under a penalty.
    special: Design | None = None
    #: Directions along which the coefficients are infinite; see `separation`.
    directions: tuple[Array, ...] = ()
    #: Under a penalty, the same rows without it; and under the kernel, its basis.
    unpenalised: Problem | None = None
    basis: Basis | None = None
    #: Work that every fit of these data shares, such as the logistic start.
    shared: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def design(self) -> Design:
        """The independent columns of x, zero on separated rows."""
        return Design.build(self.x, self.s) if self.special is None else self.special

    @property
    def plain(self) -> Problem:
        return self if self.unpenalised is None else self.unpenalised

    def prepared(self, spec: Spec, basis: Basis | None = None) -> Problem:
        """Return the problem in the design that a specification needs."""
        if spec.method == "kernel":
            basis = basis or Basis.learn(self.x, self.t, self.s)
            return replace(
                self, special=basis.design(self.x), unpenalised=self, basis=basis
            )
        if spec.is_penalised:
            design = penalised_design(self.x, Standardiser.standard(self.x, self.s))
            return replace(self, special=design, unpenalised=self)
        return self

    def separated(self, directions: tuple[Array, ...]) -> Problem:
        """Return the problem in which some directions have set their rows aside."""
        free = limits(directions, self.x) == 0
        design = _narrowed(self.x.scale_rows(free), self.s * free)
        return replace(self, special=design, directions=directions)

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
        return Problem(x, self.t[rows], self.s[rows] * scale, balance)

    def log_odds(self, link: Link, eta: Array, rows: slice) -> Array:
        log_odds = link.log_odds(eta)
        return log_odds if self.limit is None else log_odds + self.limit[rows]


def _narrowed(x: Matrix, s: Array) -> Design:
    """Return the design of columns that have lost rows, and perhaps categories."""
    design = Design.build(x, s)
    if not len(design.null):
        return design
    lost, null = lost_columns(design.null)
    design = Design.build(x.scale_columns(~np.isin(np.arange(len(x)), lost)), s)
    return replace(design, null=null) if np.array_equal(design.dropped, lost) else design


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

    #: Coefficients of the design's kept columns, in the user's units, and then of
    #: the kernel's features.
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
    """The fitted score models of an estimand; `spec` has the alpha and penalty used."""

    problem: Problem
    spec: Spec
    models: tuple[ScoreFit, ...]
    #: After truncation, each arm's largest weight.
    caps: tuple[float, ...] | None = None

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

    @cached_property
    def arms(self) -> tuple[Arm, ...]:
        """The estimand's arms, with any cap on their weights."""
        if self.caps is None:
            return self.estimand.arms
        pairs = zip(self.estimand.arms, self.caps, strict=True)
        return tuple(replace(arm, weight=Capped(arm.weight, cap)) for arm, cap in pairs)

    @property
    def coefficients(self) -> Array:
        """The coefficients of the design's kept columns, one row per model."""
        return np.array([model.coefs[: len(self.problem.design)] for model in self.models])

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
