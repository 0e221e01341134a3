"""The arms' means under each estimator, their contrast, and its covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._errors import NoSolutionError
from .arrays import Array, chunks, grams
from .design import Design
from .equations import ScoreEquations
from .estimands import Arm
from .problem import Fit
from .sandwich import Block, Moment, Spread, System, spread
from .solver import FLAT


@dataclass(frozen=True)
class Estimator:
    """An arm's mean mu solves sum s u = 0, with u = g m + w (y - m) - d mu."""

    label: str
    #: d is the arm's weight w, not the target g.
    self_normalised: bool = False
    #: m is a regression within the arm, not zero.
    regression: bool = False
    #: The regression is weighted by w, and takes the place of the term w (y - m).
    weighted: bool = False

    def terms(self, w: Array, g: Array, y: Array, m: Array | None) -> tuple[Array, Array]:
        """Return u + d mu and d. Both are linear in (w, g)."""
        if m is None:
            return w * y, w if self.self_normalised else g
        return g * m if self.weighted else g * m + w * (y - m), g


ESTIMATORS = {
    "hajek": Estimator("Hajek", self_normalised=True),
    "ht": Estimator("Horvitz-Thompson"),
    "aipw": Estimator("doubly robust", regression=True),
    "wls": Estimator("weighted least squares", regression=True, weighted=True),
}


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
    covariates: Array | None = None

    def resample(self, rows: Array) -> Outcome:
        x = None if self.covariates is None else self.covariates.take(rows, axis=1)
        return Outcome(self.y[rows], self.estimator, self.scale, x)


class Unidentified(NoSolutionError):
    """An arm's regression cannot predict for the target along these columns."""

    def __init__(self, arm: str, columns: Array):
        super().__init__(arm, columns)
        self.arm, self.columns = arm, columns


class Means:
    """The estimating equations of the arms' means."""

    def __init__(self, fit: Fit, outcome: Outcome):
        self.fit, self.outcome = fit, outcome
        self.arms = [_ArmMean(fit, outcome, arm) for arm in fit.estimand.arms]

    def solve(self, working: Array, s: Array) -> Array:
        """Return the means, (B, arms), for coefficients (B, models, k) and weights.

        A replicate whose regression is singular gets NaN.
        """
        means = [arm.solve(working[:, arm.arm.model], s)[0] for arm in self.arms]
        return np.column_stack(means)

    def estimate(self) -> Array:
        return self.solve(self.fit.working[None], self.fit.problem.s[None])[0]

    def estimate_with_spread(
        self, leave_out: bool = False, groups: Array | None = None
    ) -> tuple[Array, Spread]:
        """Return the means, and the covariance of (coefficients, means, contrast)."""
        fit, scores = self.fit, ScoreEquations(self.fit)
        solved = [
            arm.solve(fit.working[None, arm.arm.model], fit.problem.s[None])
            for arm in self.arms
        ]
        means = np.concatenate([mean for mean, _ in solved])
        gradient = SCALES[self.outcome.scale].gradient(means)
        designs: list[Design | None] = [*scores.designs]
        for arm in self.arms:
            designs += [None] if arm.design is None else [arm.design, None]

        def blocks(rows: slice) -> list[Block]:
            eta = fit.eta(rows)
            stack = scores.blocks(rows, eta)
            for arm, (mean, slopes) in zip(self.arms, solved, strict=True):
                stack += arm.blocks(rows, eta[arm.arm.model], mean[0], slopes, len(stack))
            return stack

        def report(changes: list[Array]) -> Array:
            arms = [c for c, d in zip(changes, designs, strict=True) if d is None]
            contrast = sum(g * arm for g, arm in zip(gradient, arms, strict=True))
            return np.vstack([*changes[: len(fit.models)], *arms, contrast])

        system = System(len(fit.problem), blocks, designs)
        with np.errstate(invalid="ignore"):  # a mean at the edge of the scale
            return means, spread(system, report, leave_out, groups)


