"""The estimands, one row of data each. No other module asks which one it has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .arrays import Array, safe_exp
from .weightings import Mirror, Mixture, Power, Weighting

#: Maps (log-odds, t) to a per-row value and its derivative in the log-odds.
#: None stands for a derivative of zero.
RowFunction = Callable[[Array, Array], tuple[Array, Array | None]]


def _treated(log_odds: Array, t: Array) -> tuple[Array, None]:
    return t, None


def _controls(log_odds: Array, t: Array) -> tuple[Array, None]:
    return 1.0 - t, None


def _everyone(log_odds: Array, t: Array) -> tuple[Array, None]:
    return np.ones_like(t), None


def _overlap(log_odds: Array, t: Array) -> tuple[Array, Array]:
    p, q = special.expit(log_odds), special.expit(-log_odds)
    return p * q, p * q * (q - p)


def _control_odds(log_odds: Array, t: Array) -> tuple[Array, Array]:
    odds = (1.0 - t) * safe_exp(log_odds)
    return odds, odds


def _control_inverse(log_odds: Array, t: Array) -> tuple[Array, Array]:
    odds = (1.0 - t) * safe_exp(log_odds)
    return (1.0 - t) + odds, odds


def _control_score(log_odds: Array, t: Array) -> tuple[Array, Array]:
    p = (1.0 - t) * special.expit(log_odds)
    return p, p * special.expit(-log_odds)


@dataclass(frozen=True)
class _Mirrored:
    """The treated arm's counterpart of a control weight."""

    weight: Callable[[Array, Array], tuple[Array, Array]]

    def __call__(self, log_odds: Array, t: Array) -> tuple[Array, Array]:
        value, slope = self.weight(-log_odds, 1.0 - t)
        return value, -slope


@dataclass(frozen=True)
class Capped:
    """A weight that goes no higher than `cap`."""

    weight: RowFunction
    cap: float

    def __call__(self, log_odds: Array, t: Array) -> tuple[Array, Array | None]:
        value, slope = self.weight(log_odds, t)
        # The rows that set the cap are not capped, on whichever side they round.
        below = value <= self.cap * (1 + 1e-10)
        return np.minimum(value, self.cap), None if slope is None else slope * below


def _as_given(weighting: Weighting) -> Weighting:
    return weighting


def _both_ways(weighting: Weighting) -> Weighting:
    return Mixture(weighting, Mirror(weighting))


def _logistic(weighting: Weighting) -> Weighting:
    return Power(0.0)


@dataclass(frozen=True)
class Arm:
    """The rows with t == level, weighted to stand for the target population."""

    name: str
    level: int
    weight: RowFunction
    #: Which of the estimand's score models the weight comes from.
    model: int = 0
    #: The arm is the target, so its mean is a plain one under every estimator.
    is_target: bool = False

    def holds(self, t: Array) -> Array:
        return t == self.level


@dataclass(frozen=True)
class Estimand:
    name: str
    #: One entry per score model: turns the ATT's weighting into this model's.
    models: tuple[Callable[[Weighting], Weighting], ...]
    arms: tuple[Arm, ...]
    target: RowFunction
    #: The target population in words.
    population: str
    #: Levels of t whose rows may have no counterpart in the other group.
    may_stand_alone: tuple[int, ...] = ()
    #: What the rows with t = 0 and t = 1 are called.
    groups: tuple[str, str] = ("control", "treated")
    #: Whether the weighting depends on alpha or omega at all.
    navigated: bool = True

    @property
    def model_names(self) -> tuple[str, ...]:
        """Labels of the score models; none where there is just one."""
        return tuple(arm.name for arm in self.arms) if len(self.models) > 1 else ()

    @property
    def is_contrast(self) -> bool:
        return len(self.arms) == 2

    def needs_outcome(self, t: Array) -> Array:
        return np.logical_or.reduce([arm.holds(t) for arm in self.arms])


_INVERSE_CONTROL = Arm("control", 0, _control_inverse)

ESTIMANDS = {
    estimand.name: estimand
    for estimand in (
        Estimand(
            "ATT",
            (_as_given,),
            (Arm("control", 0, _control_odds), Arm("treated", 1, _treated, 0, True)),
            _treated,
            "treated",
            may_stand_alone=(0,),
        ),
        Estimand(
            "ATC",
            (Mirror,),
            (
                Arm("control", 0, _controls, 0, True),
                Arm("treated", 1, _Mirrored(_control_odds)),
            ),
            _controls,
            "control",
            may_stand_alone=(1,),
        ),
        Estimand(
            "ATE",
            (_as_given, Mirror),
            (_INVERSE_CONTROL, Arm("treated", 1, _Mirrored(_control_inverse), 1)),
            _everyone,
            "all",
        ),
        Estimand(
            "ATEcombined",
            (_both_ways,),
            (_INVERSE_CONTROL, Arm("treated", 1, _Mirrored(_control_inverse))),
            _everyone,
            "all",
        ),
        Estimand(
            "ATO",
            (_logistic,),
            (
                Arm("control", 0, _control_score),
                Arm("treated", 1, _Mirrored(_control_score)),
            ),
            _overlap,
            "overlap",
            may_stand_alone=(0, 1),
            navigated=False,
        ),
        Estimand(
            "AO",
            (_as_given,),
            (Arm("observed", 0, _control_inverse),),
            _everyone,
            "all",
            may_stand_alone=(0,),
            groups=("observed", "missing"),
        ),
    )
}
