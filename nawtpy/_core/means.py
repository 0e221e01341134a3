"""Each arm's mean of an outcome, under each estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import NoSolutionError, listing
from .algebra import identity
from .arrays import Array, Greatest, Rows, block_diagonal
from .design import Design
from .equations import Name, Question, Solved, Stack
from .estimands import Population
from .fit import FittedScores, Replicates, Scored
from .matrix import Matrix
from .sandwich import Block, Moment, Unknown
from .solver import FLAT
from .subgroups import Subgroups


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

    def residual(self, w: Array, g: Array, y: Array, m: Array | None, mean: Array) -> Array:
        """Return u. Under Hajek's estimator, y has lost its mean already."""
        upper, lower = self.terms(w, g, y, m)
        return upper if self.self_normalised else upper - mean * lower


ESTIMATORS = {
    "hajek": Estimator("Hajek", self_normalised=True),
    "ht": Estimator("Horvitz-Thompson"),
    "aipw": Estimator("doubly robust", regression=True),
    "wls": Estimator("weighted least squares", regression=True, weighted=True),
}


@dataclass(frozen=True)
class Means(Question):
    #: Finite on every row; its value on rows of no arm is never used.
    y: Array
    estimator: str = "hajek"
    #: Columns of the outcome regressions; None for the score model's.
    covariates: Matrix | None = None
    #: A learner's predictions for each arm, (arms, n), in place of the regressions.
    predictions: Array | None = None
    subgroups: Subgroups = Subgroups()
    #: What the regressions' columns are called.
    names: tuple[str, ...] = ()

    @property
    def regressors(self) -> tuple[Matrix, Sequence[str]] | None:
        return None if self.covariates is None else (self.covariates, self.names)

    def equations(self, fit: FittedScores) -> Stack:
        return Stack([ArmMean(fit, arm, self) for arm in fit.arms])


