"""The effect on an outcome: a value for each arm, and their contrast."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._errors import NoSolutionError
from .arrays import Array
from .equations import Name, Solved, block_diagonal
from .matrix import Matrix
from .means import ArmMean
from .problem import Fit
from .sandwich import Block


@dataclass(frozen=True)
class Scale:
    """The effect is inverse(link(treated mean) - link(control mean))."""

    label: str
    link: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    #: The inverse is exp, not the identity.
    multiplicative: bool

    def contrast(self, means: Array) -> Array:
        """Return the effect before the inverse; arms run along the last axis."""
        with np.errstate(all="ignore"):
            return self.link(means) @ _signs(means)

    def gradient(self, means: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.slope(means) * _signs(means)

    def inverse(self, contrast: Array) -> Array:
        return np.exp(contrast) if self.multiplicative else contrast


def _signs(means: Array) -> Array:
    return np.array([-1.0, 1.0])[-means.shape[-1] :]


def _log_odds(means: Array) -> Array:
    """A weighted mean of ones can fall a rounding error short of 1."""
    return special.logit(np.where(means > 1 - 1e-12, 1.0, means))


SCALES = {
    "difference": Scale("difference", np.asarray, np.ones_like, False),
    "ratio": Scale("ratio", np.log, np.reciprocal, True),
    "odds_ratio": Scale("odds ratio", _log_odds, lambda m: 1 / (m * (1 - m)), True),
}


@dataclass(frozen=True)
class Outcome:
    """An outcome and how to estimate its effect."""

    #: Finite on every row; its value on rows of no arm is never used.
    y: Array
    estimator: str = "hajek"
    scale: str = "difference"
    #: Columns of the outcome regressions; None for the score model's.
    covariates: Matrix | None = None
    #: A learner's predictions for each arm, (arms, n), in place of the regressions.
    predictions: Array | None = None

    def take(self, rows: Array) -> Outcome:
        x = None if self.covariates is None else self.covariates.take(rows)
        m = None if self.predictions is None else self.predictions[:, rows]
        return replace(self, y=self.y[rows], covariates=x, predictions=m)

    def equations(self, fit: Fit) -> Effects:
        return Effects(fit, self)


class OffScale(NoSolutionError):
    """The arms' means have no finite contrast on the scale asked for."""

    def __init__(self, means: Array):
        super().__init__(means)
        self.means = means


class Effects:
    """The equations of the arms' means, followed by their contrast."""

    def __init__(self, fit: Fit, outcome: Outcome):
        self.scale = SCALES[outcome.scale]
        learnt = (
            [None] * len(fit.arms) if outcome.predictions is None else outcome.predictions
        )
        self.arms = [
            ArmMean(fit, arm, outcome.y, outcome.estimator, outcome.covariates, m)
            for arm, m in zip(fit.arms, learnt, strict=True)
        ]
        self.names = [*(Name("mean", arm.name) for arm in fit.arms), Name("effect")]

    def solve(self, working: Array, s: Array) -> Array:
        means = np.column_stack([a.solve(working[:, a.arm.model], s) for a in self.arms])
        return np.column_stack([means, self.scale.contrast(means)])

    def linearise(self) -> Solved:
        parts = [arm.linearise() for arm in self.arms]
        means = np.concatenate([part.values for part in parts])
        contrast = self.scale.contrast(means)
        if not np.isfinite(contrast):
            raise OffScale(means)

        def extend(stack: list[Block], rows: slice, eta: Array) -> None:
            for part in parts:
                part.extend(stack, rows, eta)

        report = block_diagonal([part.report for part in parts])
        return Solved(
            np.append(means, contrast),
            [unknown for part in parts for unknown in part.unknowns],
            extend,
            np.vstack([report, self.scale.gradient(means) @ report]),
        )
