"""Bootstrap replicates.

A resample is a vector of counts, so replicates are weighted fits of the same
matrix and many are solved at once, starting from the full-sample estimate. Any
replicate that this leaves unverified is refitted from scratch on its own rows,
exactly as a user would refit it. So is every replicate of a method that makes
choices from the data (a mixture, GMM, a rule, a penalty's scales, trimming or a cap).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._errors import NoSolutionError
from .arms import arm_weights, normalise
from .arrays import Array
from .cells import Cells
from .equations import Question, Solver
from .overlap import inside
from .problem import Fit
from .sampling import Sampling
from .selection import Recipe
from .solver import approach, maximize, pseudo_likelihood
from .weightings import Power

# Steps allowed in a batch before a replicate is refitted on its own.
_STEPS = 25
# The most replicates in a batch, and the most values in one of its arrays.
_BATCH, _BATCH_VALUES = 128, 2**21


class _Batch(NamedTuple):
    working: Array
    #: Replicates that are solved, and those that are known to have no solution.
    verified: Array
    hopeless: Array
    #: What multiplies each row's sampling weight.
    weights: Array
    #: The coefficients that a resample leaves without a value.
    unidentified: Array


@dataclass(frozen=True, eq=False)
class Resampler:
    """Everything a worker needs to make replicates.

    All but `fit` are of the rows as they were before any trimming.
    """

    fit: Fit
    recipe: Recipe
    sampling: Sampling
    question: Question[Solver] | None = None
    #: Called with a resample's row positions and final weights.
    statistic: Callable[[Array, Array], Array] | None = None
    #: How many values the question, or else the statistic, gives.
    width: int = 0
    #: Turns coefficients of the recipe's columns into the fit's, where they differ.
    translation: Array | None = None

    def __sizeof__(self) -> int:
        """joblib sends a large argument to Dask once, and a small one every time."""
        return 2**20 + self.recipe.problem.x.dense.nbytes

    @property
    def batch_size(self) -> int:
        """Depends on the problem alone, so that a seed fixes the resamples."""
        largest = max(len(self.recipe.problem), len(self.fit.problem.design) ** 2)
        return int(np.clip(_BATCH_VALUES // largest, 1, _BATCH))

    def run(self, seed: np.random.SeedSequence, size: int, warm: bool) -> Array:
        """Return one row per replicate: the coefficients, then the other values.

        A replicate with no solution is all NaN. A coefficient that a resample
        does not identify is NaN on its own. A `warm` search starts from the
        full-sample estimate, and a cold one from each resample's logistic fit.
        """
        fit, counts = self.fit, self._counts(np.random.default_rng(seed), size)
        k = fit.coefficients.size
        table = np.full((size, k + self.width), np.nan)
        batch = self._solve_together(counts, warm)
        solved = np.flatnonzero(batch.verified)
        working, settled = batch.working[solved], batch.verified | batch.hopeless
        if len(solved):
            raw = fit.problem.design.to_raw(working.transpose(0, 2, 1)).transpose(0, 2, 1)
            raw = np.where(batch.unidentified[solved, None], np.nan, raw)
            table[solved, :k] = raw.reshape(len(solved), -1)
        if len(solved) and self.question is not None:
            s = batch.weights[solved] * fit.problem.s
            table[solved, k:] = self.question.equations(fit).solve(working, s)
            settled[solved] = np.isfinite(table[solved, k:]).all(axis=1)
        if self.statistic is not None:
            for i, coefs in zip(solved, working, strict=True):
                rows = _rows(counts[i])
                each = batch.weights[i, rows] / counts[i, rows]
                weights = normalise(arm_weights(fit.moved(coefs))[:, rows] * each)
                table[i, k:] = self.statistic(rows, weights)
        for i in np.flatnonzero(~settled):
            table[i] = self._refit(_rows(counts[i]))
        return table

    def _counts(self, rng: np.random.Generator, size: int) -> Array:
        return self.sampling.draw(rng, size, len(self.recipe.problem))

    def has_rival_maxima(self, seed: np.random.SeedSequence, size: int) -> bool:
        """Whether, on some trial resamples, the two starts lead to different maxima."""
        if not self._is_fixed or self.fit.weighting(0).concave:
            return False
        rng = np.random.default_rng(seed)
        for done in range(0, size, self.batch_size):
            counts = self._counts(rng, min(self.batch_size, size - done))
            a, b = (self._solve_together(counts, warm) for warm in (True, False))
            apart = np.abs(a.working - b.working) @ self.fit.problem.design.reach
            if (apart[a.verified & b.verified & ~a.unidentified.any(axis=1)] > 1e-3).any():
                return True
        return False

    @cached_property
    def _cells(self) -> Cells:
        return Cells.of(self.fit.problem)

    @property
    def _is_fixed(self) -> bool:
        """Whether every replicate has the same weighting."""
        spec = self.recipe.spec
        adapts = spec.is_penalised or spec.trim or spec.truncate
        return spec.method in ("score", "cb") and spec == self.fit.spec and not adapts

    def _solve_together(self, counts: Array, warm: bool) -> _Batch:
        fit, problem = self.fit, self.fit.problem
        working = np.repeat(fit.working[None], len(counts), axis=0)
        verified = np.zeros(len(counts), bool)
        if not self._is_fixed:
            return _Batch(working, verified, verified, counts, np.zeros((len(counts), 0)))
        alone = self._cells.alone(counts, fit.estimand)
        weights = np.where(alone.rows, 0.0, counts * self.sampling.inflation)
        live = np.flatnonzero(~(alone.hopeless | alone.awkward))
        verified[live] = True
        s, pins = weights[live] * problem.score_weights, alone.pins(live)
        data = problem.design, problem.t, s, pins
        if not warm and len(live):
            logistic = approach(Power(0.0), *data, np.zeros_like(working[live, 0]), _STEPS)
            working[live] = logistic[:, None] * fit.link.shrinkage
        for model in range(len(fit.models)) if len(live) else ():
            weighting = fit.weighting(model)
            start = approach(weighting, *data, working[live, model], _STEPS)
            solution = maximize(pseudo_likelihood(weighting, *data), data[0], start, _STEPS)
            working[live, model] = solution.coefs
            verified[live] &= solution.verified
        return _Batch(working, verified, alone.hopeless, weights, alone.unidentified)

    def _refit(self, rows: Array) -> Array | float:
        values, problem = np.empty(0), self.recipe.problem
        if not 0 < problem.t[rows].sum() < len(rows):
            return np.nan
        scale = np.broadcast_to(self.sampling.inflation, len(problem))[rows]
        try:
            recipe = self.recipe.take(rows, scale)
            if recipe.spec.trim is not None:
                kept = inside(recipe.problem, recipe.spec.trim)
                recipe, rows = recipe.take(kept), rows[kept]
            fit = recipe.fit()[0]
            if self.question is not None:
                equations = self.question.take(rows).equations(fit)
                values = equations.solve(fit.working[None], fit.problem.s[None])[0]
        except NoSolutionError:
            return np.nan
        if not np.isfinite(values).all():
            return np.nan
        if self.statistic is not None:
            values = self.statistic(rows, normalise(arm_weights(fit)))
        return np.concatenate([self._comparable(fit), values])

    def _comparable(self, fit: Fit) -> Array:
        """Return a refit's coefficients where they mean what the full sample's do."""
        design, full = fit.problem.design, self.fit.problem.design
        coefs = np.zeros((len(fit.models), len(fit.problem.x)))
        coefs[:, design.kept] = fit.coefficients
        if self.translation is None:
            lost = [design.null[np.isin(design.dropped, full.kept)]]
            lost.append(full.null[np.isin(full.dropped, design.kept)])
        else:
            coefs = coefs @ self.translation
            terms = np.abs(design.null) @ np.abs(self.translation)
            lost = [np.abs(design.null @ self.translation) > 1e-7 * terms, full.null]
        coefs[:, np.vstack(lost).any(axis=0)] = np.nan
        return coefs[:, full.kept].ravel()


def _rows(counts: Array) -> Array:
    return np.repeat(np.arange(len(counts)), counts.astype(int))
