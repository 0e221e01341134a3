"""Fitted score models, and the weights that they give to some rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from scipy import special

from .._caching import cached_property
from .arrays import ALL, Array, Rows, weighted
from .estimands import Estimand, Pair, Population, among
from .links import LINKS, Link
from .matrix import Matrix
from .problem import Problem, Study
from .separation import limits
from .spec import Spec
from .weightings import Weighting

_Sum = TypeVar("_Sum")


@dataclass(frozen=True)
class ScoreFit:
    """What was found for one score model. It holds none of the rows."""

    #: Coefficients of the kept columns, in the user's units, and then of any features.
    coefs: Array
    #: The columns that have a finite coefficient, and the directions of separation.
    kept: Array
    directions: tuple[Array, ...] = ()
    iterations: int = 0
    converged: bool = True
    scratio: float | None = None
    #: GMM: the logistic coefficients it started from, and the J test.
    anchor: Array | None = None
    j_statistic: float | None = None
    j_df: int | None = None

    @property
    def coefficients(self) -> Array:
        """Those of the user's columns."""
        return self.coefs[: len(self.kept)]


def predict(models: Sequence[ScoreFit], link: str, x: Matrix, offsets: Array) -> Array:
    """Return each model's scores of any rows; `offsets` is what its features add."""
    log_odds = [
        LINKS[link].log_odds(x.select(model.kept).times(model.coefficients) + offset)
        + limits(model.directions, x)
        for model, offset in zip(models, offsets, strict=True)
    ]
    return special.expit(log_odds)


@dataclass(frozen=True)
class ScoreModel:
    """One score model, with the rows that it was fitted to."""

    pair: Pair
    problem: Problem
    found: ScoreFit

    @cached_property
    def working(self) -> Array:
        """The coefficients on the design's working columns."""
        return self.problem.design.to_working(self.found.coefs)


@dataclass(frozen=True)
class FittedScores:
    """The score models of an estimand; `spec` has the alpha and penalty used."""

    study: Study
    spec: Spec
    models: tuple[ScoreModel, ...]
    #: After truncation, each arm's largest weight.
    caps: tuple[float, ...] | None = None
    _last: list[Any] = field(
        default_factory=lambda: [(None, {})], init=False, compare=False
    )

    @cached_property
    def estimand(self) -> Estimand:
        return self.study.estimand

    @cached_property
    def arms(self) -> tuple[Population, ...]:
        """The estimand's arms, with any cap on their weights."""
        if self.caps is None:
            return self.estimand.arms
        pairs = zip(self.estimand.arms, self.caps, strict=True)
        return tuple(replace(arm, cap=cap) for arm, cap in pairs)

    @cached_property
    def coefficients(self) -> Array:
        """The coefficients of the user's columns, one model after the other."""
        return np.concatenate([model.found.coefficients for model in self.models])

    @cached_property
    def weightings(self) -> list[Weighting]:
        return [self.spec.weighting(m.pair, m.found.scratio) for m in self.models]

    def scores(self, rows: Rows = ALL) -> Array:
        """Return each model's scores of the study's rows."""
        return special.expit([*map(self.on(rows).log_odds, range(len(self.models)))])

    def loglike(self) -> float:
        """Return the sum of the models' pseudo-log-likelihoods, without any penalty."""

        def of_model(scored: Scored, at: int) -> float:
            problem, rows = self.models[at].problem, scored.rows
            each = self.weightings[at].loglike(scored.eta(at), problem.t[rows])
            return float(problem.weights[rows] @ each)

        return self.reduce(
            lambda on: sum(of_model(on, at) for at in range(len(self.models)))
        )

    def on(self, rows: Rows = ALL, replicates: Replicates | None = None) -> Scored:
        """Sums that follow one another on the same chunk share what they work out."""
        if replicates is not None or not isinstance(rows, slice) or rows.stop is None:
            return Scored(self, rows, replicates, {})
        last = self._last[0]
        if last[0] != rows:
            last = self._last[0] = rows, {}
        return Scored(self, rows, None, last[1])

    def reduce(
        self, function: Callable[[Scored], _Sum], replicates: Replicates | None = None
    ) -> _Sum:
        """Return the sum of a function over chunks of the rows."""
        batch = 1 if replicates is None else len(replicates.s)
        return self.study.x.reduce(lambda rows: function(self.on(rows, replicates)), batch)


