"""How a fit comes about: the choice of alpha and penalty, and truncation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from . import kernel
from .arms import distances, divergence, truncated
from .arrays import Array
from .effects import Outcome
from .equations import Name, estimate
from .problem import Fit, Problem, Spec
from .scores import RanOff, Search, fit_scores

#: What penalty="balance" chooses among: half decades, from strong to all but none.
PENALTIES = tuple(10.0 ** (-np.arange(15) / 2))


def _variance(fit: Fit, y: Array | None) -> float:
    assert y is not None
    equations = Outcome(y).equations(fit)
    at = fit.coefficients.size + equations.names.index(Name("effect"))
    return float(estimate(fit, equations)[1].cov[at, at])


#: What each rule minimises, for each of some fits.
RULES: dict[str, Callable[[Sequence[Fit], Array | None], Sequence[float]]] = {
    "adaptive": lambda fits, y: [_variance(fit, y) for fit in fits],
    "entropy": lambda fits, y: [divergence(fit) for fit in fits],
    "balance": lambda fits, y: distances(fits),
}


@dataclass(frozen=True)
class Recipe:
    """What a fit is made from, so that the bootstrap can make it again."""

    problem: Problem
    #: As the user gave it, before any choice from the data.
    spec: Spec
    #: The outcome that the choice of alpha looks at.
    y: Array | None = None

    def take(self, rows: Array, scale: Array | float = 1.0) -> Recipe:
        y = None if self.y is None else self.y[rows]
        return Recipe(self.problem.take(rows, scale), self.spec, y)

    def fit(self, search: Search | None = None) -> tuple[Fit, tuple[float, ...]]:
        """Return the fit, and the alphas passed over for want of a solution.

        Any trimming is done beforehand: every row here is used.
        """
        spec = self.spec
        problem = self.problem.prepared(spec)
        if spec.penalty is None:
            spec = replace(spec, penalty=kernel.PENALTY / len(problem))

        def at(**chosen: float) -> Fit:
            return fit_at(problem, replace(spec, **chosen), search)  # type: ignore[arg-type]

        def at_best_penalty(**chosen: float) -> Fit:
            if not isinstance(spec.penalty, str):
                return at(**chosen)
            return self._best(spec.penalty, PENALTIES, lambda p: at(**chosen, penalty=p))[0]

        if not isinstance(spec.alpha, str):
            return at_best_penalty(), ()
        return self._best(spec.alpha, spec.alpha_grid, lambda a: at_best_penalty(alpha=a))

    def _best(
        self, rule: str, grid: Sequence[float], fit: Callable[[float], Fit]
    ) -> tuple[Fit, tuple[float, ...]]:
        fits, failures = [], {}
        for value in grid:
            try:
                fits.append(fit(float(value)))
            except RanOff as failure:
                failures[value] = failure
        if not fits:
            raise failures[min(failures)]
        best = 0 if len(fits) == 1 else int(np.argmin(RULES[rule](fits, self.y)))
        return fits[best], tuple(failures)


def fit_at(problem: Problem, spec: Spec, search: Search | None = None) -> Fit:
    """Fit a specification that leaves no choice."""
    fit = fit_scores(problem if spec.is_penalised else problem.plain, spec, search)
    return fit if spec.truncate is None else truncated(fit, spec.truncate)
