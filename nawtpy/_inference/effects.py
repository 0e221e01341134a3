"""From the user's arguments to the estimates of an effect."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._arguments import choice, whole
from .._core.arrays import Array
from .._core.effects import SCALES, Outcome
from .._core.means import ESTIMATORS, Unidentified
from .._errors import InputError, NoSolutionError, listing, warn_all
from .._formula.factors import Factor
from .._formula.formula import caller_names
from .._sample.later import read_outcome, read_regressors
from .._sample.sample import Sample
from .analysis import Analysis
from .estimates import Estimates
from .learners import cross_fit
from .stacking import infer_effect


@dataclass(frozen=True)
class Answer:
    """The estimates of an effect, and how they were made."""

    estimates: Estimates
    outcome: str
    estimator: str = "hajek"
    scale: str = "difference"
    #: The name of the outcome model, where it is a learner.
    learner: str | None = None


def outcome_of(analysis: Analysis, outcome: Any) -> tuple[Array, str, set[str]]:
    """Return an outcome on the sample's rows, its label, and the columns behind it."""
    sample, label = analysis.sample, analysis.about.outcome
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
    estimator: str = "hajek",
    covariates: str | None = None,
    scale: str = "difference",
    learner: Any = None,
    seed: Any = 0,
) -> Answer:
    estimator = choice(estimator, "estimator", ESTIMATORS)
    scale, estimand = choice(scale, "scale", SCALES), analysis.estimand
    if covariates is not None and not ESTIMATORS[estimator].regression:
        raise InputError(
            f"covariates do not apply to estimator={estimator!r}. Use 'aipw' or 'wls'."
        )
    if learner is not None and estimator != "aipw":
        raise InputError(
            f"learner does not apply to estimator={estimator!r}. Use estimator='aipw'."
        )
    seed = whole(seed, "seed", 0)
    if scale != "difference" and not estimand.is_contrast:
        raise InputError(
            f"scale={scale!r} compares two means, and the {estimand.name} is just one."
        )
    own = analysis.about.outcome
    if own is not None and (estimator, scale) == ("hajek", "difference"):
        if outcome is None or _names_own_outcome(analysis, outcome):
            return Answer(analysis.record.estimates, own)

    y, label, columns = outcome_of(analysis, outcome)
    if scale == "odds_ratio" and not ((y >= 0) & (y <= 1)).all():
        raise InputError(
            f"scale='odds_ratio' needs an outcome between 0 and 1, but {label!r} runs "
            f"from {y.min():g} to {y.max():g}. Use scale='ratio' or 'difference'."
        )
    x, names = None, analysis.about.layout.names
    if covariates is not None:
        x, names = read_regressors(analysis.sample, covariates, caller_names(), columns)
    question, covariance = Outcome(y, estimator, scale, x), analysis.record.covariance
    if learner is not None:
        x = analysis.sample.x if x is None else x
        m = cross_fit(analysis, learner, x, y, label, seed)
        question = replace(question, covariates=None, predictions=m)
    try:
        found = infer_effect(analysis.fit, analysis.recipe, covariance, question)
    except Unidentified as error:
        raise NoSolutionError(
            f"The outcome regression cannot be fitted: among the {error.arm} rows, "
            f"{listing([names[j] for j in error.columns])} is constant or "
            "collinear, but not in the target population. Name the other terms in "
            "covariates=."
        ) from None
    warn_all(found.failure_notes)
    learnt = None if learner is None else type(learner).__name__
    return Answer(found, label, estimator, scale, learnt)


def _names_own_outcome(analysis: Analysis, name: Any) -> bool:
    """A Series given as the outcome may bear the name of a column it differs from."""
    if not isinstance(name, str) or name != analysis.about.outcome:
        return False
    data = analysis.data
    return not isinstance(data, Sample) or data.request.outcome == Factor.column(name)
