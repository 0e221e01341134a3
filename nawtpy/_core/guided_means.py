"""Each arm's mean of the outcome that guided balance has learnt from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arms import arm_weights
from .arrays import Array
from .equations import Equations, Question, Solved, Stack
from .fit import FittedScores, Replicates, Scored
from .guide import Guide
from .means import ArmMean, Means
from .sandwich import Block


@dataclass(frozen=True)
class OwnMeans(Question):
    """The Hajek means of the model's own outcome, which the weights may have seen."""

    y: Array
    #: Each row's cluster, from 0; None where rows are independent.
    clusters: Array | None = None

    def equations(self, fit: FittedScores) -> Equations:
        means, guide = Means(self.y).equations(fit), fit.study.basis
        # Other methods' fits may share a guided fit's study.
        if fit.spec.how.sees_outcome and isinstance(guide, Guide):
            return _Guided(fit, guide, self, means)
        return means


class _Guided:
    """The same means, with influences that do not trust the fit to its own rows.

    With m the arm's fitted outcome, its mean is the weighted mean of m plus that of y - m.
    The first has the sandwich's influence. In the second, each residual is that of the fit
    without its row or cluster. The bias that the imbalance may cause adds its variance.
    """

    def __init__(self, fit: FittedScores, guide: Guide, asked: OwnMeans, means: Stack):
        self.fit, self.guide, self.asked, self.means = fit, guide, asked, means
        self.names = means.names

    def solve(self, replicates: Replicates | None = None) -> Array:
        return self.means.solve(replicates)

    def linearise(self) -> Solved:
        fit, study, scored = self.fit, self.fit.study, self.fit.on()
        assert study.penalised is not None
        z = study.penalised.columns
        fitted = self.guide.predictions(z)
        y, clusters = self.asked.y, self.asked.clusters
        clusters = np.arange(z.n) if clusters is None else clusters
        residuals = self.guide.left_out(z, study.t, study.s, y, clusters)
        weights = arm_weights(fit, scored)
        shares = weights / weights.sum(axis=1, keepdims=True)
        noise = weights * (residuals - (shares @ residuals)[:, None])
        parts = zip(fit.arms, fitted, strict=True)
        solved = Stack([ArmMean(fit, arm, Means(m)) for arm, m in parts]).linearise()

        def extend(stack: list[Block], scored: Scored) -> None:
            solved.extend(stack, scored)
            for at, own in enumerate(noise[:, scored.rows], len(stack) - len(noise)):
                (moment,) = stack[at].moments
                moment = moment._replace(residual=moment.residual + own)
                stack[at] = Block(stack[at].x, [moment])

        target = scored.full_weight(fit.estimand.target)
        bias = self.guide.bias(z, shares - target / target.sum())
        return solved._replace(values=self.solve(), extend=extend, unseen=bias)
