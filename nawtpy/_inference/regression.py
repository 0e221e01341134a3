"""A weighted generalised linear model, stacked on the score models."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.arms import arm_weights
from .._core.arrays import Array
from .._core.design import Design
from .._core.equations import Name, Solved
from .._core.matrix import Matrix
from .._core.problem import Fit
from .._core.sandwich import Block, Moment, Unknown
from .._errors import InputError, NoSolutionError, warn_all
from .._formula.formula import caller_names
from .._sample.later import read_regression
from .._sample.sample import independent
from .analysis import Analysis
from .estimates import Estimates
from .stacking import Drawn


@dataclass(frozen=True)
class Regression:
    """A question; the values on rows of no arm are finite, and never used."""

    y: Array
    x: Matrix
    #: A statsmodels family.
    family: Any

    def take(self, rows: Array) -> Regression:
        return replace(self, y=self.y[rows], x=self.x.take(rows))

    def equations(self, fit: Fit) -> _Equations:
        return _Equations(fit, self)


class _Equations:
    def __init__(self, fit: Fit, regression: Regression):
        self.fit, self.y, self.family = fit, regression.y, regression.family
        self.design = Design.build(regression.x, np.sign(arm_weights(fit).sum(axis=0)))
        self.names = [Name("regression", j) for j in range(len(regression.x))]

    def solve(self, working: Array, s: Array) -> Array:
        fit = self.fit
        w = sum(
            arm.weight(fit.batch_log_odds(working[:, arm.model]), fit.problem.t)[0]
            for arm in fit.arms
        )
        found = np.full((len(s), len(self.names)), np.nan)
        for row, weights in zip(found, s * w, strict=True):
            if (coefs := self._fit(weights)) is not None:
                row[:] = self.design.to_raw(coefs)
        return found

    def _fit(self, weights: Array) -> Array | None:
        """Return the working coefficients; None where there are no finite ones."""
        from statsmodels.genmod.generalized_linear_model import GLM

        rows = np.flatnonzero(weights)
        x, y, weights = self.design.columns.take(rows), self.y[rows], weights[rows]
        if not len(rows) or len(Design.build(x, weights)) < len(self.names):
            return None
        # Whether it has settled is judged below, and not from statsmodels' warnings.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                model = GLM(
                    y, x.to_array().T, self.family, var_weights=weights / weights.mean()
                )
                return self._polished(model.fit(scale=1.0).params, x, y, weights)
            except (ValueError, np.linalg.LinAlgError):
                return None

    def _polished(self, coefs: Array, x: Matrix, y: Array, weights: Array) -> Array | None:
        """Take Newton steps for the last digits. On the way to infinity they stay long."""
        settled = False
        for _ in range(5):
            eta = x.times(coefs)
            score, slope = self._derivatives(eta, y)
            step = self.design.invert(x.cross(-weights * slope, x)) @ x.sums(
                weights * score
            )
            coefs = coefs + step
            if settled:
                return coefs if self._is_inside(x.times(coefs)) else None
            residual = np.abs(score).sum() / np.abs(slope).sum()  # in units of eta
            scale = max(np.abs(eta).max(), 1e-6 * residual)
            settled = np.abs(x.times(step)).max() <= 1e-6 * scale
        return None

    def _is_inside(self, eta: Array) -> bool:
        """Whether the means lie in the family's range, and are not held at its edge."""
        mu, (low, high) = self.family.link.inverse(eta), _range(self.family)
        pull = np.abs(self.family.link.inverse_deriv(eta) / self.family.variance(mu))
        return bool(
            low <= mu.min() and mu.max() <= high and pull.max() < 1e5 * np.median(pull)
        )

    def _derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return (y - mu) mu' / V(mu), and its derivative in the linear predictor."""
        link, variance = self.family.link, self.family.variance
        mu, slope = link.inverse(eta), link.inverse_deriv(eta)
        ratio = slope / variance(mu)
        bend = link.inverse_deriv2(eta) / variance(mu) - ratio**2 * variance.deriv(mu)
        return (y - mu) * ratio, (y - mu) * bend - slope * ratio

    def linearise(self) -> Solved:
        fit, problem, design = self.fit, self.fit.problem, self.design
        coefs = self._fit(arm_weights(fit).sum(axis=0))
        if coefs is None:
            raise NoSolutionError(
                "The regression has no finite estimate. The usual causes are a category in "
                "which the outcome never varies, and a link that takes fitted means out of "
                "the family's range. Use fewer terms, or another family: Poisson gives "
                "risk ratios, and the default linear model risk differences."
            )

        def extend(stack: list[Block], rows: slice, eta: Array) -> None:
            x, s = design.columns.take(rows), problem.s[rows]
            score, slope = self._derivatives(x.times(coefs), self.y[rows])
            log_odds, total = problem.log_odds(fit.link, eta, rows), np.zeros(len(s))
            slopes: dict[int, Any] = {}
            for arm in fit.arms:
                w, dw = arm.weight(log_odds[arm.model], problem.t[rows])
                total += s * w
                if dw is not None:
                    through = fit.link.chain(s * dw * score, eta[arm.model])
                    slopes[arm.model] = slopes.get(arm.model, 0.0) + through
            slopes[len(stack)] = total * slope
            stack.append(Block(x, [Moment(x, total * score, slopes)]))

        unknowns = [Unknown(len(design), design.invert)]
        return Solved(design.to_raw(coefs), unknowns, extend, design.raw_map)


