"""Fitting with alpha given, or chosen from a grid by a rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .arms import divergence
from .arrays import Array
from .effects import Means, Outcome
from .problem import Fit, Problem, Spec
from .scores import RanOff, Search, fit_scores


def _variance(fit: Fit, y: Array | None) -> float:
    assert y is not None
    return float(Means(fit, Outcome(y)).estimate_with_spread()[1].cov[-1, -1])


#: What each rule minimises.
RULES: dict[str, Callable[[Fit, Array | None], float]] = {
    "adaptive": _variance,
    "entropy": lambda fit, y: divergence(fit),
}


def fit_model(
    problem: Problem, spec: Spec, y: Array | None = None, search: Search | None = None
) -> tuple[Fit, tuple[float, ...]]:
    """Return the fit, and the alphas passed over for want of a solution."""
    if not isinstance(spec.alpha, str):
        return fit_scores(problem, spec, search), ()
    fits, failures = [], {}
    for alpha in spec.alpha_grid:
        try:
            fits.append(fit_scores(problem, replace(spec, alpha=alpha), search))
        except RanOff as failure:
            failures[alpha] = failure
    if not fits:
        raise failures[min(failures)]
    rule = RULES[spec.alpha]
    return min(fits, key=lambda fit: rule(fit, y)), tuple(failures)
