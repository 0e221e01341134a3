"""The estimands, one row of data each. No other module asks which one it has.

The rows fall into *groups*, coded from 0 in `t`. Those with an outcome are *arms*, and
some make up the *target*. An arm's weight is a sum over the target's groups: 1 for its
own, and for each other one the odds of being in it, from a score model of that *pair*.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import special

from .arrays import Array, safe_exp
from .weightings import Mirror, Mixture, Power, Weighting


def _odds(log_odds: Array) -> tuple[Array, Array]:
    odds = safe_exp(log_odds)
    return odds, odds


def _score(log_odds: Array) -> tuple[Array, Array]:
    p = special.expit(log_odds)
    return p, p * special.expit(-log_odds)


def _overlap(log_odds: Array) -> tuple[Array, Array]:
    p, q = special.expit(log_odds), special.expit(-log_odds)
    return p * q, p * q * (q - p)


class Term(NamedTuple):
    """One score model's part in a weight: a function of `sign` times its log-odds."""

    model: int
    sign: float
    #: Returns the value and its derivative.
    function: Callable[[Array], tuple[Array, Array]] = _odds


@dataclass(frozen=True)
class Population:
    """The rows of some groups, each weighted by `own` plus the `terms`.

    That describes an arm, which has one group, and the target too.
    """

    name: str
    groups: tuple[int, ...]
    own: float = 1.0
    terms: tuple[Term, ...] = ()
    #: After truncation, the largest weight.
    cap: float | None = None

    @property
    def is_reweighted(self) -> bool:
        """An arm that is not is the target, and has a plain mean under any estimator."""
        return bool(self.terms)

    def holds(self, t: Array) -> Array:
        return among(t, self.groups)


def among(t: Array, groups: Sequence[int]) -> Array:
    """Mark the rows of some groups; for so few, that is faster than `numpy.isin`."""
    return reduce(np.logical_or, (t == group for group in groups))


def _as_given(weighting: Weighting) -> Weighting:
    return weighting


def _both_ways(weighting: Weighting) -> Weighting:
    return Mixture(weighting, Mirror(weighting))


def _logistic(weighting: Weighting) -> Weighting:
    return Power(0.0)


@dataclass(frozen=True)
class Pair:
    """A score model: the log-odds of its second side's groups against its first's."""

    name: str = ""
    sides: tuple[tuple[int, ...], tuple[int, ...]] = ((0,), (1,))
    #: Turns the ATT's weighting into this model's.
    adapt: Callable[[Weighting], Weighting] = _as_given


@dataclass(frozen=True)
class Estimand:
    name: str
    #: What the rows of each group are called.
    groups: tuple[str, ...]
    pairs: tuple[Pair, ...]
    #: They are the first groups, in order.
    arms: tuple[Population, ...]
    target: Population
    #: The groups whose rows need no counterpart in the others.
    may_stand_alone: tuple[int, ...] = ()
    #: Whether the weighting depends on alpha or omega at all.
    navigated: bool = True

    @property
    def model_names(self) -> tuple[str, ...]:
        """Labels of the score models; none where there is just one."""
        return tuple(pair.name for pair in self.pairs) if len(self.pairs) > 1 else ()

    @property
    def is_contrast(self) -> bool:
        """Whether the effect compares arms; otherwise it is the one arm's mean."""
        return len(self.arms) > 1

    @cached_property
    def contrasts(self) -> list[tuple[int, ...]]:
        """The arms behind each effect: any two, the reference first, or the only one."""
        return list(permutations(range(len(self.arms)), 2)) or [(0,)]

    def against(self, reference: int = 0) -> tuple[int, ...]:
        """Return the positions of each other arm's contrast with one of them."""
        return tuple(i for i, arms in enumerate(self.contrasts) if arms[0] == reference)

    @property
    def compared(self) -> list[tuple[int, int]]:
        """Whose covariates are compared, as positions among the arms and then the target.

        A difference is the second's mean minus the first's. Two groups are compared
        with each other. With more, each reweighted arm is compared with the target.
        """
        if len(self.groups) == 2:
            return [(0, 1)]
        return [(len(self.arms), i) for i, arm in enumerate(self.arms) if arm.is_reweighted]

    def reweighted_by(self, pair: Pair) -> list[int]:
        """Return the arms whose weights use a score model."""
        uses = ([self.pairs[term.model] for term in arm.terms] for arm in self.arms)
        return [arm for arm, pairs in enumerate(uses) if pair in pairs]

    def needs_outcome(self, t: Array) -> Array:
        return t < len(self.arms)


def pairwise(
    name: str, groups: tuple[str, ...], n_arms: int, target: Population
) -> Estimand:
    """Weight each arm to each other group of the target, by a model of just those two."""
    pairs: list[Pair] = []
    arms = []
    for arm, label in enumerate(groups[:n_arms]):
        terms = []
        for other in (group for group in target.groups if group != arm):
            # The later group is the second side, so both ways share one two-group problem.
            terms.append(Term(len(pairs), 1.0 if arm < other else -1.0))
            if arm < other:
                pairs.append(Pair(label, ((arm,), (other,))))
            else:
                pairs.append(Pair(label, ((other,), (arm,)), Mirror))
        arms.append(Population(label, (arm,), float(arm in target.groups), tuple(terms)))
    # A row of the target needs a counterpart in every arm but its own.
    alone = [g for g in range(n_arms) if g not in target.groups or n_arms == 1]
    return Estimand(name, groups, tuple(pairs), tuple(arms), target, tuple(alone))


def _of_one_model(
    name: str, adapt: Callable[[Weighting], Weighting], own: float, function: Callable
) -> Estimand:
    """Weight both arms by one score model."""
    arms = tuple(
        Population(label, (arm,), own, (Term(0, 1.0 - 2 * arm, function),))
        for arm, label in enumerate(_TWO)
    )
    return Estimand(name, _TWO, (Pair(adapt=adapt),), arms, _ALL)


_TWO, _ALL = ("control", "treated"), Population("all", (0, 1))

ESTIMANDS = {
    estimand.name: estimand
    for estimand in (
        pairwise("ATT", _TWO, 2, Population("treated", (1,))),
        pairwise("ATC", _TWO, 2, Population("control", (0,))),
        pairwise("ATE", _TWO, 2, _ALL),
        _of_one_model("ATEcombined", _both_ways, 1.0, _odds),
        replace(
            _of_one_model("ATO", _logistic, 0.0, _score),
            target=Population("overlap", (0, 1), 0.0, (Term(0, 1.0, _overlap),)),
            may_stand_alone=(0, 1),
            navigated=False,
        ),
        pairwise("AO", ("observed", "missing"), 1, _ALL),
    )
}
