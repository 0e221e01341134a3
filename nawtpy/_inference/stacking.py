"""Puts a question to a fit, under the sandwich or the bootstrap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.effects import SCALES, OffScale, Outcome
from .._core.equations import Equations, Question, coefficient_names, estimate
from .._core.problem import Fit
from .._core.resampling import Resampler
from .._core.selection import Recipe
from .._errors import InputError
from .bootstrap import replicate
from .covariance import Covariance
from .estimates import Estimates


def infer(
    fit: Fit, recipe: Recipe, covariance: Covariance, question: Question[Equations] | None
) -> Estimates:
    """Return the coefficients jointly with the answer to a question about the rows."""
    equations = None if question is None else fit.kept(question).equations(fit)
    asked = [] if equations is None else equations.names
    names = [*coefficient_names(fit), *asked]
    sampling = fit.kept(covariance.sampling)
    if fit.spec.method == "kernel" and covariance.kind == "cluster":
        # Hundreds of functions fit the rows so closely that plain influences are too small.
        sampling = replace(sampling, leave_out=True)
    values, spread = estimate(fit, equations, sampling)
    if covariance.plan is None:
        return Estimates(names, values, spread.cov, spread.df, spread.rows_behind)
    resampler = Resampler(fit, recipe, covariance.sampling, question, width=len(asked))
    table, n_failed = replicate(resampler, covariance.plan)
    cov = np.ma.cov(np.ma.masked_invalid(table), rowvar=False).filled(np.nan)
    endless = np.full(len(values), np.inf)
    return Estimates(
        names, values, np.atleast_2d(cov), endless, endless.copy(), table, n_failed
    )


def infer_effect(
    fit: Fit, recipe: Recipe, covariance: Covariance, outcome: Outcome
) -> Estimates:
    try:
        found = infer(fit, recipe, covariance, outcome)
    except OffScale as error:
        raise InputError(_off_scale(error, outcome.scale, fit)) from None
    return _exact_zeros(found, outcome.scale) if fit.estimand.is_contrast else found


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