class _ArmMean:
    def __init__(self, fit: Fit, outcome: Outcome, arm: Arm):
        self.fit, self.y, self.arm = fit, outcome.y, arm
        self.estimator = ESTIMATORS["hajek" if arm.is_target else outcome.estimator]
        # A constant's mean must be exact: rounding error over a standard error of
        # rounding error would pass for a significant effect.
        own = arm.holds(fit.problem.t)
        self.constant, first = 0.0, self.y[own.argmax()]
        centred = self.estimator.self_normalised or self.estimator.regression
        if centred and not (own & (self.y != first)).any():
            self.constant, self.y = first, np.zeros(len(own))
            self.estimator = ESTIMATORS["hajek"]
        self.design: Design | None = None
        if self.estimator.regression:
            x = fit.problem.x if outcome.covariates is None else outcome.covariates
            self._prepare_regression(x)

    def _prepare_regression(self, x: Array) -> None:
        problem = self.fit.problem
        log_odds = self.fit.log_odds()[self.arm.model]
        target = self.fit.estimand.target(log_odds, problem.t)[0] > 0
        # A separated row outside the target has no part in the estimate.
        self.members = self.arm.holds(problem.t) & (target | np.isfinite(log_odds))
        self.design = Design.build(x, problem.s * self.members)
        if len(self.design) < len(x):
            needed = Design.build(x, problem.s * (self.members | target)).kept
            if len(needed) > len(self.design):
                raise Unidentified(self.arm.name, np.setdiff1d(needed, self.design.kept))

    def _weights(
        self, eta: Array, rows: slice
    ) -> tuple[Array, Array | None, Array, Array | None]:
        """Return w and g, each followed by its derivative in the log-odds."""
        problem = self.fit.problem
        log_odds, t = problem.log_odds(self.fit.link, eta, rows), problem.t[rows]
        return *self.arm.weight(log_odds, t), *self.fit.estimand.target(log_odds, t)

    def _regression_weight(self, w: Array, rows: slice) -> Array:
        return w if self.estimator.weighted else self.members[rows]

    def solve(self, coefs: Array, s: Array) -> tuple[Array, Array | None]:
        """Return each replicate's mean and regression coefficients."""
        design, x = self.design, self.fit.problem.design.columns
        slopes = None if design is None else self._regress(design, coefs, s)
        top, bottom = np.zeros(len(s)), np.zeros(len(s))
        for rows in chunks(s.shape[1], len(s)):
            # The target's own weights do not depend on the score.
            eta = np.zeros(()) if self.arm.is_target else coefs @ x[:, rows]
            w, _, g, _ = self._weights(eta, rows)
            m = None if design is None else slopes @ design.columns[:, rows]
            upper, lower = self.estimator.terms(w, g, self.y[rows], m)
            top += np.einsum("...i,...i", s[:, rows], upper)
            bottom += np.einsum("...i,...i", s[:, rows], lower)
        return top / bottom + self.constant, slopes

    def _regress(self, design: Design, coefs: Array, s: Array) -> Array:
        k, x = len(design), self.fit.problem.design.columns
        gram, cross = np.zeros((len(s), k, k)), np.zeros((len(s), k))
        for rows in chunks(s.shape[1], len(s)):
            w = self._weights(coefs @ x[:, rows], rows)[0]
            weight, z = (
                s[:, rows] * self._regression_weight(w, rows),
                design.columns[:, rows],
            )
            gram += grams(z, weight)
            cross += (weight * self.y[rows]) @ z.T
        values, axes = np.linalg.eigh(design.whitener.T @ gram @ design.whitener)
        values[values[:, 0] <= FLAT * values[:, -1]] = np.nan
        axes = design.whitener @ axes
        along = (cross[:, None, :] @ axes)[:, 0] / values
        return (axes @ along[:, :, None])[:, :, 0]

    def blocks(
        self, rows: slice, eta: Array, mean: float, slopes: Array | None, position: int
    ) -> list[Block]:
        """Return the regression's block, if there is one, and the mean's."""
        s, y, link = self.fit.problem.s[rows], self.y[rows], self.fit.link
        w, dw, g, dg = self._weights(eta, rows)
        mean -= self.constant
        blocks, m, derivatives = [], None, {}
        if self.design is not None and slopes is not None:
            z = self.design.columns[:, rows]
            m, weight = slopes[0] @ z, s * self._regression_weight(w, rows)
            own = {position: -weight}
            if self.estimator.weighted and dw is not None:
                own[self.arm.model] = link.chain(s * dw * (y - m), eta)
            blocks.append(Block(z, [Moment(z, weight * (y - m), own)]))
            derivatives[position] = s * (g if self.estimator.weighted else g - w)
        if dw is not None:
            upper, lower = self.estimator.terms(
                dw, np.zeros(()) if dg is None else dg, y, m
            )
            derivatives[self.arm.model] = link.chain(s * (upper - mean * lower), eta)
        upper, lower = self.estimator.terms(w, g, y, m)
        derivatives[position + len(blocks)] = -s * lower
        one = np.ones((1, len(y)))
        return [*blocks, Block(one, [Moment(one, s * (upper - mean * lower), derivatives)])]
