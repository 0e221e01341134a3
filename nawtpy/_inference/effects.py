"""From the user's arguments to the estimates of an effect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arguments import choice, number, refuse_clashes, whole
from .._core.arrays import Array
from .._core.effects import SCALES, Outcome
from .._core.estimands import Estimand
from .._core.means import ESTIMATORS, Unidentified
from .._errors import InputError, NoSolutionError, listing, warn, warn_all
from .._formula.factors import Factor
from .._formula.formula import caller_names
from .._sample.later import Levels, read_outcome, read_regressors
from .._sample.sample import Sample
from .analysis import Analysis
from .estimates import Estimates
from .learners import Training, cross_fit
from .stacking import Drawn

NO_DENSITY = (
    "The outcome has a lump of equal values at that quantile, or no values beyond it, so "
    "it has no density there and no formula gives a standard error. Use "
    "fit(cov_type='bootstrap')."
)


@dataclass(frozen=True)
class Answer:
    """The estimates of an effect, and how they were made."""

    estimates: Estimates
    outcome: str
    estimator: str = "hajek"
    scale: str = "difference"
    #: The name of the outcome model, where it is a learner.
    learner: str | None = None
    quantile: float | None = None


def outcome_of(
    analysis: Analysis, outcome: Any, sample: Sample | None = None
) -> tuple[Array, str, set[str]]:
    """Return an outcome on a sample's rows, its label, and the columns behind it."""
    sample, label = sample or analysis.sample, analysis.about.outcome
    if outcome is not None:
        return read_outcome(sample, outcome, analysis.estimand)
    if sample.y is None or label is None:
        raise InputError(
            "The model has no outcome. Name one, as in effect('y'), or give "
            "from_formula an outcome=."
        )
    return sample.y, label, {label}


def estimate_effect(
    analysis: Analysis,
    outcome: Any = None,
    *,
    estimator: str = "hajek",
    covariates: str | None = None,
    scale: str = "difference",
    learner: Any = None,
    seed: Any = 0,
    quantile: Any = None,
    name: Any = None,
    levels: Callable[[Sample], Levels] | None = None,
) -> Answer:
    estimator = choice(estimator, "estimator", ESTIMATORS)
    scale, seed = choice(scale, "scale", SCALES), whole(seed, "seed", 0)
    if quantile is not None:
        form = "between 0 and 1, as 0.5 is for the median"
        quantile = number(quantile, "quantile", 1e-9, 1 - 1e-9, form)
    if not isinstance(name, str | None):
        raise InputError(f"name must be a label for the outcome, not {name!r}.")
    _check_together(analysis.estimand, estimator, covariates, scale, learner, quantile)
    own = analysis.about.outcome
    is_usual = (estimator, scale, quantile, levels) == ("hajek", "difference", None, None)
    if is_usual and own and (outcome is None or _names_own_outcome(analysis, outcome)):
        return Answer(analysis.record.estimates, name or own)

    caller, read = caller_names(), []

    def ask(drawn: Drawn) -> Outcome:
        sample = drawn.sample
        y, label, columns = outcome_of(analysis, outcome, sample)
        if scale == "odds_ratio" and not ((y >= 0) & (y <= 1)).all():
            raise InputError(
                "scale='odds_ratio' needs an outcome between 0 and 1, but "
                f"{label!r} runs from {y.min():g} to {y.max():g}. Use scale='ratio' or "
                "'difference'."
            )
        x, names = None, drawn.about.layout.names
        if covariates is not None:
            x, names = read_regressors(sample, covariates, caller, columns)
        read.append((label, names))
        question = Outcome(y, estimator, scale, x, quantile=quantile)
        if levels is not None:
            _, labels, codes = levels(sample)
            question = replace(question, levels=codes, n_levels=len(labels))
        if learner is None:
            return question
        arms = analysis.estimand.arms
        rows = Training(
            sample.x if x is None else x,
            names,
            y,
            label,
            sample.t,
            sample.problem.s,
            {arm.name: arm.level for arm in arms if not arm.is_target},
            drawn.sampling.clusters,
            question.levels,
        )
        learnt = cross_fit(learner, rows, seed, analysis.record.covariance.plan)
        m = np.array([learnt.get(arm.name, 0 * y) for arm in arms])
        return replace(question, covariates=None, predictions=m)

    try:
        found = analysis.fitted.infer_effect(ask, scale)
    except Unidentified as error:
        raise NoSolutionError(
            f"The outcome regression cannot be fitted: among the {error.arm} rows"
            f"{'' if levels is None else ' of a subgroup'}, "
            f"{listing([read[0][1][j] for j in error.columns])} is constant or collinear, but "
            "not in the target population. Name the other terms in covariates=."
        ) from None
    warn_all(found.failure_notes)
    if quantile is not None and np.isnan(found.pick("effect").se).any():
        warn(NO_DENSITY)
    learnt = None if learner is None else type(learner).__name__
    return Answer(found, name or read[0][0], estimator, scale, learnt, quantile)


def _check_together(
    estimand: Estimand,
    estimator: str,
    covariates: str | None,
    scale: str,
    learner: Any,
    quantile: float | None,
) -> None:
    refuse_clashes(
        (
            covariates is not None and not ESTIMATORS[estimator].regression,
            f"covariates do not apply to estimator={estimator!r}. Use 'aipw' or 'wls'.",
        ),
        (
            learner is not None and estimator != "aipw",
            f"learner does not apply to estimator={estimator!r}. Use estimator='aipw'.",
        ),
        (
            scale != "difference" and not estimand.is_contrast,
            f"scale={scale!r} compares two means, and the {estimand.name} is just one.",
        ),
        (
            quantile is not None and estimator != "hajek",
            f"quantile does not apply to estimator={estimator!r}, which estimates means. "
            "Leave estimator out.",
        ),
        (
            quantile is not None and scale == "odds_ratio",
            "scale='odds_ratio' does not apply to a quantile. Use 'difference' or 'ratio'.",
        ),
    )


def _names_own_outcome(analysis: Analysis, name: Any) -> bool:
    """A Series given as the outcome may bear the name of a column it differs from."""
    if not isinstance(name, str) or name != analysis.about.outcome:
        return False
    data = analysis.data
    return not isinstance(data, Sample) or data.request.outcome == Factor.column(name)