def estimate_regression(
    analysis: Analysis, formula: Any, family: Any
) -> tuple[Estimates, str, list[str], str]:
    """Return the estimates, and the names of the outcome, the columns and the family."""
    family, sample, fit = _read_family(family), analysis.sample, analysis.fit
    caller = caller_names()
    y, label, x, every, learnt = read_regression(sample, formula, fit.estimand, caller)
    kind = type(family).__name__
    low, high = _range(family)
    if y.min() < low or y.max() > high:
        raise InputError(
            f"The {kind} family needs an outcome from {low:g} to {high:g}, but {label!r} "
            f"runs from {y.min():g} to {y.max():g}. Recode it, or leave family out."
        )
    x, names = independent(
        x, every, "the regression", np.sign(arm_weights(fit).sum(axis=0))
    )

    def ask(drawn: Drawn) -> Regression:
        if drawn.sample is sample:
            return Regression(y, x, family)
        all_y, _, all_x, named, _ = read_regression(
            drawn.sample, formula, fit.estimand, caller, learnt
        )
        rank = len(Design.build(all_x, np.ones(all_x.n)))
        all_x = all_x.select(np.flatnonzero(np.isin(named, names)))
        if rank > len(x) or not all_x.take(drawn.sample.places_of(sample)).equals(x):
            raise InputError(
                "Trimming took out a category of the regression, or changed one of its "
                "terms, and a bootstrap resample may keep other rows. Leave the trimmed "
                "rows out of the model with subset=."
            )
        return Regression(all_y, all_x, family)

    found = analysis.fitted.infer(ask)
    warn_all(found.failure_notes)
    link = type(family.link).__name__.lower()
    return found.pick("regression"), label, names, f"{kind}, {link} link"


def _range(family: Any) -> tuple[float, float]:
    from statsmodels.genmod.families import Binomial, Gaussian

    low = -np.inf if isinstance(family, Gaussian) else 0.0
    return low, 1.0 if isinstance(family, Binomial) else np.inf


def _read_family(family: Any) -> Any:
    from statsmodels.genmod.families import Family, Gaussian

    if not isinstance(family, Family | None):
        raise InputError(
            "family must be a statsmodels family, with its brackets, as in "
            f"family=statsmodels.api.families.Binomial(); not {family!r}."
        )
    return Gaussian() if family is None else family
