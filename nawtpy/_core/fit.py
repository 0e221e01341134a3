"""Fitted score models, and the weights that they give to some rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from scipy import special

from .._caching import cached_property
from .arrays import ALL, Array, Rows
from .estimands import Estimand, Pair, Population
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

    @property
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

    def weighting(self, model: int) -> Weighting:
        return self.spec.weighting(
            self.models[model].pair, self.models[model].found.scratio
        )

    def scores(self, rows: Rows = ALL) -> Array:
        """Return each model's scores of the study's rows."""
        return special.expit([*map(self.on(rows).log_odds, range(len(self.models)))])

    def loglike(self) -> float:
        """Return the sum of the models' pseudo-log-likelihoods, without any penalty."""

        def of_model(scored: Scored, at: int) -> float:
            problem, rows = self.models[at].problem, scored.rows
            each = self.weighting(at).loglike(scored.eta(at), problem.t[rows])
            return float(problem.weights[rows] @ each)

        return self.reduce(
            lambda on: sum(of_model(on, at) for at in range(len(self.models)))
        )

    def on(self, rows: Rows = ALL, replicates: Replicates | None = None) -> Scored:
        """Sums that follow one another on the same chunk share what they work out."""
        scored = Scored(self, rows, replicates)
        if replicates is None and isinstance(rows, slice) and rows.stop is not None:
            last, known = self._last[0]
            scored.known = known if last == rows else {}
            self._last[0] = rows, scored.known
        return scored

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
    """The score models on some rows. With replicates, arrays gain a leading axis."""

    def __init__(self, fit: FittedScores, rows: Rows, replicates: Replicates | None):
        self.fit, self.rows, self.replicates = fit, rows, replicates
        self.link: Link = LINKS[fit.spec.link]
        self.t = fit.study.t[rows]
        self.s = fit.study.s[rows] if replicates is None else replicates.s[:, rows]
        self.known: dict[Any, Any] = {}

    def _once(self, key: Any, work: Callable[[], Any]) -> Any:
        if key not in self.known:
            self.known[key] = work()
        return self.known[key]

    def columns(self, model: int) -> Matrix:
        """Return a model's working columns."""
        columns = self.fit.models[model].problem.design.columns
        return self._once(id(columns), lambda: columns.take(self.rows))

    def eta(self, model: int) -> Array:
        """Return the finite part of a model's linear predictor."""
        if self.replicates is None:
            coefs = self.fit.models[model].working
        else:
            coefs = self.replicates.working[model]
        return self._once(("eta", model), lambda: self.columns(model).times(coefs))

    def log_odds(self, model: int) -> Array:
        log_odds = self.link.log_odds(self.eta(model))
        limit = self.fit.models[model].problem.limit
        return log_odds if limit is None else log_odds + limit[self.rows]

    def weight(self, of: Population, shift: float = 0.0) -> Array:
        """Return an arm's weight w or the target's g, without s. It must not be changed.

        `shift` is added to the log-odds behind each term.
        """
        value = self._uncapped(of, shift)[0]
        return value if of.cap is None else np.minimum(value, of.cap)

    def slopes(self, of: Population) -> dict[int, Array]:
        """Return the weight's derivative in the linear predictor of each model it uses."""
        value, moves, slopes = self._uncapped(of, 0.0)
        if of.cap is not None:
            # The rows that set the cap are not capped, on whichever side they round.
            moves = moves & (value <= of.cap * (1 + 1e-10))
        return {
            model: self.link.chain(slope * (sign * moves), self.eta(model))
            for (model, sign, _), slope in zip(of.terms, slopes, strict=True)
        }

    def joint_slopes(self, arms: Sequence[Population]) -> dict[int, Array]:
        """Do as `slopes` for s times the sum of some arms' weights."""
        found: dict[int, Any] = {}
        for arm in arms:
            for model, slope in self.slopes(arm).items():
                found[model] = found.get(model, 0.0) + self.s * slope
        return found

    def _uncapped(self, of: Population, shift: float) -> tuple[Array, Array, list[Array]]:
        def work() -> tuple[Array, Array, list[Array]]:
            total: Any = of.own
            slopes: list[Array] = []
            holds = of.holds(self.t)
            for model, sign, function in of.terms:
                log_odds = self.log_odds(model) if sign > 0 else -self.log_odds(model)
                value, slope = function(log_odds + shift if shift else log_odds)
                total = total + value
                slopes.append(slope)
            return total * holds, holds, slopes

        return work() if shift else self._once((of.groups, of.own, of.terms), work)
