"""A weighted generalised linear model, stacked on the score models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.design import Design
from .._core.equations import Name, Question, Solved
from .._core.fit import FittedScores, Replicates, Scored
from .._core.matrix import Matrix
from .._core.sandwich import Block, Moment, Unknown
from .._errors import InputError, NoSolutionError, warn_all
from .._formula.formula import caller_names
from .._sample.regression import read_regression
from .._sample.sample import independent
from .analysis import Analysis
from .estimates import Estimates
from .glm import derivatives, fit_glm, outcome_range
from .stacking import Drawn


@dataclass(frozen=True)
class Regression(Question):
    """The values on rows of no arm are finite, and never used."""

    y: Array
    x: Matrix
    offset: Array
    #: A statsmodels family.
    family: Any

    def equations(self, fit: FittedScores) -> _Equations:
        return _Equations(fit, self)


def _weights(scored: Scored) -> Array:
    return scored.s * sum(map(scored.weight, scored.fit.arms))


class _Equations:
    """sum_i s_i w_i x_i (y_i - mu_i) mu_i' / V(mu_i) = 0, over the rows of every arm."""

    def __init__(self, fit: FittedScores, asked: Regression):
        self.fit, self.asked = fit, asked
        self.design = Design.build(asked.x, np.sign(_weights(fit.on())))
        self.names = [Name("regression", j) for j in range(len(asked.x))]

    def _working(self, weights: Array) -> Array:
        """Return the working coefficients; NaN where there are no finite ones."""
        asked, rows = self.asked, np.flatnonzero(weights)
        x, y = self.design.columns.take(rows), asked.y[rows]
        found = fit_glm(asked.family, x, y, weights[rows], asked.offset[rows])
        return np.full(len(self.design), np.nan) if found is None else found

    def solve(self, replicates: Replicates | None = None) -> Array:
        weights = _weights(self.fit.on(replicates=replicates))
        if len(self.design) < len(self.names):  # a resample lacks a category
            return np.full((*weights.shape[:-1], len(self.names)), np.nan)
        return self.design.to_raw(np.apply_along_axis(self._working, -1, weights).T).T

    def linearise(self) -> Solved:
        asked, design = self.asked, self.design
        coefs = self._working(_weights(self.fit.on()))
        if np.isnan(coefs).any():
            raise NoSolutionError(
                "The regression has no finite estimate. The usual causes are a category in "
                "which the outcome never varies, and a link that takes fitted means out of "
                "the family's range. Use fewer terms, or another family: Poisson gives "
                "risk ratios, and the default linear model risk differences."
            )

        def extend(stack: list[Block], scored: Scored) -> None:
            x, weights = design.columns.take(scored.rows), _weights(scored)
            eta = x.times(coefs) + asked.offset[scored.rows]
            with np.errstate(all="ignore"):  # a row with no weight may be out of range
                found = derivatives(asked.family, eta, asked.y[scored.rows])
            score, slope = np.where(weights > 0, found, 0.0)
            slopes = {len(stack): weights * slope}
            for arm in self.fit.arms:
                for model, change in scored.slopes(arm).items():
                    slopes[model] = slopes.get(model, 0.0) + scored.s * change * score
            stack.append(Block(x, [Moment(x, weights * score, slopes)]))

        unknowns = [Unknown(len(design), design.invert)]
        return Solved(design.to_raw(coefs), unknowns, extend, design.raw_map)


def estimate_regression(
    analysis: Analysis, formula: Any, family: Any
) -> tuple[Estimates, str, list[str], str]:
    """Return the estimates, and the names of the outcome, the columns and the family."""
    family, sample, caller = _read_family(family), analysis.sample, caller_names()
    terms, kind = read_regression(sample, formula, caller), type(family).__name__
    low, high = outcome_range(family)
    if terms.y.min() < low or terms.y.max() > high:
        raise InputError(
            f"The {kind} family needs an outcome from {low:g} to {high:g}, but "
            f"{terms.label!r} runs from {terms.y.min():g} to {terms.y.max():g}. Recode it, "
            "or leave family out."
        )
    weights = _weights(analysis.fit.on())
    x, names = independent(terms.x, terms.names, "the regression", np.sign(weights))

    def untrimmed(drawn: Drawn) -> Regression:
        every = read_regression(drawn.sample, formula, caller, terms.memories)
        rank = len(Design.build(every.x, np.ones(every.x.n)))
        same = every.x.select(np.flatnonzero(np.isin(every.names, names)))
        if rank > len(x) or not same.take(drawn.sample.places_of(sample)).equals(x):
            raise InputError(
                "Trimming took out a category of the regression, or changed one of its "
                "terms, and a bootstrap resample may keep other rows. Leave the trimmed "
                "rows out of the model with subset=."
            )
        return Regression(every.y, same, 0 * every.y, family)

    found = analysis.fitted.infer(untrimmed, Regression(terms.y, x, 0 * terms.y, family))
    warn_all(found.failure_notes)
    link = type(family.link).__name__.lower()
    return found.pick("regression"), terms.label, names, f"{kind}, {link} link"


def _read_family(family: Any) -> Any:
    from statsmodels.genmod.families import Family, Gaussian

    if not isinstance(family, Family | None):
        raise InputError(
            "family must be a statsmodels family, with its brackets, as in "
            f"family=statsmodels.api.families.Binomial(); not {family!r}."
        )
    return Gaussian() if family is None else family
