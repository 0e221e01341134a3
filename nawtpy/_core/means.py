"""One arm's mean under each estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._errors import NoSolutionError
from .arrays import Array, chunks
from .design import Design
from .equations import Solved
from .estimands import Arm
from .matrix import Matrix
from .problem import Fit
from .sandwich import Block, Moment, Unknown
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


class Unidentified(NoSolutionError):
    """An arm's regression cannot predict for the target along these columns."""

    def __init__(self, arm: str, columns: Array):
        super().__init__(arm, columns)
        self.arm, self.columns = arm, columns


def rows_of(arm: Arm, t: Array, within: Array | None) -> Array:
    """Mark an arm's rows in a subgroup. A resample may have none."""
    own = arm.holds(t) if within is None else arm.holds(t) & within
    if not own.any():
        raise NoSolutionError(f"A subgroup has no {arm.name} rows.")
    return own


class ArmMean:
    """An estimator's m is a regression on `covariates`, or else fixed `predictions`.

    `within` marks a subgroup, to which the mean and its regression are confined.
    """

    def __init__(
        self,
        fit: Fit,
        arm: Arm,
        y: Array,
        estimator: str = "hajek",
        covariates: Matrix | None = None,
        predictions: Array | None = None,
        within: Array | None = None,
    ):
        self.within = within
        self.fit, self.y, self.arm = fit, y, arm
        self.estimator = ESTIMATORS["hajek" if arm.is_target else estimator]
        # A constant's mean must be exact: rounding error over a standard error of
        # rounding error would pass for a significant effect.
        own = rows_of(arm, fit.problem.t, within)
        self.constant, first = 0.0, y[own.argmax()]
        centred = self.estimator.self_normalised or self.estimator.regression
        if centred and not (own & (y != first)).any():
            self.constant, self.y = first, np.zeros(len(own))
            self.estimator = ESTIMATORS["hajek"]
        self.design: Design | None = None
        self.predictions = predictions if self.estimator.regression else None
        if self.estimator.regression and predictions is None:
            self._prepare_regression(fit.problem.x if covariates is None else covariates)

    def _prepare_regression(self, x: Matrix) -> None:
        problem, s = self.fit.problem, self._confined(self.fit.problem.s)
        log_odds = self.fit.log_odds()[self.arm.model]
        target = self.fit.estimand.target(log_odds, problem.t)[0] > 0
        # A separated row outside the target has no part in the estimate.
        self.members = self.arm.holds(problem.t) & (target | np.isfinite(log_odds))
        self.design = Design.build(x, s * self.members)
        if len(self.design) < len(x):
            needed = Design.build(x, s * (self.members | target)).kept
            if len(needed) > len(self.design):
                raise Unidentified(self.arm.name, np.setdiff1d(needed, self.design.kept))

    def _confined(self, s: Array, rows: slice = slice(None)) -> Array:
        return s if self.within is None else s * self.within[rows]

    def _weights(
        self, log_odds: Array, rows: slice
    ) -> tuple[Array, Array | None, Array, Array | None]:
        """Return w and g, each followed by its derivative in the log-odds."""
        t = self.fit.problem.t[rows]
        return *self.arm.weight(log_odds, t), *self.fit.estimand.target(log_odds, t)

    def _regression_weight(self, w: Array, rows: slice) -> Array:
        return w if self.estimator.weighted else self.members[rows]

    def _prediction(self, slopes: Array | None, rows: slice) -> Array | None:
        if self.design is None or slopes is None:
            return None if self.predictions is None else self.predictions[rows]
        return self.design.columns.take(rows).times(slopes)

    def solve(self, coefs: Array, s: Array) -> Array:
        """Return the mean of each replicate; NaN where its regression is singular."""
        return self._solve(coefs, s)[0] + self.constant

    def _solve(self, coefs: Array, s: Array) -> tuple[Array, Array | None]:
        s = self._confined(s)
        slopes = None if self.design is None else self._regress(self.design, coefs, s)
        top, bottom = np.zeros(len(s)), np.zeros(len(s))
        for rows in chunks(s.shape[1], len(s)):
            # The target's own weights do not depend on the score.
            log_odds = (
                np.zeros(()) if self.arm.is_target else self.fit.batch_log_odds(coefs, rows)
            )
            w, _, g, _ = self._weights(log_odds, rows)
            m = self._prediction(slopes, rows)
            upper, lower = self.estimator.terms(w, g, self.y[rows], m)
            top += np.einsum("...i,...i", s[:, rows], upper)
            bottom += np.einsum("...i,...i", s[:, rows], lower)
        return top / np.where(bottom > 0, bottom, np.nan), slopes

    def _regress(self, design: Design, coefs: Array, s: Array) -> Array:
        k = len(design)
        gram, cross = np.zeros((len(s), k, k)), np.zeros((len(s), k))
        for rows in chunks(s.shape[1], len(s)):
            w = self._weights(self.fit.batch_log_odds(coefs, rows), rows)[0]
            weight = s[:, rows] * self._regression_weight(w, rows)
            z = design.columns.take(rows)
            gram += z.grams(weight)
            cross += z.sums(weight * self.y[rows])
        values, axes = np.linalg.eigh(design.whitener.T @ gram @ design.whitener)
        values[values[:, 0] <= FLAT * values[:, -1]] = np.nan
        axes = design.whitener @ axes
        along = (cross[:, None, :] @ axes)[:, 0] / values
        return (axes @ along[:, :, None])[:, :, 0]

    def linearise(self) -> Solved:
        fit, design = self.fit, self.design
        means, slopes = self._solve(fit.working[None, self.arm.model], fit.problem.s[None])
        own = None if slopes is None else slopes[0]

        def extend(stack: list[Block], rows: slice, eta: Array) -> None:
            stack += self._blocks(rows, eta[self.arm.model], means[0], own, len(stack))

        unknowns = [] if design is None else [Unknown(len(design), design.invert)]
        size = 1 + sum(unknown.size for unknown in unknowns)
        report = np.eye(1, size, size - 1)
        return Solved(means + self.constant, [*unknowns, Unknown()], extend, report)

    def _blocks(
        self, rows: slice, eta: Array, mean: float, slopes: Array | None, position: int
    ) -> list[Block]:
        """Return the regression's block, if there is one, and the mean's."""
        problem, link = self.fit.problem, self.fit.link
        s = self._confined(problem.s[rows], rows)
        y, m = self.y[rows], self._prediction(slopes, rows)
        w, dw, g, dg = self._weights(problem.log_odds(link, eta, rows), rows)
        blocks, derivatives = [], {}
        if self.design is not None:
            z, weight = self.design.columns.take(rows), s * self._regression_weight(w, rows)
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
        one = Matrix.ones(len(y))
        return [*blocks, Block(one, [Moment(one, s * (upper - mean * lower), derivatives)])]