@dataclass(frozen=True)
class Replicates:
    """B resamples: each model's working coefficients (B, k), and the weights s (B, n)."""

    working: Sequence[Array]
    s: Array


class Scored:
    """The score models on some rows. With replicates, arrays gain a leading axis.

    The arrays that it returns may be shared, and must not be changed.
    """

    def __init__(
        self,
        fit: FittedScores,
        rows: Rows,
        replicates: Replicates | None,
        known: dict[Any, Any],
    ):
        self.fit, self.rows, self.replicates, self.known = fit, rows, replicates, known
        self.link: Link = LINKS[fit.spec.link]
        self.t = fit.study.t[rows]
        self.s = fit.study.s[rows] if replicates is None else replicates.s[:, rows]

    def columns(self, model: int) -> Matrix:
        """Return a model's working columns."""
        columns = self.fit.models[model].problem.design.columns
        if (key := id(columns)) not in self.known:
            self.known[key] = columns.take(self.rows)
        return self.known[key]

    def eta(self, model: int) -> Array:
        """Return the finite part of a model's linear predictor."""
        if (key := ("eta", model)) not in self.known:
            if self.replicates is None:
                coefs = self.fit.models[model].working
            else:
                coefs = self.replicates.working[model]
            self.known[key] = self.columns(model).times(coefs)
        return self.known[key]

    def log_odds(self, model: int) -> Array:
        log_odds = self.link.log_odds(self.eta(model))
        limit = self.fit.models[model].problem.limit
        return log_odds if limit is None else log_odds + limit[self.rows]

    def marks(self, groups: tuple[int, ...]) -> Array:
        """Return 1 on the rows of some groups, and 0 on the others."""
        if (key := ("marks", groups)) not in self.known:
            if len(groups) == 1 and len(self.fit.study.estimand.groups) == 2:
                self.known[key] = self.t if groups[0] else 1.0 - self.t
            else:
                self.known[key] = among(self.t, groups).astype(float)
        return self.known[key]

    def weight(self, of: Population, shift: float = 0.0) -> Array:
        """Return an arm's weight w or the target's g, without s.

        `shift` is added to the log-odds behind each term.
        """
        value = self._uncapped(of, shift)[0]
        return value if of.cap is None else np.minimum(value, of.cap)

    def full_weight(self, of: Population) -> Array:
        """Return s times the weight."""
        return weighted(self.weight(of), self.s)

    def slopes(self, of: Population) -> dict[int, Array]:
        """Return the full weight's derivative in the linear predictor of each model."""
        found: dict[int, Array] = {}
        if of.terms:
            value, slopes = self._uncapped(of, 0.0)
            moves = weighted(self.marks(of.groups), self.s)
            if of.cap is not None:
                # The rows that set the cap are not capped, on whichever side they round.
                moves = moves * (value <= of.cap * (1 + 1e-10))
            for (model, sign, _), slope in zip(of.terms, slopes, strict=True):
                slope = slope * (moves if sign > 0 else -moves)
                found[model] = self.link.chain(slope, self.eta(model))
        return found

    def joint_slopes(self, arms: Sequence[Population]) -> dict[int, Array]:
        """Do as `slopes` for the sum of some arms' weights."""
        found: dict[int, Any] = {}
        for arm in arms:
            for model, slope in self.slopes(arm).items():
                found[model] = found.get(model, 0.0) + slope
        return found

    def _uncapped(self, of: Population, shift: float) -> tuple[Array, list[Array]]:
        """Return the weight, and each term's derivative on every row."""
        if not shift and (known := self.known.get(key := (of.groups, of.own, of.terms))):
            return known
        total: Any = of.own
        slopes: list[Array] = []
        marks = self.marks(of.groups)
        for model, sign, function in of.terms:
            log_odds = self.log_odds(model) if sign > 0 else -self.log_odds(model)
            value, slope = function(log_odds + shift if shift else log_odds)
            total = total + value if of.own or slopes else value
            slopes.append(slope)
        found = total * marks if slopes or total != 1 else marks, slopes
        if not shift:
            self.known[key] = found
        return found
