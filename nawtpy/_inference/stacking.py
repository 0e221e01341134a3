"""Puts a question to a fit, under the sandwich or the bootstrap."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.design import Design
from .._core.effects import SCALES, OffScale, Outcome
from .._core.equations import Equations, Question, coefficient_names, estimate
from .._core.problem import Fit, Spec
from .._core.resampling import Resampler
from .._core.sampling import Sampling
from .._core.selection import Recipe
from .._errors import InputError, NAWTWarning
from .._sample.description import Description
from .._sample.sample import Sample
from .bootstrap import replicate
from .covariance import Covariance
from .estimates import Estimates


@dataclass(frozen=True)
class Drawn:
    """A sample, and how its rows were drawn."""

    sample: Sample
    about: Description
    sampling: Sampling


#: Reads what a question needs on some rows.
Ask = Callable[[Drawn], Question[Any]]


@dataclass(frozen=True)
class Fitted:
    """A fit with its rows: what a question is put to."""

    fit: Fit
    sample: Sample
    about: Description
    #: As the user gave it, before any choice from the data.
    spec: Spec
    covariance: Covariance
    #: The rows before trimming. Only the bootstrap sees them, as it trims each resample.
    untrimmed: Drawn | None = None

    @property
    def drawn(self) -> Drawn:
        return Drawn(self.sample, self.about, self.covariance.sampling)

    def infer(self, ask: Ask | None) -> Estimates:
        """Return the coefficients jointly with the answer to a question."""
        fit, covariance = self.fit, self.covariance
        question = None if ask is None else ask(self.drawn)
        equations: Equations | None = None if question is None else question.equations(fit)
        asked = [] if equations is None else equations.names
        names, sampling = [*coefficient_names(fit), *asked], covariance.sampling
        if fit.spec.method == "kernel" and covariance.kind == "cluster":
            # Hundreds of functions fit the rows so closely that plain influences are
            # too small.
            sampling = replace(sampling, leave_out=True)
        values, spread = estimate(fit, equations, sampling)
        if covariance.plan is None:
            return Estimates(names, values, spread.cov, spread.df, spread.rows_behind)
        if ask is not None and self.untrimmed is not None:
            with warnings.catch_warnings():  # they were given for the rows kept
                warnings.simplefilter("ignore", NAWTWarning)
                question = ask(self.untrimmed)
        table, n_failed = replicate(self.resampler(question, len(asked)), covariance.plan)
        cov = np.ma.cov(np.ma.masked_invalid(table), rowvar=False).filled(np.nan)
        endless = np.full(len(values), np.inf)
        return Estimates(
            names, values, np.atleast_2d(cov), endless, endless.copy(), table, n_failed
        )

    @property
    def resampled(self) -> Drawn:
        """The rows that the bootstrap draws from."""
        return self.untrimmed or self.drawn

    def resampler(self, question: Question[Any] | None = None, width: int = 0) -> Resampler:
        """`question` is on the `resampled` rows, and has `width` values."""
        source = self.resampled
        recipe = Recipe(source.sample.problem, self.spec, source.sample.y)
        return Resampler(
            self.fit, recipe, source.sampling, question, None, width, self.translation()
        )

    def translation(self) -> Array | None:
        """Map coefficients of the untrimmed columns to those that give the same scores.

        Trimming can move a column's centre or knots, and take out a category. The map
        is by least squares on the rows kept; it is None where the columns are the same.
        """
        if self.untrimmed is None:
            return None
        x, s, whole = self.sample.x, self.sample.problem.s, self.untrimmed.sample
        before = whole.x.take(whole.places_of(self.sample))
        if before.equals(x):
            return None
        design = Design.build(x, s / s.sum())
        z = design.columns
        working = design.invert(z.cross(s, z)) @ z.cross(s, before)
        found = np.zeros((len(before), len(x)))
        found[:, design.kept] = design.to_raw(working).T
        own, theirs = (np.sqrt(m.squared().sums(s)) for m in (x, before))
        return np.where(np.abs(found) * own > 1e-9 * theirs[:, None], found, 0.0)

    def infer_effect(
        self, ask: Callable[[Drawn], Outcome], scale: str = "difference"
    ) -> Estimates:
        try:
            found = self.infer(ask)
        except OffScale as error:
            raise InputError(_off_scale(error, scale, self.fit)) from None
        return _exact_zeros(found, scale) if self.fit.estimand.is_contrast else found


def own_outcome(
    drawn: Drawn, estimator: str = "hajek", scale: str = "difference"
) -> Outcome:
    assert drawn.sample.y is not None
    return Outcome(drawn.sample.y, estimator, scale)


def _exact_zeros(found: Estimates, scale: str) -> Estimates:
    """Report no effect at all where the effect and its error are both rounding error.

    That is so for an outcome that the weights balance by construction.
    """
    se, behind = found.se, found.rows_behind
    for at in found.positions("effect"):
        means = np.array(found.positions("mean", found.names[at].level))
        noise = np.abs(SCALES[scale].gradient(found.values[means]) * se[means]).max()
        if abs(found.values[at]) < 1e-7 * noise > se[at]:
            found.values[at] = found.cov[at] = found.cov[:, at] = 0.0
            behind[at] = np.inf
            if found.replicates is not None:
                found.replicates[:, at] = 0.0
    return found


def _off_scale(error: OffScale, scale: str, fit: Fit) -> str:
    if np.isnan(error.means).any():
        return (
            "The outcome regression is singular under these weights. Give fewer "
            "covariates, or use estimator='hajek'."
        )
    found = " and ".join(
        f"{mean:.6g} ({arm.name})" for mean, arm in zip(error.means, fit.arms, strict=True)
    )
    needs = "positive means" if scale == "ratio" else "means strictly between 0 and 1"
    return f"scale={scale!r} needs {needs}, but they are {found}. Use scale='difference'."
