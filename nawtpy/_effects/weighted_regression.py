"""A weighted generalised linear model, stacked on the score models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from .._errors import InputError, NoSolutionError, listing, warn_all
from .._estimators.equations import Estimator, Name
from .._formula.formula import caller_names
from .._inference.analysis import Analysis
from .._inference.estimates import Estimates
from .._inference.stacking import Drawn
from .._linalg.arrays import Array, chunks
from .._linalg.design import Design
from .._linalg.matrix import Matrix
from .._propensity.fit import BatchFit
from .._sample.further.regression_columns import read_regression
from .._sample.sample import independent
from .._variance.blocks import (
    BlockEquations,
    Equations,
    EstimatingFunction,
    Linearised,
    ParameterBlock,
)
from .._variance.survey import SurveyDesign
from .._weights.product import WeightedRows, Weights
from .glm import derivatives, fit_glm, outcome_range

# A coefficient that rests on fewer rows or clusters has no trustworthy standard error.
_FEW_UNITS = 5


@dataclass(frozen=True)
class Regression(Estimator):
    """The values on rows of no arm are finite, and never used."""

    y: Array
    x: Matrix
    offset: Array
    #: A statsmodels family.
    family: Any
    names: tuple[str, ...]

    def solver(self, weighting: Weights) -> _Equations:
        return _Equations(weighting, self)

    @property
    def regressors(self) -> tuple[Matrix, Sequence[str]]:
        return self.x, self.names


def _weights(chunk: WeightedRows) -> Array:
    return np.sum([chunk.full_weight(arm) for arm in chunk.arms], axis=0)


class _Equations:
    """sum_i s_i w_i x_i (y_i - mu_i) mu_i' / V(mu_i) = 0, over the rows of every arm."""

    def __init__(self, weighting: Weights, regression: Regression):
        self.weighting = weighting
        self.regression = regression
        self.design = Design.build(regression.x, np.sign(_weights(weighting.on())))
        self.names = [Name("regression", j) for j in range(len(regression.x))]

    def _working(self, weights: Array) -> Array:
        """Return the working coefficients; NaN where there are no finite ones."""
        regression = self.regression
        rows = np.flatnonzero(weights)
        x = self.design.columns.take(rows)
        y = regression.y[rows]
        found = fit_glm(regression.family, x, y, weights[rows], regression.offset[rows])
        return np.full(len(self.design), np.nan) if found is None else found

    def solve(self, batch: BatchFit | None = None) -> Array:
        weights = _weights(self.weighting.on(batch=batch))
        if len(self.design) < len(self.names):  # a resample lacks a category
            return np.full((*weights.shape[:-1], len(self.names)), np.nan)
        return self.design.to_raw(np.apply_along_axis(self._working, -1, weights).T).T

    def linearise(self) -> Linearised:
        regression = self.regression
        design = self.design
        coefs = self._working(_weights(self.weighting.on()))
        if np.isnan(coefs).any():
            raise NoSolutionError(
                "The regression has no finite estimate. The usual causes are a category in "
                "which the outcome never varies, and a link that takes fitted means out of "
                "the family's range. Use fewer terms, or another family: Poisson gives "
                "risk ratios, and the default linear model risk differences."
            )

        block = ParameterBlock("regression", len(design), design.invert)

        def equations(chunk: WeightedRows) -> Equations:
            x = design.columns.take(chunk.rows)
            weights = _weights(chunk)
            eta = x.times(coefs) + regression.offset[chunk.rows]
            with np.errstate(all="ignore"):  # a row with no weight may be out of range
                found = derivatives(regression.family, eta, regression.y[chunk.rows])
            score, slope = np.where(weights > 0, found, 0.0)
            slopes = {block: weights * slope}
            for model, change in chunk.joint_derivatives(self.weighting.arms).items():
                slopes[model] = change * score
            function = EstimatingFunction(x, weights * score, slopes)
            return {block: BlockEquations(x, [function])}

        return Linearised(design.to_raw(coefs), [block], equations, design.raw_map)


