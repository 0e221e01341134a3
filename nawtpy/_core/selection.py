"""Fitting with alpha given, or chosen from a grid by a rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from .arms import divergence
from .arrays import Array
from .effects import Outcome
from .equations import Name, estimate
from .problem import Fit, Problem, Spec
from .scores import RanOff, Search, fit_scores


def _variance(fit: Fit, y: Array | None) -> float:
    assert y is not None
    equations = Outcome(y).equations(fit)
    at = fit.coefficients.size + equations.names.index(Name("effect"))
    return float(estimate(fit, equations)[1].cov[at, at])


#: What each rule minimises.
RULES: dict[str, Callable[[Fit, Array | None], float]] = {
    "adaptive": _variance,
    "entropy": lambda fit, y: divergence(fit),
}


@dataclass(frozen=True)
class Recipe:
    """How a fit comes about, so that the bootstrap can follow it again."""

    problem: Problem
    #: As the user gave it, before any choice from the data.
    spec: Spec
    #: The outcome that the choice of alpha looks at.
    y: Array | None = None

    def take(self, rows: Array, scale: Array | float = 1.0) -> Recipe:
        y = None if self.y is None else self.y[rows]
        return Recipe(self.problem.take(rows, scale), self.spec, y)

    def fit(self, search: Search | None = None) -> tuple[Fit, tuple[float, ...]]:
        """Return the fit, and the alphas passed over for want of a solution."""
        problem, spec = self.problem, self.spec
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
        return min(fits, key=lambda fit: rule(fit, self.y)), tuple(failures)
