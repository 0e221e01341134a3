"""What the summary sets a fit beside: standard IPW, and no adjustment at all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from .._core.arrays import Array
from .._core.balance import standardised_differences
from .._core.matrix import Matrix
from .._core.problem import Fit, Spec
from .._core.scores import NoOverlap
from .._core.selection import fit_at
from .._errors import InputError, NoSolutionError
from .estimates import Estimates
from .stacking import Fitted, own_outcome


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
        return fit_at(fit.problem, fit.spec.standard())
    except NoSolutionError as error:
        why = ", for lack of overlap"
        why += "; trim=0.01 leaves out rows with no counterpart" * (fit.spec.trim is None)
        raise NoStandard(
            "Plain logistic regression has no solution on these data"
            f"{why * (isinstance(error, NoOverlap) and not error.alone.all())}."
        ) from None


def measure(
    fitted: Fitted, fit_standard: Callable[[], Fit], estimator: str, scale: str
) -> Yardsticks:
    has_outcome = fitted.sample.y is not None
    found = Yardsticks(crude=_crude(fitted, scale) if has_outcome else None)
    try:
        standard = fit_standard()
        found = replace(
            found, imbalances=standardised_differences(standard, fitted.sample.x)[1]
        )
        if not has_outcome or fitted.fit.spec.is_standard:
            return found
        ask = partial(own_outcome, estimator=estimator, scale=scale)
        other = replace(fitted, fit=standard, spec=standard.spec)
        return replace(found, standard=other.infer_effect(ask, scale))
    except (NoSolutionError, InputError) as error:
        return replace(found, standard=str(error))


def _crude(fitted: Fitted, scale: str) -> Estimates | None:
    """With an intercept alone, the weights are the sampling weights."""
    sample = replace(fitted.sample, x=Matrix.ones(fitted.sample.x.n), balance=None)
    spec = Spec(fitted.spec.estimand, alpha=0.0)
    try:
        crude = Fitted(
            fit_at(sample.problem, spec), sample, fitted.about, spec, fitted.covariance
        )
        return crude.infer_effect(partial(own_outcome, scale=scale), scale)
    except (NoSolutionError, InputError):
        return None