def estimate_regression(
    analysis: Analysis, formula: Any, family: Any
) -> tuple[Estimates, str, list[str], str, list[str]]:
    """Return the estimates; the names of the outcome, columns and family; and cautions."""
    family = _read_family(family)
    sample = analysis.sample
    caller = caller_names()
    terms = read_regression(sample, formula, caller)
    kind = type(family).__name__
    low, high = outcome_range(family)
    if terms.y.min() < low or terms.y.max() > high:
        raise InputError(
            f"The {kind} family needs an outcome from {low:g} to {high:g}, but "
            f"{terms.label!r} runs from {terms.y.min():g} to {terms.y.max():g}. Recode it, "
            "or leave family out."
        )
    weights = _weights(analysis.weighting.on())
    x, names = independent(terms.x, terms.names, "the regression", np.sign(weights))

    def untrimmed(drawn: Drawn) -> Regression:
        every = read_regression(drawn.sample, formula, caller, terms.transform_states)
        rank = len(Design.build(every.x, np.ones(every.x.n)))
        same = every.x.select(np.flatnonzero(np.isin(every.names, names)))
        own = np.flatnonzero(sample.estimand.needs_outcome(sample.group))
        places = drawn.sample.places_of(sample)[own]
        if rank > len(x) or not same.take(places).equals(x.take(own)):
            raise InputError(
                "Trimming took out a category of the regression, or changed one of its "
                "terms."
            )
        return Regression(every.y, same, every.offset, family, tuple(names))

    estimator = Regression(terms.y, x, terms.offset, family, tuple(names))
    found = analysis.fitted.infer(untrimmed, estimator).pick("regression")
    notes = _thinly_supported(found, estimator, weights > 0, analysis.fitted.drawn.survey)
    warn_all([*found.failure_notes, *notes])
    link = type(family.link).__name__.lower()
    return found, terms.label, names, f"{kind}, {link} link", notes


def _thinly_supported(
    found: Estimates, regression: Regression, used: Array, survey: SurveyDesign
) -> list[str]:
    """Name the coefficients that rest on a few units, and blank the hopeless errors.

    A fit absorbs the residuals of the few clusters that decide a coefficient, so its
    sandwich is far too small. Under least squares with equal variances, unit g adds
    v_g = sum_i ((X'X)^-1 x_i)^2 to its variance, and (sum v)^2 / sum v^2 units count.
    """
    design = Design.build(regression.x, 1.0 * used)
    z = design.columns
    clusters = survey.clusters
    loadings = design.raw_map @ design.invert(z.cross(1.0 * used, z))
    loadings /= np.abs(loadings).max(axis=1, keepdims=True)
    order = np.flatnonzero(used)
    units = order if clusters is None else clusters[order]
    order = order[np.argsort(units, kind="stable")]
    units = np.sort(units)
    total, squares, last = np.zeros((3, len(loadings)))
    for rows in chunks(len(order), 1 + len(z) // 16):
        # A unit may go on from the chunk before, so its variance is carried over.
        starts = np.diff(units[rows], prepend=units[max(rows.start - 1, 0)]) != 0
        each = np.c_[last, z.take(order[rows]).times(loadings) ** 2]
        v = np.add.reduceat(each, np.flatnonzero(np.r_[True, starts]), axis=1)
        total = total + v[:, :-1].sum(1)
        squares = squares + (v[:, :-1] ** 2).sum(1)
        last = v[:, -1]
    behind = (total + last) ** 2 / (squares + last**2)
    few = behind < min(_FEW_UNITS, len(np.unique(units)) / 2)
    is_sandwich = clusters is not None and found.replicates is None
    hopeless = few & (behind < _FEW_UNITS / 2) & is_sandwich
    found.cov[hopeless] = found.cov[:, hopeless] = np.nan
    unit = "rows" if clusters is None else "clusters"
    fates = {
        f"one or two {unit}, so there is no standard error": hopeless,
        f"fewer than {_FEW_UNITS} {unit}, so the standard error is too small": few
        & ~hopeless,
    }
    return [
        f"The coefficient of {listing(compress(regression.names, which))} rests on "
        f"{fate}. If it is of interest, merge its category with another."
        for fate, which in fates.items()
        if which.any()
    ]


def _read_family(family: Any) -> Any:
    from statsmodels.genmod.families import Family, Gaussian

    if not isinstance(family, Family | None):
        raise InputError(
            "family must be a statsmodels family, with its brackets, as in "
            f"family=statsmodels.api.families.Binomial(); not {family!r}."
        )
    return Gaussian() if family is None else family