class ArmMean:
    """One arm's mean in each subgroup.

    The subgroups share one block of equations, in which each has columns of its own.
    Those are sparse, so the time does not grow with their number.
    """

    def __init__(self, fit: FittedScores, arm: Population, asked: Means):
        self.fit, self.arm, self.asked, self.subgroups = fit, arm, asked, asked.subgroups
        self.names = [Name("mean", arm.name, part) for part in range(asked.subgroups.size)]
        self.estimator = ESTIMATORS[asked.estimator if arm.is_reweighted else "hajek"]
        self.designs: list[Design] = []
        #: Whether the outcome varies in each subgroup; None until a pass has seen it.
        self.varies: Any = None
        if self.estimator.regression:
            self._set_constants_aside(fit.reduce(self._extremes))
            if asked.predictions is None:
                self._prepare_regressions()

    def _set_constants_aside(self, extremes: Greatest) -> None:
        """A constant's mean must be exact.

        Rounding error over a standard error of rounding error would pass for an effect.
        """
        high, minus_low = extremes.values
        low = -minus_low
        if any((high < low).tolist()):  # as in a resample
            raise NoSolutionError(f"A subgroup has no {self.arm.name} rows.")
        centred = self.estimator.self_normalised or self.estimator.regression
        self.varies = (high > low) | (not centred)
        self.constants = np.where(self.varies, 0.0, high)

    def _extremes(self, scored: Scored) -> Greatest:
        """Return the greatest of y and of -y on the arm's rows, in each subgroup."""
        y, codes, t = self.asked.y[scored.rows], self.subgroups.codes, scored.t
        first = y[:32][t[:32] == self.arm.groups[0]].tolist()
        if codes is None and len(set(first)) > 1:  # that they differ is enough
            return Greatest(np.array([[max(first)], [-min(first)]]))
        y = y[own := self.arm.holds(t)]
        found = np.full((2, self.subgroups.size + 1), -np.inf)
        for greatest, values in zip(found, (y, -y), strict=True):
            if codes is None:
                greatest[0] = values.max(initial=-np.inf)
            else:
                np.maximum.at(greatest, codes[scored.rows][own], values)
        return Greatest(found[:, :-1])

    def _prepare_regressions(self) -> None:
        whole = self.fit.study.x if self.asked.covariates is None else self.asked.covariates
        fit = self.fit

        def in_either(scored: Scored) -> Array:
            return scored.s * (
                self._members(scored) | (scored.weight(fit.estimand.target) > 0)
            )

        own = whole.per_row(lambda rows: (on := fit.on(rows)).s * self._members(on))
        ones = whole.derived(lambda rows: Matrix.ones(len(fit.study.t[rows])))
        either = None
        for place, varies in zip(self.subgroups.places, self.varies, strict=True):
            rows = slice(None) if place is None else place
            x = (whole if varies else ones).take(rows)
            self.designs.append(design := Design.build(x, own[rows]))
            if len(design) < len(x):
                if either is None:
                    either = whole.per_row(lambda rows: in_either(fit.on(rows)))
                needed = Design.build(x, either[rows]).kept
                if len(needed) > len(design):
                    lost = (self.asked.names[j] for j in np.setdiff1d(needed, design.kept))
                    raise NoSolutionError(
                        "The outcome regression cannot be fitted: among the "
                        f"{self.arm.name} rows{'' if place is None else ' of a subgroup'}, "
                        f"{listing(lost)} is constant or collinear, but not in the target "
                        "population. Name the other terms in covariates=."
                    )
        self.z = self.designs[0].columns
        if self.subgroups.codes is not None:
            parts = [design.columns for design in self.designs]
            self.z = Matrix.side_by_side(parts, self.subgroups.places, whole.n)

    def _members(self, scored: Scored) -> Array:
        """A separated row that gets no weight has no part in the regression."""
        own = self.arm.holds(scored.t)
        limits = [self.fit.models[term.model].problem.limit for term in self.arm.terms]
        if self.arm.own or any(limit is None for limit in limits):
            return own
        return own & np.any([limit[scored.rows] == 0 for limit in limits], axis=0)

    def _regression_weight(self, scored: Scored) -> Array:
        if self.estimator.weighted:
            return scored.full_weight(self.arm)
        return scored.s * self._members(scored)

    def _varying(self, values: Array, scored: Scored) -> Array:
        if self.varies is None or all(self.varies.tolist()):
            return values
        return values * self.subgroups.each_row(self.varies, scored)

    def _values(self, scored: Scored, slopes: Array | None) -> tuple[Array, Array | None]:
        """Return the outcome y and its prediction m, if there is one."""
        y, learnt = self._varying(self.asked.y[scored.rows], scored), self.asked.predictions
        if slopes is not None:
            return y, self.z.take(scored.rows).times(slopes)
        if learnt is None or not self.estimator.regression:
            return y, None
        return y, self._varying(learnt[self.arm.groups[0], scored.rows], scored)

    def _weights(self, scored: Scored) -> tuple[Array, Array]:
        """Return s w, and s d."""
        w = scored.full_weight(self.arm)
        if self.estimator.self_normalised:
            return w, w
        return w, scored.full_weight(self.fit.estimand.target)

    def solve(self, replicates: Replicates | None = None) -> Array:
        means = self._solve(replicates)[0]
        return means + self.constants

    def _solve(self, replicates: Replicates | None) -> tuple[Array, Array | None]:
        """Return the means and the regressions' slopes; NaN where those are singular."""
        slopes = None
        if self.designs:
            parts = zip(self.designs, self.subgroups.places, strict=True)
            slopes = np.hstack([self._regress(*part, replicates) for part in parts])

        is_first = self.varies is None

        def sums(scored: Scored) -> tuple[Any, ...]:
            cells = self.subgroups.indicators(scored)
            values = self._values(scored, slopes)
            upper, lower = self.estimator.terms(*self._weights(scored), *values)
            return (
                cells.sums(upper),
                cells.sums(lower),
                self._extremes(scored) if is_first else (),
            )

        top, bottom, extremes = self.fit.reduce(sums, replicates)
        if is_first:
            self._set_constants_aside(extremes)
        return top * self.varies / np.where(bottom > 0, bottom, np.nan), slopes

    def _regress(
        self, design: Design, place: Array | None, replicates: Replicates | None
    ) -> Array:
        def sums(rows: Rows) -> tuple[Array, Array]:
            scored = self.fit.on(rows if place is None else place[rows], replicates)
            z, y = design.columns.take(rows), self._values(scored, None)[0]
            weight = np.atleast_2d(self._regression_weight(scored))
            return z.grams(weight), z.sums(weight * y)

        gram, cross = design.columns.reduce(
            sums, 1 if replicates is None else len(replicates.s)
        )
        values, axes = np.linalg.eigh(design.whitener.T @ gram @ design.whitener)
        values[values[:, 0] <= FLAT * values[:, -1]] = np.nan
        axes = design.whitener @ axes
        along = (cross[:, None, :] @ axes)[:, 0] / values
        slopes = (axes @ along[:, :, None])[:, :, 0]
        return slopes[0] if replicates is None else slopes

    def _invert(self, matrix: Array) -> Array:
        ends = np.cumsum([len(design) for design in self.designs])
        spans = (
            slice(end - len(d), end) for d, end in zip(self.designs, ends, strict=True)
        )
        parts = zip(self.designs, spans, strict=True)
        return block_diagonal([design.invert(matrix[at, at]) for design, at in parts])

    def linearise(self) -> Solved:
        means, slopes = self._solve(None)
        unknowns = [] if slopes is None else [Unknown(len(slopes), self._invert)]
        unknowns.append(Unknown(len(means)))
        size = sum(unknown.size for unknown in unknowns)
        return Solved(
            means + self.constants,
            unknowns,
            lambda stack, scored: self._extend(stack, scored, means, slopes),
            identity(size)[-len(means) :],
        )

    def _extend(
        self, stack: list[Block], scored: Scored, means: Array, slopes: Array | None
    ) -> None:
        """Append the regression's block, if there is one, and the mean's."""
        estimator, target = self.estimator, self.fit.estimand.target
        (y, m), mean = self._values(scored, slopes), self.subgroups.each_row(means, scored)
        y = y - mean if estimator.self_normalised else y
        of_w = scored.slopes(self.arm)
        of_g = {} if estimator.self_normalised else scored.slopes(target)
        derivatives, zero = {}, np.zeros(())
        for model in sorted({*of_w, *of_g}):
            changes = of_w.get(model, zero), of_g.get(model, zero)
            derivatives[model] = estimator.residual(*changes, y, m, mean)
        if slopes is not None:
            z, weight = self.z.take(scored.rows), self._regression_weight(scored)
            own, g = {len(stack): -weight}, scored.full_weight(target)
            if estimator.weighted:
                own |= {model: slope * (y - m) for model, slope in of_w.items()}
                derivatives[len(stack)] = g
            else:
                derivatives[len(stack)] = g - scored.full_weight(self.arm)
            stack.append(Block(z, [Moment(z, weight * (y - m), own)]))
        w, g = self._weights(scored)
        derivatives[len(stack)], cells = -g, self.subgroups.indicators(scored)
        residual = estimator.residual(w, g, y, m, mean)
        stack.append(Block(cells, [Moment(cells, residual, derivatives)]))
