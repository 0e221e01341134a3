"""The effect on an outcome: a value for each arm, and their contrast."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._errors import NoSolutionError
from .arrays import Array
from .equations import Name, Solved, block_diagonal
from .matrix import Matrix
from .means import ArmMean
from .problem import Fit
from .quantiles import ArmQuantile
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
    #: Compare this quantile in place of the mean.
    quantile: float | None = None
    #: Each row's subgroup, from 0, or -1 for none; and how many there are.
    levels: Array | None = None
    n_levels: int = 1

    def take(self, rows: Array) -> Outcome:
        return replace(
            self,
            y=self.y[rows],
            covariates=None if self.covariates is None else self.covariates.take(rows),
            predictions=None if self.predictions is None else self.predictions[:, rows],
            levels=None if self.levels is None else self.levels[rows],
        )

    def equations(self, fit: Fit) -> Effects:
        return Effects(fit, self)


class OffScale(NoSolutionError):
    """The arms' means have no finite contrast on the scale asked for."""

    def __init__(self, means: Array, level: int):
        super().__init__(means, level)
        self.means, self.level = means, level


class Effects:
    """For each subgroup, the equations of the arms' means and then their contrast."""

    def __init__(self, fit: Fit, outcome: Outcome):
        self.scale, levels = SCALES[outcome.scale], range(outcome.n_levels)
        self.cells = [_arms(fit, outcome, level) for level in levels]
        own: list[tuple[str, str | int]] = [("mean", arm.name) for arm in fit.arms]
        self.names = [
            Name(*name, level) for level in levels for name in [*own, ("effect", 0)]
        ]

    def solve(self, working: Array, s: Array) -> Array:
        columns = []
        for arms in self.cells:
            means = np.column_stack([a.solve(working[:, a.arm.model], s) for a in arms])
            columns += [means, self.scale.contrast(means)]
        return np.column_stack(columns)

    def linearise(self) -> Solved:
        every: list[Solved] = []
        values, reports = [], []
        for level, arms in enumerate(self.cells):
            parts = [arm.linearise() for arm in arms]
            means = np.concatenate([part.values for part in parts])
            contrast = self.scale.contrast(means)
            if not np.isfinite(contrast):
                raise OffScale(means, level)
            report = block_diagonal([part.report for part in parts])
            every += parts
            values += [*means, contrast]
            reports.append(np.vstack([report, self.scale.gradient(means) @ report]))

        def extend(stack: list[Block], rows: slice, eta: Array) -> None:
            for part in every:
                part.extend(stack, rows, eta)

        unknowns = [unknown for part in every for unknown in part.unknowns]
        return Solved(np.array(values), unknowns, extend, block_diagonal(reports))


def _arms(fit: Fit, outcome: Outcome, level: int) -> Sequence[ArmMean | ArmQuantile]:
    y, within = outcome.y, None if outcome.levels is None else outcome.levels == level
    if outcome.quantile is not None:
        return [ArmQuantile(fit, arm, y, outcome.quantile, within) for arm in fit.arms]
    learnt = [None] * len(fit.arms) if outcome.predictions is None else outcome.predictions
    return [
        ArmMean(fit, arm, y, outcome.estimator, outcome.covariates, m, within)
        for arm, m in zip(fit.arms, learnt, strict=True)
    ]
