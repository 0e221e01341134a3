"""What the summary sets a fit beside: standard IPW, and no adjustment at all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from .._core.arrays import Array
from .._core.balance import standardised_differences
from .._core.effects import Outcome
from .._core.matrix import Matrix
from .._core.problem import Fit, Problem, Spec
from .._core.scores import NoOverlap
from .._core.selection import Recipe, fit_at
from .._errors import InputError, NoSolutionError
from .covariance import Covariance
from .estimates import Estimates
from .stacking import infer_effect


class NoStandard(NoSolutionError, AttributeError):
    """As an AttributeError, it lets inspection of the results pass."""


@dataclass(frozen=True)
class Yardsticks:
    #: Standard IPW's estimates, the reason it has none, or None if it is not wanted.
    standard: Estimates | str | None = None
    #: The contrast of the arms as they are.
    crude: Estimates | None = None
    #: Each column's standardised difference under standard IPW.
    imbalances: Array | None = None


def standard_fit(fit: Fit) -> Fit:
    """Return standard IPW on the same rows."""
    try:
        return fit_at(fit.problem, fit.spec.standard(), fit.rows)
    except NoSolutionError as error:
        why = ", for lack of overlap"
        why += "; trim=0.01 leaves out rows with no counterpart" * (fit.rows is None)
        raise NoStandard(
            "Plain logistic regression has no solution on these data"
            f"{why * (isinstance(error, NoOverlap) and not error.alone.all())}."
        ) from None


def measure(
    fit: Fit,
    fit_standard: Callable[[], Fit],
    recipe: Recipe,
    covariance: Covariance,
    outcome: Outcome | None,
) -> Yardsticks:
    found = Yardsticks(crude=None if outcome is None else _crude(fit, covariance, outcome))
    try:
        standard = fit_standard()
        found = replace(
            found, imbalances=standardised_differences(standard, fit.problem.x)[1]
        )
        if outcome is None or fit.spec.is_standard:
            return found
        recipe = replace(recipe, spec=standard.spec)
        return replace(found, standard=infer_effect(standard, recipe, covariance, outcome))
    except (NoSolutionError, InputError) as error:
        return replace(found, standard=str(error))


def _crude(fit: Fit, covariance: Covariance, outcome: Outcome) -> Estimates | None:
    """With an intercept alone, the weights are the sampling weights."""
    t, s = fit.problem.t, fit.problem.s
    recipe = Recipe(Problem(Matrix.ones(len(t)), t, s), Spec(fit.spec.estimand, alpha=0.0))
    covariance = replace(covariance, sampling=fit.kept(covariance.sampling))
    outcome = Outcome(fit.kept(outcome.y), scale=outcome.scale)
    try:
        return infer_effect(recipe.fit()[0], recipe, covariance, outcome)
    except (NoSolutionError, InputError):
        return None
